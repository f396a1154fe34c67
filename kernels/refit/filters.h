// Linear filters, and the guided fit, on any layout of images.
#pragma once
#include "../common/image_line.h"
#include "arguments.h"

NKM_BEGIN

// The materials of the pixels that lie some steps from a line's, with the borders repeated.
template <class T, int D> struct Neighbours {
    using Real = RealOf<T>;
    const ImageLine<T, D>& line;
    const Real* image;

    NKM_FN Vector<T, D> at(int place, int outer_steps, int middle_steps, int inner_steps) const {
        const Lattice<Real>& lattice = line.lattice;
        const Real* start = image + line.group * lattice.group_stride
                            + clamped(line.outer + outer_steps, 0, lattice.outer - 1) * lattice.outer_stride
                            + clamped(line.middle + middle_steps, 0, lattice.middle - 1) * lattice.middle_stride;
        const int first = place + inner_steps;
        if (inner_steps == 0 || (first >= 0 && first + line.lanes <= lattice.inner)) {
            return load_vector<T, D>(start + (long long)first * lattice.inner_stride, lattice.material_stride);
        }
        // The nearest vector within the padded line holds every lane that is wanted.
        const int last_vector = (lattice.inner - 1) / line.lanes * line.lanes, nearest = clamped(first, 0, last_vector);
        const T lanes = clamped(Lanes<T>::ramp() + Real(first), T{}, splat<T>(lattice.inner - 1)) - Real(nearest);
        Vector<T, D> values =
            load_vector<T, D>(start + (long long)nearest * lattice.inner_stride, lattice.material_stride);
        NKM_FOR(d, D) values[d] = permuted(values[d], lanes);
        return values;
    }
};

// Calls visit(k, read) for each of a guided kernel's neighbours, where read(array) gives that neighbour's values.
template <class T, int D, class Guided, class Visit>
NKM_FN void each_neighbour(const Guided& a, const ImageLine<T, D>& line, int place, long long element, Visit visit) {
    const Lattice<RealOf<T>>& lattice = a.lattice;
    auto is_clear = [&](int axis, int first, int last, int count) NKM_INLINED {
        return !a.reaches[axis] || (first >= a.reaches[axis] && last + a.reaches[axis] < count);
    };
    if (line.lanes > 1 && is_clear(0, line.outer, line.outer, lattice.outer)
        && is_clear(1, line.middle, line.middle, lattice.middle)
        && is_clear(2, place, place + line.lanes - 1, lattice.inner)) {
        for (int k = 0; k < a.neighbours; ++k)
            visit(k, [&](const RealOf<T>* array) NKM_INLINED { return line.get(array + element, a.distances[k]); });
        return;
    }
    NKM_ROLLED for (int k = 0; k < a.neighbours; ++k) {
        const int* steps = a.offsets + 3 * k;
        visit(k, [&](const RealOf<T>* array)
                     NKM_INLINED { return Neighbours<T, D>{line, array}.at(place, steps[0], steps[1], steps[2]); });
    }
}

template <class T, int D>
NKM_FN void blend(const ImageLine<T, D>& line, RealOf<T>* target, int place, long long element, RealOf<T> kept,
                  Vector<T, D> value) {
    if (kept != 0) value = add_scaled(value, splat<T>(kept), line.get(target, element));
    line.put(target, element, line.if_occupied(place, value));
}

template <class T, int D, class Team> NKM_FN void run_item(const Mix<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    line.each(team, [&](int place, long long element) NKM_INLINED {
        blend(line, a.target, place, element, a.kept, times(line.matrix(a.matrix, place), line.get(a.source, element)));
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const Convolve<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    const Neighbours<T, D> source = {line, a.source};
    line.each(team, [&](int place, long long element) NKM_INLINED {
        Vector<T, D> sum = {};
        NKM_ROLLED for (int k = -a.reach; k <= a.reach; ++k) {
            const int steps = k * a.spacing;
            const Vector<T, D> value =
                source.at(place, steps * (a.axis == 0), steps * (a.axis == 1), steps * (a.axis == 2));
            sum = add_scaled(sum, splat<T>(a.taps[k + a.reach]), value);
        }
        blend(line, a.target, place, element, 0, sum);
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const NewtonStep<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    const long long size = a.lattice.groups * a.lattice.group_stride;
    line.each(team, [&](int place, long long element) NKM_INLINED {
        Matrix<T, D> curvature;
        NKM_FOR(d, D) curvature[d] = line.get(a.curvature + d * size, element);
        NKM_FOR(d, D) curvature[d][d] += a.ridge;
        const Vector<T, D> step = solve(curvature, line.get(a.fields, element));
        Vector<T, D> row;
        NKM_FOR(d, D) row[d] = line.of_slice(a.guide_row, d, place);
        const T guide = dot(row, line.get(a.image, element));
        T low = guide, high = guide;
        each_neighbour(a, line, place, element, [&](int, auto read) NKM_INLINED {
            const T other = dot(row, read(a.image));
            low = lesser(low, other), high = greater(high, other);
        });
        const T edge = (high - low) * (high - low) * curvature[0][0] / (a.sharp_edge * a.sharp_edge);
        blend(line, a.fields, place, element, 0, scaled(RealOf<T>(1) / (RealOf<T>(1) + edge * edge), step));
    });
}

// Weighted least squares for fields = level + slope * difference, where the difference is the guide's from this
// pixel's.
template <class T, int D, class Team>
NKM_FN void run_item(const GuidedFit<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageLine<T, D> line(a.lattice, item);
    const long long size = a.lattice.groups * a.lattice.group_stride;
    const Real falloff = Real(0.5) / (a.similar * a.similar);
    line.each(team, [&](int place, long long element) NKM_INLINED {
        const T precision = root(greater(load<T>(a.curvature + element), T{}));
        Vector<T, D> row;
        NKM_FOR(d, D) row[d] = precision * line.of_slice(a.guide_row, d, place);
        const T least = a.least_guide * precision * line.of_slice(a.guide_row, a.background, place);
        const T own = dot(row, line.get(a.image, element)), guide = greater(own, least);
        const T matter = clamped(own / (a.air_share * least + Real(1e-12)), T{}, splat<T>(1));
        Vector<T, D> sums = {}, moments = {}, image_sums = {}, image_moments = {};
        T total = {}, differences = {}, squares = {};
        each_neighbour(a, line, place, element, [&](int k, auto read) NKM_INLINED {
            const Vector<T, D> value = read(a.fields), pixel = read(a.image);
            const T difference = greater(dot(row, pixel), least) - guide;
            const T weight = a.weights[k] / (Real(1) + falloff * difference * difference), moment = weight * difference;
            total += weight, differences += moment, squares += moment * difference;
            sums = add_scaled(sums, weight, value), moments = add_scaled(moments, moment, value);
            image_sums = add_scaled(image_sums, weight, pixel);
            image_moments = add_scaled(image_moments, moment, pixel);
        });
        const T mean = differences / total, variance = greater(squares / total - mean * mean, T{});
        const T leverage = mean / (variance + a.ridge * a.ridge);
        auto level = [&](const Vector<T, D>& plain, const Vector<T, D>& weighted) NKM_INLINED {
            return scaled(Real(1) / total, add_scaled(plain, -leverage, add_scaled(weighted, -mean, plain)));
        };
        Vector<T, D> fitted = level(sums, moments);
        if (a.levels) {
            const Vector<T, D> change = times(line.matrix(a.whiten, place),
                                              minus(level(image_sums, image_moments), line.get(a.image, element)));
            NKM_FOR(k, D - 1) {
                const int d = k + 1;
                const T curvature = load<T>(a.curvature + d * (size + a.lattice.material_stride) + element);
                const T excess = change[d] * change[d] * greater(curvature, T{}) / (a.most_leveled * a.most_leveled);
                fitted[d] += change[d] / (Real(1) + excess);
            }
        }
        blend(line, a.fitted, place, element, 0, scaled(matter, fitted));
    });
}

NKM_END
