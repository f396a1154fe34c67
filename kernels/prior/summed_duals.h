// What the regularized solver does under any prior: following the summed duals, and measuring the images' change.
#pragma once
#include "../common/image_line.h"
#include "arguments.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const FollowDuals<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    line.each(team, [&](int, long long element) NKM_INLINED {
        const Vector<T, D> value = line.stream(a.image, element);
        const Vector<T, D> update = minus(value, line.stream(a.proximal_input, element));
        const Vector<T, D> summed = plus(line.stream(a.summed_duals, element), update);
        line.put(a.summed_duals, element, summed);
        line.put(a.proximal_input, element, add_scaled(value, splat<T>(a.share), summed));
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const ImageChange<RealOf<T>>& a, long long item, const Team& team) {
    const int in_box = int(item % a.lines) * a.skip, across = a.box[4] - a.box[1];
    const long long plane = item / a.lines * a.lattice.outer + a.box[0] + in_box / across;
    const ImageLine<T, D> line(a.lattice, plane * a.lattice.middle + a.box[1] + in_box % across);
    const int padded = (a.lattice.inner + WIDEST - 1) / WIDEST * WIDEST;
    using Real = RealOf<T>;
    constexpr int SUMS = D + 4;
    Vector<T, SUMS> totals = {};
    line.each(team, [&](int place, long long element) NKM_INLINED {
        const long long kept = item * D * padded + place;
        const Vector<T, D> value = line.get(a.image, element),
                           before = load_vector<T, D>(a.earlier_change + kept, padded);
        const Vector<T, D> change =
            times(line.matrix(a.whiten, place), minus(value, load_vector<T, D>(a.earlier + kept, padded)));
        store_vector(a.earlier + kept, padded, value);
        store_vector(a.earlier_change + kept, padded, change);

        T attenuation = {};
        NKM_FOR(d, D) attenuation += a.attenuations[d] * value[d];
        const auto is_object = (attenuation > line.of_slice(a.lightest, 0, place)) & (attenuation < a.densest);
        T weight = is_object ? splat<T>(1) : splat<T>(a.outside_weight);
        weight = line.before(place, a.box[2]) ? T{} : line.before(place, a.box[5]) ? weight : T{};
        weight = line.occupied.template holds<T>(place) ? weight : T{};
        Vector<T, SUMS> terms;
        const Vector<T, D> distance = times(line.matrix(a.to_distance, place), change);
        NKM_FOR(d, D) terms[d] = distance[d] * distance[d];
        terms[D] = T{}, terms[D + 1] = dot(change, before);
        terms[D + 2] = dot(change, change), terms[D + 3] = dot(before, before);
        T largest = splat<T>(a.most_counted * a.most_counted);
        NKM_FOR(d, D) largest = greater(largest, terms[d]);
        terms = scaled(weight * (a.most_counted * a.most_counted) / largest, terms);
        terms[D] = weight;
        if (a.lattice.inner_is_slices)
            store_vector(a.sums + item * SUMS * a.lattice.inner + place, a.lattice.inner, terms);
        totals = plus(totals, terms);
    });
    if (a.lattice.inner_is_slices) return;
    NKM_FOR(k, SUMS) {
        const Real sum = team.sum(Lanes<T>::sum(totals[k]));
        if (team.rank == 0) a.sums[item * SUMS + k] = sum;
    }
}

NKM_END
