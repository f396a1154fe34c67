// Warps and blocks as teams (portable.h). Every member gets the same bits from a reduction.
#pragma once
#include "../common/portable.h"

NKM_BEGIN

constexpr int WARP = 32, BLOCK_THREADS = 128, CELL_THREADS = 256, RULE_THREADS = 256;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

struct Warp {
    static constexpr int size = WARP;
    int rank = threadIdx.x % WARP;

    template <class T> NKM_FN T sum(T value) const {
        NKM_FOR(level, 5) value += __shfl_xor_sync(WHOLE_WARP, value, 1 << level);
        return value;
    }
    template <class T> NKM_FN T least(T value) const {
        NKM_FOR(level, 5) value = lesser(value, __shfl_xor_sync(WHOLE_WARP, value, 1 << level));
        return value;
    }
    NKM_FN void sync() const { __syncwarp(); }
};

// A team with a member for every place along a line. It has no sums.
struct WholeLine {
    static constexpr int size = 1 << 28;
    int rank;
};

NKM_FN long long thread_index(int first_block = 0) {
    return ((long long)first_block + blockIdx.x) * BLOCK_THREADS + threadIdx.x;
}

// The index of this warp in the grid.
NKM_FN long long warp_index() { return (long long)blockIdx.x * (BLOCK_THREADS / WARP) + threadIdx.x / WARP; }

// `shared` has eight bytes for each warp.
struct Block {
    static constexpr int size = RULE_THREADS;
    void* shared;
    int rank = threadIdx.x;

    template <class T, class Combine> NKM_FN T across_warps(T value, Combine combine) const {
        T* slots = static_cast<T*>(shared);
        if (rank % WARP == 0) slots[rank / WARP] = value;
        __syncthreads();
        value = slots[0];
        NKM_FOR(warp, size / WARP - 1) value = combine(value, slots[warp + 1]);
        __syncthreads();
        return value;
    }
    template <class T> NKM_FN T sum(T value) const {
        return across_warps(Warp{}.sum(value), [](T a, T b) { return a + b; });
    }
    template <class T> NKM_FN T least(T value) const {
        return across_warps(Warp{}.least(value), [](T a, T b) { return lesser(a, b); });
    }
    NKM_FN void sync() const { __syncthreads(); }
};

NKM_END

extern __shared__ __align__(16) double shared_memory[];
