// Resampling a line between voxels and the detector's rows, without gathers.
#pragma once
#include "../common/small_matrix.h"

NKM_BEGIN

// Output i is the integral of the sources, which are constant within each index, from start + i step to
// start + (i + 1) step. Each lane's sources lie a few places from the lane itself, so `count` shifted loads reach them,
// the first of them `lag` places back. A count of 0 says that they are permuted instead: they lie within one vector.
template <class T> struct Taps {
    T lag, count;

    template <int LANES> static NKM_FN Taps of(T step) {
        const T lag = (LANES - 1) * greater(T{}, 1 - step);
        const T count = round_down(lag + (LANES - 1) * greater(T{}, step - 1) + step) + 2;
        // AVX2 permutes across its halves so slowly that a fourth tap costs less.
        constexpr int MOST_LAG = LANES == 16 ? 1 : 2;
        return {lag > MOST_LAG ? T{} : lag, lag > MOST_LAG ? T{} : lag > 1 ? splat<T>(4) : count};
    }
};

template <class Real> struct Resampling {
    Real start, step, lag;
    int taps, first, end;
};

// Where each vector of outputs begins among the sources.
template <class V> struct Beginnings {
    using Real = RealOf<V>;
    static constexpr int lanes = Lanes<V>::count;
    Real* fractions;
    int* bases;

    NKM_FN void place(const Resampling<Real>& line) const {
        for (int i = line.first, k = 0; i < line.end; i += lanes * lanes, k += lanes) {
            const V low = (line.start - line.lag) + (Lanes<V>::ramp() * Real(lanes) + Real(i)) * line.step;
            const V base = round_down(low);
            const Indices<V> whole = to_int(base);
            store(fractions + k, low - base);
            __builtin_memcpy(bases + k, &whole, sizeof whole);
        }
    }
};

// What lies at `middle`, given the vectors one place before and after it. A shuffle costs less than a misaligned load.
template <class V> NKM_FN V between(V, V, const RealOf<V>* middle) { return load<V>(middle); }
#ifdef NKM_FLOATS
NKM_FN Floats between(Floats before, Floats after, const float*) { return NKM_FLOATS(shuffle)(before, after, 0x99); }
#endif

// For the vectors of outputs from `first` up to `end`: emit(i, before(i) + the integrals).
template <class V, int D, class Before, class Emit>
NKM_FN void resample(const RealOf<V>* sources, int stride, const Resampling<RealOf<V>> line,
                     const Beginnings<V> beginnings, Before before, Emit emit) {
    using Real = RealOf<V>;
    const V step = splat<V>(line.step), ramp = Lanes<V>::ramp();
    auto each_vector = [&](auto integrate) NKM_INLINED {
        for (int i = line.first, k = 0; i < line.end; i += Lanes<V>::count, ++k)
            emit(i, integrate(before(i), sources + beginnings.bases[k], beginnings.fractions[k]));
    };
    auto add = [&](const Vector<V, D>& sum, V share, const Real* at)
                   NKM_INLINED { return add_scaled(sum, share, load_vector<V, D>(at, stride)); };
    const V to_first_edge = 1 - (ramp * (step - 1) + line.lag);
    if (line.taps == 0) {
        const V offsets = ramp * step, overhang = step - 1;
        each_vector([&](Vector<V, D> sum, const Real* at, Real fraction) NKM_INLINED {
            const V place = offsets + fraction, second = greater(V{}, place - round_down(place) + overhang);
            NKM_FOR(d, D) {
                sum[d] += (step - second) * permuted(load<V>(at + d * stride), place);
                sum[d] += second * permuted(load<V>(at + d * stride + 1), place);
            }
            return sum;
        });
    } else if (line.taps <= 3) {
        const V past_second_edge = step - 1 - to_first_edge;
        each_vector([&](Vector<V, D> sum, const Real* at, Real fraction) NKM_INLINED {
            const V first = clamped(to_first_edge - fraction, V{}, step),
                    last = greater(past_second_edge + fraction, V{});
            NKM_FOR(d, D) {
                const V low = load<V>(at + d * stride), high = load<V>(at + d * stride + 2);
                sum[d] = sum[d] + last * high + first * low
                         + (step - last - first) * between(low, high, at + d * stride + 1);
            }
            return sum;
        });
    } else if (line.taps == 4) {
        each_vector([&](Vector<V, D> sum, const Real* at, Real fraction) NKM_INLINED {
            V covered[3];
            NKM_FOR(k, 3) covered[k] = clamped(to_first_edge + Real(k) - fraction, V{}, step);
            NKM_FOR(d, D) {
                const Real* const taps = at + d * stride;
                const V first = load<V>(taps), third = load<V>(taps + 2);
                sum[d] = sum[d] + covered[0] * first + (step - covered[2]) * load<V>(taps + 3)
                         + (covered[2] - covered[1]) * third
                         + (covered[1] - covered[0]) * between(first, third, taps + 1);
            }
            return sum;
        });
    } else {
        each_vector([&](Vector<V, D> sum, const Real* at, Real fraction) NKM_INLINED {
            V to_edge = to_first_edge - fraction, covered = {};
            int tap = 0;
            auto add_tap = [&](V reached) NKM_INLINED {
                sum = add(sum, reached - covered, at + tap++);
                covered = reached;
            };
            NKM_FOR(k, 4) add_tap(clamped(to_edge + Real(k), V{}, step));
            while (tap + 1 < line.taps) add_tap(clamped(to_edge + Real(tap), V{}, step));
            add_tap(step);
            return sum;
        });
    }
}

NKM_END
