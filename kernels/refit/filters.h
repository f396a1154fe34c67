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
        Vector<T, D> values = load_vector<T, D>(start + (long long)nearest * lattice.inner_stride, lattice.material_stride);
        NKM_FOR(d, D) values[d] = permuted(values[d], lanes);
        return values;
    }
};

// What pads a line stays zero.
template <class T, int D>
NKM_FN void blend(const ImageLine<T, D>& line, RealOf<T>* target, int place, long long element, RealOf<T> kept,
                  Vector<T, D> value) {
    if (kept != 0) value = add_scaled(value, splat<T>(kept), line.get(target, element));
    line.put(target, element, choose(line.before(place, line.lattice.inner), value, Vector<T, D>{}));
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
            const Vector<T, D> value = source.at(place, k * (a.axis == 0), k * (a.axis == 1), k * (a.axis == 2));
            sum = add_scaled(sum, splat<T>(a.taps[k + a.reach]), value);
        }
        blend(line, a.target, place, element, a.kept, sum);
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const NewtonStep<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    const Neighbours<T, D> image = {line, a.image};
    const long long size = a.lattice.groups * a.lattice.group_stride;
    line.each(team, [&](int place, long long element) NKM_INLINED {
        Matrix<T, D> curvature;
        NKM_FOR(d, D) curvature[d] = line.get(a.curvature + d * size, element);
        NKM_FOR(d, D) curvature[d][d] += a.ridge;
        Vector<T, D> step = solve(curvature, line.get(a.fields, element));
        Vector<T, D> row;
        NKM_FOR(d, D) row[d] = line.of_slice(a.guide_row, d, place);
        const T guide = dot(row, line.get(a.image, element));
        T low = guide, high = guide;
        NKM_ROLLED for (int k = 0; k < a.neighbours; ++k) {
            const T other = dot(row, image.at(place, a.offsets[3 * k], a.offsets[3 * k + 1], a.offsets[3 * k + 2]));
            low = lesser(low, other), high = greater(high, other);
        }
        const T edge = (high - low) * (high - low) * curvature[0][0] / (a.sharp_edge * a.sharp_edge);
        step = scaled(RealOf<T>(1) / (RealOf<T>(1) + edge * edge), step);
        step[0] = greater(guide, a.least_guide * line.of_slice(a.guide_row, a.background, place));
        blend(line, a.fields, place, element, 0, step);
    });
}

// Weighted least squares for fields = level + slope * difference, where the difference is the guide's from this pixel's.
template <class T, int D, class Team>
NKM_FN void run_item(const GuidedFit<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageLine<T, D> line(a.lattice, item);
    const Neighbours<T, D> fields = {line, a.fields};
    const Real falloff = Real(0.5) / (a.similar * a.similar);
    line.each(team, [&](int place, long long element) NKM_INLINED {
        const T guide = load<T>(a.fields + element), precision = root(greater(load<T>(a.curvature + element), T{}));
        // Entry 0 of each is the difference's own.
        Vector<T, D> sums = {}, moments = {};
        T total = {};
        NKM_ROLLED for (int k = 0; k < a.neighbours; ++k) {
            Vector<T, D> value = fields.at(place, a.offsets[3 * k], a.offsets[3 * k + 1], a.offsets[3 * k + 2]);
            value[0] = (value[0] - guide) * precision;
            const T weight = a.weights[k] / (Real(1) + falloff * value[0] * value[0]);
            total += weight;
            sums = add_scaled(sums, weight, value);
            moments = add_scaled(moments, weight * value[0], value);
        }
        const Vector<T, D> means = scaled(Real(1) / total, sums);
        const Vector<T, D> covariances = add_scaled(scaled(Real(1) / total, moments), -means[0], means);
        const T leverage = means[0] / (greater(covariances[0], T{}) + a.ridge * a.ridge);
        Vector<T, D> level = add_scaled(means, -leverage, covariances);
        level[0] = T{};
        blend(line, a.fitted, place, element, 1, level);
    });
}

NKM_END
