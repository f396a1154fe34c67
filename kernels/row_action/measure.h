// Residuals. A masked ray has none.
#pragma once
#include "../common/proximal.h"
#include "arguments.h"

NKM_BEGIN

template <class Real, class Ray> NKM_FN void visit_ray(const MeasureSpectral<Real>& a, Ray& ray) {
    const auto paths = ray.project(a.image);
    if (ray.squared_norm() == 0) return;
    const auto reading = read_spectrum(ray.bins, a.spectra, a.spectra.of_ray[ray.index], paths);
    ray.write(a.residuals, residual_of(ray.read(a.data), reading.value));
}

template <class Real, class Ray> NKM_FN void visit_ray(const MeasureLinear<Real>& a, Ray& ray) {
    const auto residual = residual_of(ray.read_vector(a.data), ray.project(a.image));
    if (ray.squared_norm() == 0) return;
    ray.write(a.residuals, root(dot(residual, residual)));
}

NKM_END
