// Steps of the paper's Algorithm 3: each projects the image on the tangent plane of one ray's equation.
#pragma once
#include "measure.h"

NKM_BEGIN

// Keeps a ray's own metric invertible where beam hardening has made its spectra alike.
constexpr double METRIC_RIDGE = 1e-3;

// image += unwhiten direction (x) row * relaxation * residual / (direction . gradient * |row|^2), where the gradient
// and the direction are in whitened coordinates.
template <class Arguments, class Ray, class T, int D>
NKM_FN void step_along(const Arguments& a, Ray& ray, T residual, const Matrix<T, D>& unwhiten,
                       const Vector<T, D>& gradient, const Vector<T, D>& direction) {
    using Real = RealOf<T>;
    ray.write(a.residuals, residual);
    T eligible = splat<T>(1);
    if (a.rule.selection == POSITIVE_ROWS) eligible = residual > Real(0) ? eligible : T{};
    // An oblique step may be only so much longer than the orthogonal one.
    const T least_slope = root(dot(direction, direction) * dot(gradient, gradient)) / a.rule.obliquity;
    const T slope = greater(dot(direction, gradient), least_slope) * greater(ray.squared_norm(), a.rule.least_norm);
    const T length = eligible * load<T>(a.rule.relaxation + ray.slice) * residual / (slope + Limits<Real>::tiny);
    ray.backproject(a.image, times(unwhiten, scaled(length, direction)));
}

template <class Real, class Ray> NKM_FN void visit_ray(const SpectralStep<Real>& a, Ray& ray) {
    using T = typename Ray::Value;
    const auto paths = ray.project(a.image);
    if (ray.squared_norm() == 0) return;
    const auto reading = read_spectrum(ray.bins, a.spectra, a.spectra.of_ray[ray.index], paths);
    const auto unwhiten = load_matrix<T, Ray::materials>(a.rule.unwhiten + ray.slice, a.rule.slices);
    const auto gradient = transposed_times(unwhiten, reading.gradient);
    // Under a prior, a count of zero is kept as a huge datum. There is no plane to project on.
    const T datum = ray.read(a.data), residual = datum < Limits<Real>::huge ? datum - reading.value : T{};
    step_along(a, ray, residual, unwhiten, gradient, gradient);
}

// The reading of the ray's own spectrum. Adds G'G over all channels at these paths to `normal`.
template <class T, int D, class Bins>
NKM_FN Reading<T, D> read_all_channels(const Bins& bins, const Spectra<RealOf<T>>& table, int spectrum,
                                       const Vector<T, D>& paths, const Matrix<T, D>& unwhiten, Matrix<T, D>& normal) {
    const int* partners = table.partners + (long long)spectrum * table.channels;
    Reading<T, D> own = {};
    // Two channels at a time share their exponentials.
    NKM_ROLLED for (int base = 0; base < table.channels; base += 2) {
        const int pair[2] = {partners[base], partners[lesser(base + 1, table.channels - 1)]};
        const RealOf<T>* weights[2] = {table.weights + (long long)pair[0] * table.bins,
                                       table.weights + (long long)pair[1] * table.bins};
        const int begin = lesser(table.extents[2 * pair[0]], table.extents[2 * pair[1]]);
        const int end = greater(table.extents[2 * pair[0] + 1], table.extents[2 * pair[1] + 1]);
        auto weight = [&](int n, int bin) { return bins.read(weights[n] + bin); };
        Reading<T, D> readings[2];
        read_spectra<2>(bins, table.attenuation, table.bins, begin, end, paths, weight, readings);
        if (base == 0) own = readings[0];
        NKM_FOR(n, 2) {
            if (base + n < table.channels)
                add_outer(normal, splat<T>(1), transposed_times(unwhiten, readings[n].gradient));
        }
    }
    return own;
}

template <class Real, class Ray> NKM_FN void visit_ray(const OwnMetricStep<Real>& a, Ray& ray) {
    using T = typename Ray::Value;
    constexpr int D = Ray::materials;
    const auto paths = ray.project(a.image);
    if (ray.squared_norm() == 0) return;
    const auto unwhiten = load_matrix<T, D>(a.rule.unwhiten + ray.slice, a.rule.slices);
    Matrix<T, D> normal = {};
    const auto reading = read_all_channels(ray.bins, a.spectra, a.spectra.of_ray[ray.index], paths, unwhiten, normal);
    NKM_FOR(d, D) normal[d][d] += Real(METRIC_RIDGE);
    const auto gradient = transposed_times(unwhiten, reading.gradient);
    step_along(a, ray, residual_of(ray.read(a.data), reading.value), unwhiten, gradient, solve(normal, gradient));
}

template <class Real, class Ray> NKM_FN void visit_ray(const LinearStep<Real>& a, Ray& ray) {
    using T = typename Ray::Value;
    const auto residual = residual_of(ray.read_vector(a.data), ray.project(a.image));
    if (ray.squared_norm() == 0) return;
    ray.write(a.residuals, root(dot(residual, residual)));
    const Real squared_norm = greater(ray.squared_norm(), a.rule.least_norm) + Limits<Real>::tiny;
    ray.backproject(a.image, scaled(load<T>(a.rule.relaxation + ray.slice) / squared_norm, residual));
}

NKM_END
