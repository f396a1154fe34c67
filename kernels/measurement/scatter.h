// The parts of the iteration that finds the scatter in a measured view.
#pragma once
#include "cells.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const ScatterSource<RealOf<T>>& a, long long line, const Team& team) {
    const long long first = line * a.columns, first_cell = line % a.rows * a.columns;
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        const V air = load<V>(a.air + first_cell + column),
                total = transmission_of(load<V>(a.readings + first + column));
        const V primary = clamped(total - load<V>(a.scatter + first + column) / air, splat<V>(1e-30), splat<V>(1));
        store(a.source + first + column, -air * primary * logarithm(primary));
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const RemoveScatter<RealOf<T>>& a, long long line, const Team& team) {
    const long long first = line * a.columns, first_cell = line % a.rows * a.columns;
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        const V g = load<V>(a.readings + first + column), air = load<V>(a.air + first_cell + column);
        const V scatter = clamped(load<V>(a.scatter + first + column) / air, V{}, splat<V>(1));
        store(a.scatter + first + column, scatter);
        store(a.readings + first + column, corrected_reading(g, transmission_of(g) - scatter));
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const MatrixProduct<RealOf<T>>& a, long long line, const Team& team) {
    using Real = RealOf<T>;
    const int row = int(line % a.rows);
    const int first = a.extents ? a.extents[2 * row] : 0, end = a.extents ? a.extents[2 * row + 1] : a.inner;
    const Real* const left = a.left + (a.left_count > 1 ? line : row) * a.inner;
    const Real* const right = a.right + (a.right_count > 1 ? line / a.rows : 0) * a.inner * a.columns;
    const auto multiply = [&](auto lanes, auto vectors, int column) NKM_INLINED {
        using V = decltype(lanes);
        constexpr int count = decltype(vectors)::value, width = Lanes<V>::count;
        Vector<V, count> sums = {};
        for (int k = first; k < end; ++k) {
            NKM_FOR(i, count)
                sums[i] += left[k] * load<V>(right + (long long)k * a.columns + column + i * width);
        }
        NKM_FOR(i, count) store(a.product + line * a.columns + column + i * width, sums[i]);
    };
    // Five vectors fill a coarse line evenly.
    each_run<T, 5>(a.columns, team, multiply);
}

template <class T, int D, class Team>
NKM_FN void run_item(const RelaxFields<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    if (!a.running[item]) return;
    const Real* const updates = a.updates + item * a.size;
    Real* const fields = a.fields + item * a.size;
    Real largest = 0, furthest = 0;
    each_cell<T>(a.size, team, [&](auto lanes, int place) NKM_INLINED {
        using V = decltype(lanes);
        const V update = load<V>(updates + place), field = load<V>(fields + place);
        largest = greater(largest, -Lanes<V>::least(-update));
        furthest = greater(furthest, -Lanes<V>::least(-magnitude(update - field)));
        store(fields + place, field + a.share * (update - field));
    });
    const bool goes_on = -team.least(-furthest) > a.tolerance * -team.least(-largest);
    if (team.rank == 0) a.running[item] = goes_on;
}

NKM_END
