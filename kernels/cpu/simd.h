// The functions of portable.h for the widest vectors of the instruction set being compiled (GCC vector extensions).
#pragma once
#if defined(__x86_64__)
#include <immintrin.h>
#endif

NKM_BEGIN

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#define NKM_FLOATS(operation) _mm512_##operation##_ps
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32;
#define NKM_FLOATS(operation) _mm256_##operation##_ps
#else
constexpr int VECTOR_BYTES = 16;
#endif

template <class Element, int N> struct PackOf {
    typedef Element type __attribute__((vector_size(N * sizeof(Element))));
};
template <class Element, int N> using Pack = typename PackOf<Element, N>::type;
template <class Real> using Simd = Pack<Real, VECTOR_BYTES / sizeof(Real)>;
using Floats = Simd<float>;
using Doubles = Simd<double>;
using FloatMask = decltype(Floats{} < Floats{});
using DoubleMask = decltype(Doubles{} < Doubles{});

template <class To, class From> NKM_FN To bits_as(const From& from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    __builtin_memcpy(&to, &from, sizeof to);
    return to;
}

// Combines the halves of a vector until one lane is left.
template <class Real, int N, class Combine> NKM_FN Real fold(Pack<Real, N> x, Combine combine) {
    if constexpr (N == 2) {
        return combine(x[0], x[1]);
    } else {
        union {
            Pack<Real, N> whole;
            Pack<Real, N / 2> half[2];
        } parts = {x};
        return fold<Real, N / 2>(combine(parts.half[0], parts.half[1]), combine);
    }
}

template <class Element> struct VectorLanes {
    using Real = Element;
    using V = Simd<Real>;
    static constexpr int count = VECTOR_BYTES / sizeof(Real);
    typedef Real Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real))));
    static NKM_FN V load(const Real* from) { return *(const Unaligned*)from; }
    static NKM_FN void store(Real* to, V value) { *(Unaligned*)to = value; }
    static NKM_FN void store_bytes(unsigned char* to, V value) {
#if defined(__AVX2__) && !defined(__AVX512F__)
        // GCC would take the lanes out one by one.
        if constexpr (count == 8) {
            const __m256i words = _mm256_cvttps_epi32(value);
            const __m128i halves = _mm_packs_epi32(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));
            return _mm_storel_epi64((__m128i*)to, _mm_packus_epi16(halves, halves));
        }
#endif
        auto bytes =
            __builtin_convertvector(__builtin_convertvector(value, Pack<int, count>), Pack<unsigned char, count>);
        __builtin_memcpy(to, &bytes, count);
    }
    static NKM_FN V ramp() {
        V value = {};
        NKM_FOR(lane, count) value[lane] = lane;
        return value;
    }
    static NKM_FN Real sum(V x) {
        return fold<Real, count>(x, [](auto a, auto b) { return a + b; });
    }
    static NKM_FN Real least(V x) {
        return fold<Real, count>(x, [](auto a, auto b) { return a < b ? a : b; });
    }
};
template <> struct Lanes<Floats> : VectorLanes<float> {};
template <> struct Lanes<Doubles> : VectorLanes<double> {};

template <class V> using Indices = Pack<int, Lanes<V>::count>;
NKM_FN Indices<Floats> to_int(Floats x) { return __builtin_convertvector(x, Indices<Floats>); }
NKM_FN Indices<Doubles> to_int(Doubles x) { return __builtin_convertvector(x, Indices<Doubles>); }

template <class V, class Function> NKM_FN V each_lane(Function function) {
    V result = {};
    NKM_FOR(lane, Lanes<V>::count) result[lane] = function(lane);
    return result;
}

#if defined(__AVX512F__)
NKM_FN Floats fused(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
NKM_FN Doubles fused(Doubles a, Doubles b, Doubles c) { return _mm512_fmadd_pd(a, b, c); }
NKM_FN Floats round_down(Floats x) { return _mm512_roundscale_ps(x, 9); }
NKM_FN Doubles round_down(Doubles x) { return _mm512_roundscale_pd(x, 9); }
NKM_FN Floats root(Floats x) { return _mm512_sqrt_ps(x); }
NKM_FN Doubles root(Doubles x) { return _mm512_sqrt_pd(x); }
NKM_FN Floats lesser(Floats a, Floats b) { return _mm512_min_ps(a, b); }
NKM_FN Doubles lesser(Doubles a, Doubles b) { return _mm512_min_pd(a, b); }
NKM_FN Floats greater(Floats a, Floats b) { return _mm512_max_ps(a, b); }
NKM_FN Doubles greater(Doubles a, Doubles b) { return _mm512_max_pd(a, b); }
NKM_FN unsigned lane_bits(FloatMask mask) { return _mm512_movepi32_mask((__m512i)mask); }
NKM_FN unsigned lane_bits(DoubleMask mask) { return _mm512_movepi64_mask((__m512i)mask); }
NKM_FN Floats lookup(const float* table, Indices<Floats> i) { return _mm512_i32gather_ps((__m512i)i, table, 4); }
NKM_FN Doubles lookup(const double* table, Indices<Doubles> i) { return _mm512_i32gather_pd((__m256i)i, table, 8); }
#elif defined(__AVX2__)
NKM_FN Floats fused(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
NKM_FN Doubles fused(Doubles a, Doubles b, Doubles c) { return _mm256_fmadd_pd(a, b, c); }
NKM_FN Floats round_down(Floats x) { return _mm256_floor_ps(x); }
NKM_FN Doubles round_down(Doubles x) { return _mm256_floor_pd(x); }
NKM_FN Floats lesser(Floats a, Floats b) { return _mm256_min_ps(a, b); }
NKM_FN Floats greater(Floats a, Floats b) { return _mm256_max_ps(a, b); }
NKM_FN Floats root(Floats x) { return _mm256_sqrt_ps(x); }
NKM_FN Doubles root(Doubles x) { return _mm256_sqrt_pd(x); }
NKM_FN unsigned lane_bits(FloatMask mask) { return _mm256_movemask_ps((__m256)mask); }
NKM_FN unsigned lane_bits(DoubleMask mask) { return _mm256_movemask_pd((__m256d)mask); }
NKM_FN Floats lookup(const float* table, Indices<Floats> i) { return _mm256_i32gather_ps(table, (__m256i)i, 4); }
NKM_FN Doubles lookup(const double* table, Indices<Doubles> i) { return _mm256_i32gather_pd(table, (__m128i)i, 8); }
#else
#define NKM_LANE_BY_LANE(V, Mask)                                                \
    NKM_FN V fused(V a, V b, V c) {                                              \
        return each_lane<V>([&](int i) { return fused(a[i], b[i], c[i]); });     \
    }                                                                            \
    NKM_FN V round_down(V x) {                                                   \
        return each_lane<V>([&](int i) { return round_down(x[i]); });            \
    }                                                                            \
    NKM_FN V root(V x) {                                                         \
        return each_lane<V>([&](int i) { return root(x[i]); });                  \
    }                                                                            \
    NKM_FN V lookup(const RealOf<V>* table, Indices<V> at) {                     \
        return each_lane<V>([&](int i) { return table[at[i]]; });                \
    }                                                                            \
    NKM_FN unsigned lane_bits(Mask mask) {                                       \
        unsigned bits = 0;                                                       \
        NKM_FOR(lane, Lanes<V>::count) bits |= unsigned(mask[lane] & 1) << lane; \
        return bits;                                                             \
    }
NKM_LANE_BY_LANE(Floats, FloatMask)
NKM_LANE_BY_LANE(Doubles, DoubleMask)
#endif

// The template in portable.h cannot see the overloads above, and would compare and blend.
NKM_FN Floats clamped(Floats x, Floats low, Floats high) { return lesser(greater(x, low), high); }

// Clears the sign bits.
NKM_FN Floats magnitude(Floats x) { return bits_as<Floats>(bits_as<FloatMask>(x) & 0x7fffffff); }

// Lane i of the result is x[int(places[i])].
template <class V> NKM_FN V permuted(V x, V places) {
#if defined(__AVX512F__)
    if constexpr (sizeof(RealOf<V>) == 4) return _mm512_permutexvar_ps((__m512i)to_int(places), x);
#elif defined(__AVX2__)
    if constexpr (sizeof(RealOf<V>) == 4) return _mm256_permutevar8x32_ps(x, (__m256i)to_int(places));
#endif
    const Indices<V> lanes = to_int(places);
    return each_lane<V>([&](int lane) { return x[lanes[lane]]; });
}

// For loads that straddle cache lines, which GCC would repeat for each use.
template <class V> NKM_FN V load_once(const RealOf<V>* from) {
    V loaded = load<V>(from);
#ifdef __AVX2__
    asm("" : "+v"(loaded));
#endif
    return loaded;
}

NKM_FN bool any(FloatMask mask) { return lane_bits(mask); }
NKM_FN bool any(DoubleMask mask) { return lane_bits(mask); }

// 2^r for |r| <= 1/2: (2^r - 1) / r interpolated at Chebyshev nodes, to 5e-9 and to 2e-16.
template <class Real> struct PowerSeries;
template <> struct PowerSeries<float> {
    static constexpr float c[] = {
        1.5453163e-4f, 1.3390863e-3f, 9.6180826e-3f, 5.5503571e-2f, 0.24022651f, 0.69314719f, 1};
};
template <> struct PowerSeries<double> {
    static constexpr double c[] = {4.4549606010172113e-10, 7.07258594927111e-09,  1.0178062445829852e-07,
                                   1.321544258792168e-06,  1.525273382983615e-05, 1.540353044173605e-04,
                                   1.3333558146416936e-03, 9.618129107606888e-03, 0.0555041086648216,
                                   0.24022650695910097,    0.6931471805599453,    1};
};

template <class V> struct Ieee {
    using Real = RealOf<V>;
    using Bits = decltype(V{} < V{});
    static constexpr int mantissa = sizeof(Real) == 4 ? 23 : 52, bias = sizeof(Real) == 4 ? 127 : 1023;
    // Adding this rounds to a whole number and leaves it in the low bits.
    static constexpr Real rounder = Real(3) * Real(1ll << (mantissa - 1));

#if defined(__AVX512F__)
    static NKM_FN V split(V& x) {
        V fraction;
        if constexpr (sizeof(Real) == 4)
            fraction = _mm512_reduce_ps(x, 8);
        else
            fraction = _mm512_reduce_pd(x, 8);
        x -= fraction;
        return fraction;
    }
    static NKM_FN V scale(V value, V whole) {
        if constexpr (sizeof(Real) == 4)
            return _mm512_scalef_ps(value, whole);
        else
            return _mm512_scalef_pd(value, whole);
    }
#else
    // Returns the fraction of x, and leaves in x what `scale` needs of the whole part.
    static NKM_FN V split(V& x) {
        const V held = clamped(x, splat<V>(-bias), splat<V>(bias));
        x = held + (rounder + bias);
        return held - (x - (rounder + bias));
    }
    static NKM_FN V scale(V value, V whole) { return value * bits_as<V>(bits_as<Bits>(whole) << mantissa); }
#endif

    template <int N> static NKM_FN void powers_of_two(V (&x)[N]) {
        constexpr auto& c = PowerSeries<Real>::c;
        V fraction[N], sum[N];
        NKM_FOR(k, N) {
            fraction[k] = split(x[k]);
            sum[k] = splat<V>(c[0]);
        }
        NKM_FOR(term, int(sizeof c / sizeof *c) - 1)
            NKM_FOR(k, N) sum[k] = sum[k] * fraction[k] + c[term + 1];
        NKM_FOR(k, N) x[k] = scale(sum[k], x[k]);
    }

    static NKM_FN V power_of_two(V x) {
        V one[1] = {x};
        powers_of_two(one);
        return one[0];
    }

    // For positive normal x: x = 2^e m with m near 1, and ln m = 2 artanh((m - 1) / (m + 1)).
    static NKM_FN V logarithm(V x) {
        const Bits exponent = (bits_as<Bits>(x) - bits_as<Bits>(splat<V>(0.7071067811865476))) >> mantissa;
        const V m = bits_as<V>(bits_as<Bits>(x) - (exponent << mantissa));
        const V e = bits_as<V>(exponent + bits_as<Bits>(splat<V>(rounder))) - rounder;
        const V s = (m - Real(1)) / (m + Real(1)), square = s * s;
        constexpr int terms = sizeof(Real) == 4 ? 5 : 11;
        V sum = {};
        NKM_FOR(k, terms) sum = sum * square + Real(2.0 / (2 * (terms - k) - 1));
        return e * Real(0.6931471805599453) + s * sum;
    }
};

template <int N> NKM_FN void powers_of_two(Floats (&x)[N]) { Ieee<Floats>::powers_of_two(x); }
template <int N> NKM_FN void powers_of_two(Doubles (&x)[N]) { Ieee<Doubles>::powers_of_two(x); }
NKM_FN Floats power_of_two(Floats x) { return Ieee<Floats>::power_of_two(x); }
NKM_FN Doubles power_of_two(Doubles x) { return Ieee<Doubles>::power_of_two(x); }
NKM_FN Floats logarithm(Floats x) { return Ieee<Floats>::logarithm(x); }
NKM_FN Doubles logarithm(Doubles x) { return Ieee<Doubles>::logarithm(x); }

// Moves the lanes named in `bits` to the front.
#if defined(__AVX512F__)
NKM_FN Floats compress(Floats x, unsigned bits) { return _mm512_mask_compress_ps(x, bits, x); }
NKM_FN Doubles compress(Doubles x, unsigned bits) { return _mm512_mask_compress_pd(x, bits, x); }
NKM_FN Indices<Floats> compress(Indices<Floats> x, unsigned bits) {
    return (Indices<Floats>)_mm512_mask_compress_epi32((__m512i)x, bits, (__m512i)x);
}
NKM_FN Indices<Doubles> compress(Indices<Doubles> x, unsigned bits) {
    return (Indices<Doubles>)_mm256_mask_compress_epi32((__m256i)x, bits, (__m256i)x);
}
#elif defined(__AVX2__)
template <int N, int WORDS> struct CompressionTable {
    alignas(32) int words[1 << N][8] = {};
    constexpr CompressionTable() {
        for (int bits = 0; bits < 1 << N; ++bits) {
            for (int word = 0, next = 0; word < N * WORDS; ++word) {
                if (bits >> (word / WORDS) & 1) words[bits][next++] = word;
            }
        }
    }
};
template <class P> NKM_FN P compress(P x, unsigned bits) {
    static constexpr CompressionTable<sizeof(x) / sizeof(x[0]), sizeof(x[0]) / 4> table;
    if constexpr (sizeof(P) == 32)
        return (P)_mm256_permutevar8x32_ps((__m256)x, *(const __m256i*)table.words[bits]);
    else
        return (P)_mm_permutevar_ps((__m128)x, *(const __m128i*)table.words[bits]);
}
#else
template <class P> NKM_FN P compress(P x, unsigned bits) {
    P packed = {};
    for (unsigned lane = 0, next = 0; lane < sizeof(x) / sizeof(x[0]); ++lane) {
        packed[next] = x[lane];
        next += bits >> lane & 1;
    }
    return packed;
}
#endif

NKM_END
