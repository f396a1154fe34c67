// What the regularized solver does to the image under any prior: the drift between subsets, and measuring the change.
#pragma once
#include "../common/image_row.h"
#include "arguments.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const Drift<RealOf<T>>& a, long long item, const Team& team) {
    const ImageRow<T, D> row(a.layout, item);
    const T share = splat<T>(a.share);
    for (long long pixel = row.start + team.rank; pixel < row.end; pixel += Team::size) {
        const Vector<T, D> value = row.get(a.image, pixel);
        const Vector<T, D> pull = plus(row.get(a.pull, pixel), minus(value, row.get(a.before, pixel)));
        row.put(a.pull, pixel, pull);
        row.put(a.center, pixel, add_scaled(value, share, pull));
    }
}

template <class T, int D, class Team>
NKM_FN void run_item(const ImageChange<RealOf<T>>& a, long long item, const Team& team) {
    const ImageRow<T, D> row(a.layout, item);
    const Matrix<T, D> whiten = row.matrix(a.whiten);
    T change = {};
    for (long long pixel = row.start + team.rank; pixel < row.end; pixel += Team::size) {
        const Vector<T, D> whitened = times(whiten, minus(row.get(a.image, pixel), row.get(a.earlier, pixel)));
        change += root(dot(whitened, whitened));
    }
    change = team.sum(change);
    if (team.rank == 0) store(a.changes + (long long)row.row * a.layout.slices + row.slice, change);
}

NKM_END
