// Resampling a line between voxels and the detector's rows, without gathers.
#pragma once
#include "../common/small_matrix.h"

NKM_BEGIN

// Calls emit(i, integrals) for vectors of outputs from `first` up to `end`. Output i is the integral of the sources,
// which are constant within each index, from start + i step to start + (i + 1) step.
template <class V, int D, class Emit>
NKM_FN void resample(const RealOf<V>* sources, int stride, RealOf<V> start, RealOf<V> step, int first, int end,
                     Emit emit) {
    using Real = RealOf<V>;
    constexpr int lanes = Lanes<V>::count;
    // Calls act(i, sources, fraction) for each vector of outputs, with where they begin; many are placed at once.
    auto each_vector = [&](Real shifted_start, auto act) NKM_INLINED {
        for (int i = first; i < end;) {
            const V low = shifted_start + (Lanes<V>::ramp() * Real(lanes) + Real(i)) * step, base = round_down(low);
            alignas(64) int bases[lanes];
            alignas(64) Real fractions[lanes];
            *reinterpret_cast<Indices<V>*>(bases) = to_int(base);
            store(fractions, low - base);
            for (int k = 0; k < lanes && i < end; ++k, i += lanes) act(i, sources + bases[k], fractions[k]);
        }
    };
    // Each lane's sources lie a few places from the lane itself, so this many shifted loads reach them.
    const Real lag = lanes * greater(Real(0), 1 - step);
    const int taps = int(lag + (lanes - 1) * greater(Real(0), step - 1) + step) + 2;
    if (step < Real(0.999) && taps > 3) {
        // All lanes' sources lie within one vector, and each output meets two of them.
        const V offsets = Lanes<V>::ramp() * step;
        return each_vector(start, [&](int i, const Real* at, Real fraction) NKM_INLINED {
            const V place = offsets + fraction;
            const V second_share = greater(V{}, place - round_down(place) + (step - 1));
            Vector<V, D> integrals;
            NKM_FOR(d, D) {
                integrals[d] = (step - second_share) * permuted(load<V>(at + d * stride), place)
                               + second_share * permuted(load<V>(at + d * stride + 1), place);
            }
            emit(i, integrals);
        });
    }
    const V offsets = Lanes<V>::ramp() * (step - 1) + lag;
    auto with_taps = [&](auto unrolled, bool may_have_more) NKM_INLINED {
        each_vector(start - lag, [&](int i, const Real* at, Real fraction) NKM_INLINED {
            const V place = offsets + fraction;
            V covered = {};
            Vector<V, D> integrals = {};
            int tap = 0;
            auto add_tap = [&](bool is_last) NKM_INLINED {
                const V reached = is_last ? splat<V>(step) : clamped(Real(tap + 1) - place, V{}, splat<V>(step));
                integrals = add_scaled(integrals, reached - covered, load_vector<V, D>(at + tap++, stride));
                covered = reached;
            };
            NKM_FOR(k, decltype(unrolled)::value - 1) add_tap(false);
            while (may_have_more && tap + 1 < taps) add_tap(false);
            add_tap(true);
            emit(i, integrals);
        });
    };
    if (taps <= 3) return with_taps(Count<3>{}, false);
    if (taps == 4) return with_taps(Count<4>{}, false);
    with_taps(Count<5>{}, true);
}

NKM_END
