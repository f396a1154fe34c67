// Filtered back-projection at a few points of many slices, which share their geometry.
#pragma once
#include "../projection/fbp.h"
#include "cells.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const BackprojectPoints<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const Real x = a.points[2 * item], y = a.points[2 * item + 1];
    each_run<T, 4>(a.columns, team, [&](auto lanes, auto vectors, int slice) NKM_INLINED {
        using V = decltype(lanes);
        constexpr int count = decltype(vectors)::value, width = Lanes<V>::count;
        Vector<V, count> sums = {};
        NKM_ROLLED for (int view = 0; view < a.angles; ++view) {
            Real magnification;
            const Real place =
                filtered_column(a, a.directions[2 * view], a.directions[2 * view + 1], x, y, Real(1), magnification);
            const int cell = to_int(place);
            const Real weight = magnification * magnification, right = weight * (place - cell), left = weight - right;
            const Real* const values = a.filtered + ((long long)view * a.padded + cell) * a.columns + slice;
            NKM_FOR(i, count)
                sums[i] += left * load<V>(values + i * width) + right * load<V>(values + a.columns + i * width);
        }
        NKM_FOR(i, count) store(a.values + item * a.columns + slice + i * width, sums[i]);
    });
}

NKM_END
