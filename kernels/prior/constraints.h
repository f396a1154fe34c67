// Limits on each material, and the support.
#pragma once
#include "../common/image_line.h"
#include "arguments.h"

NKM_BEGIN

constexpr int HILDRETH_PASSES = 3;

// Hildreth's method for the projection on a box in the whitened metric, started from the last multipliers.
template <class T, int D, class Team>
NKM_FN void run_item(const ProjectOnLimits<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    line.each(team, [&](int place, long long element) NKM_INLINED {
        const Matrix<T, D> unwhiten = line.matrix(a.unwhiten, place);
        Vector<T, D> multipliers = line.get(a.multipliers, element);
        Vector<T, D> value = plus(line.get(a.image, element), times(unwhiten, transposed_times(unwhiten, multipliers)));
        NKM_ROLLED for (int pass = 0; pass < HILDRETH_PASSES; ++pass) {
            NKM_FOR(d, D) {
                // How every material responds to a unit multiplier on material d.
                const Vector<T, D> response = times(unwhiten, unwhiten[d]);
                const T unconstrained = value[d] - response[d] * multipliers[d];
                const T allowed = clamped(unconstrained, splat<T>(a.limits[d]), splat<T>(a.limits[D + d]));
                const T multiplier = (allowed - unconstrained) / response[d];
                value = add_scaled(value, multiplier - multipliers[d], response);
                multipliers[d] = multiplier;
            }
        }
        line.put(a.multipliers, element, multipliers);
        line.put(a.image, element, value);
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const Confine<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    line.each(team, [&](int place, long long element) NKM_INLINED {
        Vector<T, D> value = line.get(a.image, element);
        if (a.limits) {
            NKM_FOR(d, D) value[d] = clamped(value[d], splat<T>(a.limits[d]), splat<T>(a.limits[D + d]));
        }
        if (a.support) value = choose(load<T>(a.support + element) != T{}, value, Vector<T, D>{});
        line.put(a.image, element, line.if_occupied(place, value));
    });
}

NKM_END
