// Projection and back-projection along the rays of a sweep.
//
// Every kernel over a sweep is a function visit_ray(arguments, ray). The traversal (cpu/sweep.h, cuda/sweep.cu) calls
// it for each ray, and gives it a `ray` with:
//
//   project(image)              the ray's line integrals; afterwards squared_norm() is that of its row
//   backproject(image, change)  adds the row times `change` to the image
//   read(array), read_vector(array), read_matrix(array), write(array, value)
//                               the ray's own entries of a (rays, ..., slices) array
//   index, slice, bins          its number, its first slice, and how its spectrum's bins are shared out
//
// Ray::Value is a number, or a vector whose lanes hold slices.
#pragma once
#include "../common/small_matrix.h"
#include "arguments.h"

NKM_BEGIN

template <class Real, class Ray> NKM_FN void visit_ray(const Project<Real>& a, Ray& ray) {
    ray.write(a.paths, ray.project(a.image));
}

template <class Real, class Ray> NKM_FN void visit_ray(const Backproject<Real>& a, Ray& ray) {
    ray.backproject(a.image, ray.read_vector(a.values));
}

NKM_END
