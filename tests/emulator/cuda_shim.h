// Just enough of CUDA to run our .cu files unmodified: blocks, dynamic shared memory, barriers and shuffles.
// Each thread of a block is a fiber that runs until it must wait. x86-64 only.
#pragma once
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <functional>
#include <utility>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(...)
#define ASAN_UNPOISON_MEMORY_REGION(...)
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#endif

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__
#define __align__(...)
#define __launch_bounds__(...)

struct Index { unsigned x; };
static Index threadIdx, blockIdx;
alignas(16) double shared_memory[48 * 1024 / 8];

extern "C" __attribute__((visibility("hidden"))) void switch_stack(void** save, void* load);
asm(".text\n.globl switch_stack\n.hidden switch_stack\nswitch_stack:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov %rsi, %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");

namespace emulator {

constexpr int MOST_THREADS = 256, STACK_BYTES = 1 << 17;

struct Barrier { int arrived, generation; };
struct Fiber { void* stack; bool done; Barrier* barrier; int generation, shuffles; };

static Fiber fibers[MOST_THREADS];
static Barrier block_barrier, warp_barriers[MOST_THREADS / 32];
static unsigned long long slots[2][MOST_THREADS];
static char* stacks;
static void* scheduler;
static const void* scheduler_bottom;
static size_t scheduler_size;
static int block_size;
static std::function<void()> body;

inline void to_scheduler() {
    [[maybe_unused]] void* fake = nullptr;
    __sanitizer_start_switch_fiber(fibers[threadIdx.x].done ? nullptr : &fake, scheduler_bottom, scheduler_size);
    switch_stack(&fibers[threadIdx.x].stack, scheduler);
    __sanitizer_finish_switch_fiber(fake, nullptr, nullptr);
}

// The last to arrive waits too, so that threads always go on in the scheduler's order.
inline void wait(Barrier& barrier, int members) {
    fibers[threadIdx.x].barrier = &barrier, fibers[threadIdx.x].generation = barrier.generation;
    if (++barrier.arrived == members) barrier.arrived = 0, ++barrier.generation;
    to_scheduler();
}

inline void enter() {
    __sanitizer_finish_switch_fiber(nullptr, &scheduler_bottom, &scheduler_size);
    body();
    fibers[threadIdx.x].done = true;
    to_scheduler();
}

// One warp runs as far as it can before the next starts, which is the order most likely to expose a missing barrier.
// False if threads wait for others that have left.
inline bool run_block(bool reversed) {
    block_barrier = {};
    for (Barrier& barrier : warp_barriers) barrier = {};
    for (int t = 0; t < block_size; ++t) {
        void** top = reinterpret_cast<void**>(stacks + (t + 1ll) * STACK_BYTES - t % 32 * 128);
        ASAN_UNPOISON_MEMORY_REGION(top - 256, 2048);
        top[-2] = reinterpret_cast<void*>(enter);
        fibers[t] = {top - 8, false, nullptr, 0, 0};
    }
    for (int left = block_size; left;) {
        bool block_moved = false;
        for (int warp = 0; warp < block_size; warp += 32) {
            for (bool moved = true; moved; block_moved |= moved) {
                moved = false;
                for (int turn = warp; turn < warp + 32; ++turn) {
                    const int t = reversed ? block_size - 1 - turn : turn;
                    Fiber& fiber = fibers[t];
                    if (fiber.done || (fiber.barrier && fiber.barrier->generation == fiber.generation)) continue;
                    threadIdx.x = t, moved = true;
                    [[maybe_unused]] void* fake = nullptr;
                    __sanitizer_start_switch_fiber(&fake, stacks + (long long)t * STACK_BYTES, STACK_BYTES);
                    switch_stack(&scheduler, fiber.stack);
                    __sanitizer_finish_switch_fiber(fake, nullptr, nullptr);
                    left -= fiber.done;
                }
            }
        }
        if (!block_moved) return false;
    }
    return true;
}

enum Outcome { RAN, WRONG_ARGUMENTS, DEADLOCK };

template <class Value> Value from_bytes(const void* bytes) {
    Value value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

template <class... Parameters, size_t... I>
int launch(void (*kernel)(Parameters...), std::index_sequence<I...>, int blocks, int threads, int shared_bytes, bool reversed,
           int count, const void** arguments, const long* sizes) {
    if (count != sizeof...(I) || ((sizes[I] != sizeof(Parameters)) || ...) || threads % 32 || threads > MOST_THREADS) return WRONG_ARGUMENTS;
    if (!stacks) stacks = static_cast<char*>(aligned_alloc(4096, (size_t)MOST_THREADS * STACK_BYTES));
    block_size = threads;
    body = [&] { kernel(from_bytes<Parameters>(arguments[I])...); };
    for (int block = 0; block < blocks; ++block) {
        blockIdx.x = reversed ? blocks - 1 - block : block;
        // Shared memory starts as NaN, and what was not asked for is out of bounds.
        ASAN_UNPOISON_MEMORY_REGION(shared_memory, sizeof shared_memory);
        memset(shared_memory, 0xff, shared_bytes);
        ASAN_POISON_MEMORY_REGION((char*)shared_memory + shared_bytes, sizeof shared_memory - shared_bytes);
        if (!run_block(reversed)) return DEADLOCK;
    }
    return RAN;
}

template <class... Parameters, class... Rest> int launch(void (*kernel)(Parameters...), int blocks, Rest... rest) {
    return launch(kernel, std::index_sequence_for<Parameters...>{}, blocks, rest...);
}

}  // namespace emulator

inline float __fdividef(float a, float b) { return a * (1 / b); }
inline float __fmul_rn(float a, float b) { return a * b; }
inline float __saturatef(float x) { return x > 0 ? fminf(x, 1) : 0; }
inline void __syncthreads() { emulator::wait(emulator::block_barrier, emulator::block_size); }
inline void __syncwarp() { emulator::wait(emulator::warp_barriers[threadIdx.x / 32], 32); }

template <class T> __attribute__((noinline)) T __shfl_xor_sync(unsigned mask, T value, int distance) {
    if (mask != 0xffffffffu) abort();
    unsigned long long* slots = emulator::slots[emulator::fibers[threadIdx.x].shuffles++ % 2];
    memcpy(slots + threadIdx.x, &value, sizeof value);
    __syncwarp();
    return emulator::from_bytes<T>(slots + (threadIdx.x ^ distance));
}

#define EXPORT_KERNEL(...) \
    extern "C" __attribute__((visibility("default"))) int run(int blocks, int threads, int shared_bytes, int reversed, int count, \
                                                              const void** arguments, const long* sizes) { \
        return emulator::launch(&__VA_ARGS__, blocks, threads, shared_bytes, bool(reversed), count, arguments, sizes); \
    }
