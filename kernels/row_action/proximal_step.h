// Steps under a prior. Each ray keeps a dual, the push that it last gave the image. A step takes that push back, and
// replaces it by the proximal step of the ray's weighted misfit.
#pragma once
#include "measure.h"

NKM_BEGIN

// The signed root of twice Huber's loss, so that the squares of the residuals sum to the misfit.
template <class T> NKM_FN T robust_deviation(T deviation, RealOf<T> outlier) {
    const T beyond = root(greater(T{}, outlier * (RealOf<T>(2) * magnitude(deviation) - outlier)));
    const T signed_beyond = deviation > RealOf<T>(0) ? beyond : -beyond;
    return magnitude(deviation) > outlier ? signed_beyond : deviation;
}

template <class Arguments, class Ray, class T, int D>
NKM_FN void replace_dual(const Arguments& a, Ray& ray, const Matrix<T, D>& frame, const Vector<T, D>& old_dual,
                         const Vector<T, D>& new_dual) {
    ray.write(a.duals, new_dual);
    ray.backproject(a.image, times(frame, minus(new_dual, old_dual)));
}

template <class Real, class Ray> NKM_FN void visit_ray(const SpectralProximalStep<Real>& a, Ray& ray) {
    using T = typename Ray::Value;
    const T datum = ray.read(a.data);
    const T variance = ray.read(a.variance);
    const auto dual = ray.read_vector(a.duals);
    const auto paths = ray.project(a.image);
    const Real squared_norm = ray.squared_norm();
    if (squared_norm == 0) return;
    const auto reading = read_spectrum(ray.bins, a.spectra, a.spectra.of_ray[ray.index], paths);
    const T residual = residual_of(datum, reading.value);
    ray.write(a.residuals, robust_deviation(residual / root(variance), a.outlier));

    const auto frame = load_matrix<T, Ray::materials>(a.frames + ray.slice, a.sweep.layout.slices);
    const auto gradient = transposed_times(frame, reading.gradient);
    const T residual_without_dual = residual + squared_norm * dot(gradient, dual);
    const T multiplier = residual_without_dual / (variance + squared_norm * dot(gradient, gradient));
    // Huber's loss has a bounded slope.
    const T limit = a.outlier / root(variance);
    replace_dual(a, ray, frame, dual, scaled(is_measured(datum) ? clamped(multiplier, -limit, limit) : T{}, gradient));
}

template <class Real, class Ray> NKM_FN void visit_ray(const LinearProximalStep<Real>& a, Ray& ray) {
    using T = typename Ray::Value;
    constexpr int D = Ray::materials;
    const auto data = ray.read_vector(a.data);
    const auto dual = ray.read_vector(a.duals);
    Matrix<T, D> covariance = ray.read_matrix(a.covariance);
    const auto residual = residual_of(data, ray.project(a.image));
    const Real squared_norm = ray.squared_norm();
    if (squared_norm == 0) return;
    const auto measured = is_measured(data[0]);
    const T deviation = root(magnitude(dot(residual, solve(covariance, residual))));
    ray.write(a.residuals, measured ? robust_deviation(deviation, a.outlier) : T{});

    // Widening an outlier's covariance has the fixed point of Huber's loss.
    const T widening = greater(splat<T>(1), deviation / a.outlier);
    const auto frame = load_matrix<T, D>(a.frames + ray.slice, a.sweep.layout.slices);
    NKM_FOR(i, D) {
        NKM_FOR(j, D) covariance[i][j] = widening * covariance[i][j] + squared_norm * dot(frame[i], frame[j]);
    }
    const auto residual_without_dual = add_scaled(residual, splat<T>(squared_norm), times(frame, dual));
    const auto multipliers = solve(covariance, residual_without_dual);
    replace_dual(a, ray, frame, dual, choose(measured, transposed_times(frame, multipliers), Vector<T, D>{}));
}

NKM_END
