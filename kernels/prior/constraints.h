// Limits on each material, and the support.
#pragma once
#include "../common/image_row.h"
#include "arguments.h"

NKM_BEGIN

constexpr int HILDRETH_PASSES = 3;

// Hildreth's method for the projection on a box in the metric frame frame', started from the last multipliers.
template <class T, int D, class Team>
NKM_FN void run_item(const ProjectOnLimits<RealOf<T>>& a, long long item, const Team& team) {
    const ImageRow<T, D> row(a.layout, item);
    const Matrix<T, D> frame = row.matrix(a.frames);
    for (long long pixel = row.start + team.rank; pixel < row.end; pixel += Team::size) {
        Vector<T, D> multipliers = row.get(a.multipliers, pixel);
        Vector<T, D> value = plus(row.get(a.image, pixel), times(frame, transposed_times(frame, multipliers)));
    NKM_ROLLED for (int pass = 0; pass < HILDRETH_PASSES; ++pass) {
            NKM_FOR(d, D) {
                // How every material responds to a unit multiplier on material d.
                const Vector<T, D> response = times(frame, frame[d]);
                const T unconstrained = value[d] - response[d] * multipliers[d];
                const T allowed = clamped(unconstrained, splat<T>(a.limits[d]), splat<T>(a.limits[D + d]));
                const T multiplier = (allowed - unconstrained) / response[d];
                value = add_scaled(value, multiplier - multipliers[d], response);
                multipliers[d] = multiplier;
            }
        }
        row.put(a.multipliers, pixel, multipliers);
        row.put(a.image, pixel, value);
    }
}

template <class T, int D, class Team> NKM_FN void run_item(const Confine<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageRow<T, D> row(a.layout, item);
    for (long long pixel = row.start + team.rank; pixel < row.end; pixel += Team::size) {
        Vector<T, D> value = row.get(a.image, pixel);
        if (a.limits) {
            NKM_FOR(d, D) value[d] = clamped(value[d], splat<T>(a.limits[d]), splat<T>(a.limits[D + d]));
        }
        if (a.support) {
            Real inside[row.lanes];
            NKM_FOR(lane, row.lanes) inside[lane] = a.support[pixel * row.lanes + lane];
            value = choose(load<T>(inside) > Real(0), value, Vector<T, D>{});
        }
        row.put(a.image, pixel, value);
    }
}

NKM_END
