// What the regularized solver does to the image under any prior: the drift between subsets, and measuring the change.
#pragma once
#include "../common/image_line.h"
#include "arguments.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const Drift<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    line.each(team, [&](int, long long element) NKM_INLINED {
        const Vector<T, D> value = line.get(a.image, element);
        const Vector<T, D> pull = plus(line.get(a.pull, element), minus(value, line.get(a.center, element)));
        line.put(a.pull, element, pull);
        line.put(a.center, element, add_scaled(value, splat<T>(a.share), pull));
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const ImageChange<RealOf<T>>& a, long long item, const Team& team) {
    const long long lines = (long long)a.lattice.outer * a.lattice.middle, sampled = (lines + a.skip - 1) / a.skip;
    const ImageLine<T, D> line(a.lattice, item / sampled * lines + item % sampled * a.skip);
    const int padded = (a.lattice.inner + WIDEST - 1) / WIDEST * WIDEST;
    T total = {};
    line.each(team, [&](int place, long long element) NKM_INLINED {
        RealOf<T>* earlier = a.earlier + item * D * padded + place;
        const Vector<T, D> value = line.get(a.image, element);
        const Vector<T, D> whitened =
            times(line.matrix(a.whiten, place), minus(value, load_vector<T, D>(earlier, padded)));
        const T change = root(dot(whitened, whitened));
        store_vector(earlier, padded, value);
        if (a.lattice.inner_is_slices) store(a.changes + item * a.lattice.inner + place, change);
        total += change;
    });
    if (a.lattice.inner_is_slices) return;
    const RealOf<T> sum = team.sum(Lanes<T>::sum(total));
    if (team.rank == 0) a.changes[item] = sum;
}

NKM_END
