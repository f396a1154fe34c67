// Residuals. A masked ray has none.
#pragma once
#include "../common/spectral.h"
#include "arguments.h"

NKM_BEGIN

template <class T> NKM_FN auto is_measured(T datum) { return datum == datum; }

template <class T> NKM_FN T residual_of(T datum, T predicted) { return is_measured(datum) ? datum - predicted : T{}; }

template <class T, int D> NKM_FN Vector<T, D> residual_of(const Vector<T, D>& data, const Vector<T, D>& paths) {
    return choose(is_measured(data[0]), minus(data, paths), Vector<T, D>{});
}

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
