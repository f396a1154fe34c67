// Sums over rays. They go by fixed chunks, so no result depends on the thread count.
#pragma once
#include "arguments.h"
#include "spectral.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const Reduce<RealOf<T>>& a, long long item, const Team& team) {
    const long long end = lesser(a.count, (item + 1) * CHUNK);
    for (int slice = 0; slice < a.slices; slice += Lanes<T>::count) {
        Vector<T, STATISTICS> sums = {};
        for (long long i = item * CHUNK + team.rank; i < end; i += Team::size) {
            const T value = load<T>(a.values + i * a.slices + slice), positive = greater(value, T{});
            sums[0] += value * value;
            sums[1] += positive * positive;
        }
        NKM_FOR(k, STATISTICS) sums[k] = team.sum(sums[k]);
        if (team.rank == 0) store_vector(a.partial_sums + item * STATISTICS * a.slices + slice, a.slices, sums);
    }
}

NKM_END
