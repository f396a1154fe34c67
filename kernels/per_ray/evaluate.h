// The model's values and gradients for matched rays, one ray a lane.
//
// `Batch` reads and writes the lanes' rays: get(array), put(array, value) and photons(array, period). Its `column` is
// that of its first ray, and `per_column` says whether the spectra depend on it.
#pragma once
#include "../common/spectral.h"
#include "arguments.h"

NKM_BEGIN

template <class T, int D> NKM_FN Matrix<T, D> unwhitening_of(const RayTables<RealOf<T>>& model) {
    Matrix<T, D> unwhiten;
    NKM_FOR(i, D) {
        NKM_FOR(j, D) unwhiten[i][j] = splat<T>(model.unwhiten[i * D + j]);
    }
    return unwhiten;
}

template <class T, int D, class Batch>
NKM_FN void evaluate_rays(const Evaluate<RealOf<T>>& a, const RayTables<RealOf<T>>& model, const Batch& batch) {
    Vector<T, D> paths;
    NKM_FOR(d, D) paths[d] = batch.get(a.paths + d * a.rays);
    const Matrix<T, D> unwhiten = unwhitening_of<T, D>(model);
    Matrix<T, D> information = {};
    for_each_channel(model, batch.per_column, batch.column, paths, [&](int channel, const Reading<T, D>& reading) {
        if (a.values) batch.put(a.values + channel * a.rays, reading.value);
        if (a.gradients) {
            NKM_FOR(d, D) batch.put(a.gradients + (channel * D + d) * a.rays, reading.gradient[d]);
        }
        if (a.variance) {
            const T weight = RealOf<T>(1) / batch.get(a.variance + channel * a.rays);
            add_outer(information, weight, transposed_times(unwhiten, reading.gradient));
        }
    });
    if (!a.covariance) return;
    NKM_FOR(i, D) {
        const Vector<T, D> row = times(unwhiten, solve(information, unwhiten[i]));
        NKM_FOR(j, D) batch.put(a.covariance + (i * D + j) * a.rays, row[j]);
    }
}

NKM_END
