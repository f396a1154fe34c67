// Resampling a line between voxels and the detector's rows, without gathers.
//
// Output i is the integral of the sources, which are constant within each index, over a `step` that begins at
// start + i step. An integrator adds that to a vector of sums. The vector's first step, less its lag, begins at a
// `fraction` of the source `at`.
#pragma once
#include "../common/small_matrix.h"

NKM_BEGIN

// For steps so short that all their sources lie within one vector.
template <class V, int D> struct Permuting {
    using Real = RealOf<V>;
    const V step, offsets = Lanes<V>::ramp() * step, overhang = step - 1;

    NKM_FN Permuting(Real of, Real, int) : step(splat<V>(of)) {}
    NKM_FN Vector<V, D> operator()(Vector<V, D> sum, const Real* at, int stride, Real fraction) const {
        const V place = offsets + fraction, second = greater(V{}, place - round_down(place) + overhang);
        const V next = lesser(round_down(place) + 1, splat<V>(Lanes<V>::count - 1));
        NKM_FOR(d, D) {
            const V sources = load_once<V>(at + d * stride);
            sum[d] = sum[d] + (step - second) * permuted(sources, place) + second * permuted(sources, next);
        }
        return sum;
    }
};

#ifdef __AVX512F__
// For steps of up to 30 / 16 sources, which lie within two vectors.
template <int D> struct PermutingTwo {
    const Floats step, offsets = Lanes<Floats>::ramp() * step, overhang = step - 1;

    NKM_FN PermutingTwo(float of, float, int) : step(splat<Floats>(of)) {}
    NKM_FN Vector<Floats, D> operator()(Vector<Floats, D> sum, const float* at, int stride, float fraction) const {
        const Floats place = offsets + fraction, left = round_down(place) + 1 - place;
        const Floats first = lesser(left, step), last = greater(overhang - left, Floats{});
        const Indices<Floats> index = to_int(place);
        NKM_FOR(d, D) {
            const Floats low = load_once<Floats>(at + d * stride), high = load_once<Floats>(at + d * stride + 16);
            auto source = [&](int k) NKM_INLINED { return _mm512_permutex2var_ps(low, (__m512i)(index + k), high); };
            sum[d] = sum[d] + first * source(0) + last * source(2) + (step - last - first) * source(1);
        }
        return sum;
    }
};
#endif

// What lies at `middle`, given the vectors one place before and after it. A shuffle costs less than a misaligned load.
template <class V> NKM_FN V between(V, V, const RealOf<V>* middle) { return load<V>(middle); }
#ifdef NKM_FLOATS
NKM_FN Floats between(Floats before, Floats after, const float*) { return NKM_FLOATS(shuffle)(before, after, 0x99); }
#endif

// Each lane's sources lie a few places from the lane itself, so shifted loads reach them. TAPS is 3, 4, or 0 for more.
template <class V, int D, int TAPS> struct Shifting {
    using Real = RealOf<V>;
    const V step, to_first_edge, past_second_edge = step - 1 - to_first_edge;
    const int taps;

    NKM_FN Shifting(Real of, Real lag, int count)
        : step(splat<V>(of)), to_first_edge(1 - (Lanes<V>::ramp() * (step - 1) + lag)), taps(count) {}
    NKM_FN V covered(int tap, Real fraction) const { return clamped(to_first_edge + Real(tap) - fraction, V{}, step); }

    NKM_FN Vector<V, D> operator()(Vector<V, D> sum, const Real* at, int stride, Real fraction) const {
        if constexpr (TAPS == 3) {
            const V first = clamped(to_first_edge - fraction, V{}, step);
            const V last = greater(past_second_edge + fraction, V{});
            NKM_FOR(d, D) {
                const V low = load_once<V>(at + d * stride), high = load_once<V>(at + d * stride + 2);
                sum[d] = sum[d] + last * high + first * low
                         + (step - last - first) * between(low, high, at + d * stride + 1);
            }
        } else if constexpr (TAPS == 4) {
            const V one = covered(0, fraction), two = covered(1, fraction), three = covered(2, fraction);
            NKM_FOR(d, D) {
                const Real* const sources = at + d * stride;
                const V first = load_once<V>(sources), third = load_once<V>(sources + 2);
                sum[d] = sum[d] + one * first + (step - three) * load<V>(sources + 3) + (three - two) * third
                         + (two - one) * between(first, third, sources + 1);
            }
        } else {
            V so_far = {};
            int tap = 0;
            auto add_tap = [&](V reached) NKM_INLINED {
                sum = add_scaled(sum, reached - so_far, load_vector<V, D>(at + tap++, stride));
                so_far = reached;
            };
            NKM_FOR(k, 4) add_tap(covered(k, fraction));
            while (tap + 1 < taps) add_tap(covered(tap, fraction));
            add_tap(step);
        }
        return sum;
    }
};

template <class T> struct TypeOf {
    using type = T;
};

// One way for several lines whose steps lie between two bounds, so that the choice is made once.
template <class V> struct Integration {
    using Real = RealOf<V>;
    static constexpr int lanes = Lanes<V>::count;
    bool permutes, permutes_two;
    // How many sources are read for each output, of which the first may lie before it.
    int taps;

    NKM_FN Integration() {}
    NKM_FN Integration(Real shortest, Real longest) {
        const Real most_lag = (lanes - 1) * (1 - shortest), most_lead = (lanes - 1) * (longest - 1);
        // Three shifts will do only if no output lies wholly within the last.
        const int shifts = int(greater(most_lag + 1, most_lead + longest)) + 2;
        // AVX2 permutes across its halves so slowly that a fourth tap costs less.
        permutes = longest * lanes <= lanes - 1 && shifts > (lanes == 16 ? 3 : 4);
        permutes_two = lanes == 16 && !permutes && shifts > 3 && longest <= Real(30) / 16;
        taps = permutes ? 2 : permutes_two ? 3 : greater(shifts, 3);
    }
    NKM_FN V lags(V steps) const { return permutes || permutes_two ? V{} : (lanes - 1) * greater(V{}, 1 - steps); }

    template <int D, class Visit> NKM_FN void with_integrator(Visit visit) const {
        if (permutes) return visit(TypeOf<Permuting<V, D>>{});
#ifdef __AVX512F__
        if constexpr (lanes == 16)
            if (permutes_two) return visit(TypeOf<PermutingTwo<D>>{});
#endif
        if (taps == 3) return visit(TypeOf<Shifting<V, D, 3>>{});
        if (taps == 4) return visit(TypeOf<Shifting<V, D, 4>>{});
        visit(TypeOf<Shifting<V, D, 0>>{});
    }
};

NKM_END
