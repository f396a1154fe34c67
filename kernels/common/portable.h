// What the shared headers need from a compiler: g++, clang and NVRTC (which has no standard library).
//
// The mathematics is written once over a type T: one number on a GPU, one number or a SIMD vector on a CPU.
// Conditions therefore use `?:`, `&` and `|`, which mean the same for both.
#pragma once

// NKM_FN is inlined, NKM_CALLED is not worth inlining on a CPU, and NKM_INLINED marks a lambda that must be.
// NKM_ROLLED keeps NVRTC from unrolling a loop, which would cost registers and seconds of compilation.
// NKM_UNROLL_ON_GPU is for loops that index a local array, which a GPU must keep in registers.
#ifdef __CUDACC__
#define NKM_FN __device__ __forceinline__
#define NKM_CALLED NKM_FN
#define NKM_INLINED
#define NKM_UNROLL _Pragma("unroll")
#define NKM_UNROLL_ON_GPU NKM_UNROLL
#define NKM_ROLLED _Pragma("unroll 1")
#else
#include <math.h>
#define NKM_UNROLL_ON_GPU _Pragma("GCC unroll 1")
#define NKM_ROLLED
#ifdef NKM_COMPACT
#define NKM_FN inline
#define NKM_CALLED inline
#define NKM_INLINED
#define NKM_UNROLL
#else
#define NKM_FN inline __attribute__((always_inline))
#define NKM_CALLED __attribute__((noinline))
#define NKM_INLINED __attribute__((always_inline))
#define NKM_UNROLL _Pragma("GCC unroll 16")
#endif
#endif

// Each instruction set gets its own namespace, so the linker never mixes their inline functions.
#ifndef NKM_TARGET
#define NKM_TARGET generic
#endif
#define NKM_BEGIN   \
    namespace nkm { \
    inline namespace NKM_TARGET {
#define NKM_END \
    }           \
    }
#define NKM_FOR(i, count) NKM_UNROLL for (int i = 0; i < (count); ++i)

NKM_BEGIN

// A number that is known when compiling, as a function's argument.
template <int COUNT> struct Count {
    static constexpr int value = COUNT;
};

template <class Real> struct Limits;
template <> struct Limits<float> {
    static constexpr float epsilon = 1.1920929e-7f, tiny = 1e-30f, huge = 1e30f;
};
template <> struct Limits<double> {
    static constexpr double epsilon = 2.220446049250313e-16, tiny = 1e-280, huge = 1e280;
};

NKM_FN float fused(float a, float b, float c) { return fmaf(a, b, c); }
NKM_FN double fused(double a, double b, double c) { return fma(a, b, c); }
NKM_FN float round_down(float x) { return floorf(x); }
NKM_FN double round_down(double x) { return floor(x); }
NKM_FN float root(float x) { return sqrtf(x); }
NKM_FN double root(double x) { return sqrt(x); }
NKM_FN float power_of_two(float x) { return exp2f(x); }
NKM_FN double power_of_two(double x) { return exp2(x); }
NKM_FN void powers_of_two(float (&x)[1]) { x[0] = exp2f(x[0]); }
NKM_FN void powers_of_two(double (&x)[1]) { x[0] = exp2(x[0]); }
NKM_FN float logarithm(float x) { return logf(x); }
NKM_FN double logarithm(double x) { return log(x); }
NKM_FN int to_int(float x) { return int(x); }
NKM_FN int to_int(double x) { return int(x); }
NKM_FN float permuted(float x, float) { return x; }
NKM_FN double permuted(double x, double) { return x; }
#ifdef __CUDACC__
NKM_FN void prefetch(const void*) {}
#else
NKM_FN void prefetch(const void* address) { __builtin_prefetch(address); }
#endif
NKM_FN bool any(bool x) { return x; }
NKM_FN float lookup(const float* table, int index) { return table[index]; }
NKM_FN double lookup(const double* table, int index) { return table[index]; }

// How a T meets memory. cpu/simd.h specialises this for vectors.
template <class T> struct Lanes {
    using Real = T;
    static constexpr int count = 1;
    static NKM_FN T load(const T* from) { return *from; }
    static NKM_FN void store(T* to, T value) { *to = value; }
    static NKM_FN void store_bytes(unsigned char* to, T value) { *to = (unsigned char)value; }
    static NKM_FN T ramp() { return 0; }
    static NKM_FN T sum(T value) { return value; }
    static NKM_FN T least(T value) { return value; }
};

template <class T> using RealOf = typename Lanes<T>::Real;
template <class T, class Number> NKM_FN T splat(Number x) { return RealOf<T>(x) - T{}; }
template <class T> NKM_FN T load(const RealOf<T>* from) { return Lanes<T>::load(from); }
template <class T> NKM_FN void store(RealOf<T>* to, T value) { Lanes<T>::store(to, value); }
template <class T> NKM_FN T lesser(T a, T b) { return a < b ? a : b; }
template <class T> NKM_FN T greater(T a, T b) { return a > b ? a : b; }
template <class T> NKM_FN T magnitude(T x) { return greater(x, -x); }
template <class T> NKM_FN T clamped(T x, T low, T high) { return lesser(greater(x, low), high); }
template <class T> NKM_FN T quotient(T a, T b) { return a / b; }
#ifdef __CUDACC__
// To two units in the last place, in a quarter of the instructions.
NKM_FN float quotient(float a, float b) { return __fdividef(a, b); }
#endif
template <class T> NKM_FN auto is_finite(T x) { return magnitude(x) < Limits<RealOf<T>>::huge; }

// A team shares one item of work. On a CPU it is one thread; cuda/teams.cuh has warps and blocks.
struct OneThread {
    static constexpr int rank = 0, size = 1;
    template <class T> NKM_FN T sum(T value) const { return value; }
    template <class T> NKM_FN T least(T value) const { return value; }
    NKM_FN void sync() const {}
};

// Uniform in (0, 1) and the same on every device. The mixing is SplitMix64's.
template <class Real> NKM_FN Real uniform(long long seed, long long counter) {
    unsigned long long x = (unsigned long long)seed * 0xD1342543DE82EF95ull;
    x += ((unsigned long long)counter + 1) * 0x9E3779B97F4A7C15ull;
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ull;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBull;
    return (Real(int((x ^ (x >> 31)) >> 41)) + Real(0.5)) * Real(1.0 / (1 << 23));
}

NKM_END

#ifdef NKM_SIMD
#include "../cpu/simd.h"
#endif
