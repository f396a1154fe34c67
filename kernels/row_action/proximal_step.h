// Steps on single rays under a prior.
#pragma once
#include "../common/proximal.h"
#include "arguments.h"

NKM_BEGIN

template <class Arguments, class Ray, class T, int D>
NKM_FN void replace_dual(const Arguments& a, Ray& ray, const Matrix<T, D>& unwhiten, const Vector<T, D>& old_dual,
                         const Proximal<T, D>& step) {
    ray.write(a.residuals, step.deviation);
    ray.write(a.duals, step.dual);
    ray.backproject(a.image, times(unwhiten, minus(step.dual, old_dual)));
}

// Calls visit(misfit, unwhiten, gradient in whitened coordinates) if the ray meets the grid.
template <class Arguments, class Ray, class Visit> NKM_FN void with_misfit(const Arguments& a, Ray& ray, Visit visit) {
    using T = typename Ray::Value;
    const T datum = ray.read(a.data), variance = ray.read(a.variance);
    const T photon_variance = a.photon_variance ? ray.read(a.photon_variance) : T{};
    const auto paths = ray.project(a.image);
    if (ray.squared_norm() == 0) return;
    const auto reading = read_spectrum(ray.bins, a.spectra, a.spectra.of_ray[ray.index], paths);
    const auto unwhiten = load_matrix<T, Ray::materials>(a.unwhiten + ray.slice, a.sweep.layout.slices);
    visit(misfit_of(datum, variance, a.photon_variance, photon_variance, reading.value, a.outlier), unwhiten,
          transposed_times(unwhiten, reading.gradient));
}

template <class Real, class Ray> NKM_FN void visit_ray(const SpectralProximalStep<Real>& a, Ray& ray) {
    const auto dual = ray.read_vector(a.duals);
    with_misfit(a, ray, [&](const auto& misfit, const auto& unwhiten, const auto& gradient) NKM_INLINED {
        const auto squared_norm = splat<typename Ray::Value>(ray.squared_norm());
        replace_dual(a, ray, unwhiten, dual, spectral_proximal(misfit, gradient, dual, squared_norm, a.outlier));
    });
}

template <class Real, class Ray> NKM_FN void visit_ray(const SpectralProbe<Real>& a, Ray& ray) {
    with_misfit(a, ray, [&](const auto& misfit, const auto&, const auto& gradient) NKM_INLINED {
        ray.backproject(a.column, probed(misfit, gradient, a.probe));
    });
}

template <class Real, class Ray> NKM_FN void visit_ray(const LinearProximalStep<Real>& a, Ray& ray) {
    using T = typename Ray::Value;
    const auto data = ray.read_vector(a.data);
    const auto covariance = ray.read_matrix(a.covariance);
    const auto dual = ray.read_vector(a.duals);
    const auto paths = ray.project(a.image);
    if (ray.squared_norm() == 0) return;
    const auto unwhiten = load_matrix<T, Ray::materials>(a.unwhiten + ray.slice, a.sweep.layout.slices);
    replace_dual(a, ray, unwhiten, dual,
                 linear_proximal(data, covariance, paths, unwhiten, dual, splat<T>(ray.squared_norm()), a.outlier));
}

NKM_END
