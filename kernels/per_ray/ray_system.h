// The data of a batch of matched rays, and how far a solve of them has come.
#pragma once
#include "evaluate.h"

NKM_BEGIN

// A ray that counted nothing is given half a photon, which keeps its likelihood's maximum finite.
constexpr double LEAST_COUNT = 0.5;

template <class T, int D> struct RaySolution {
    Vector<T, D> paths;
    T status;
    T cost = {};
    T inexact = {};    // 1 where a residual remains
    T held_back = {};  // 1 where a penalty holds a negative path back

    // A ray that is still being solved already has the status that it gets if the steps run out.
    NKM_FN auto running() const { return status == RealOf<T>(ITERATION_LIMIT); }
};

template <class T, int D, class Batch> struct RaySystem {
    using Real = RealOf<T>;
    const Decompose<Real>& a;
    const RayTables<Real>& model;
    const Batch& batch;
    T scale = splat<T>(1);             // 1 + the largest reading
    T fewest_counts = splat<T>(1e30);  // in any channel
    T invalid = {}, zero_counts = {};  // 1 where true

    NKM_FN RaySystem(const Decompose<Real>& arguments, const RayTables<Real>& tables, const Batch& rays)
        : a(arguments), model(tables), batch(rays) {
        NKM_ROLLED for (int channel = 0; channel < model.channels; ++channel) {
            T raw = batch.get(a.data + channel * a.rays);
            const T usable = datum(channel);
            scale = greater(scale, magnitude(usable) + Real(1));
            if (a.photons) {
                T passed[1] = {-usable * Real(LOG2_E)};
                powers_of_two(passed);
                fewest_counts = lesser(fewest_counts, air(channel) * passed[0]);
                zero_counts = raw > usable ? splat<T>(1) : zero_counts;
                raw = raw > usable ? usable : raw;
                invalid = air(channel) > Real(0) ? invalid : splat<T>(1);
            }
            invalid = is_finite(raw) ? invalid : splat<T>(1);
        }
    }

    NKM_FN T air(int channel) const { return batch.photons(a.photons + channel * a.photon_period, a.photon_period); }

    // Unusable values become 0; their rays are never iterated.
    NKM_CALLED T datum(int channel) const {
        T value = batch.get(a.data + channel * a.rays);
        if (a.photons) {
            const T darkest = logarithm(greater(air(channel), splat<T>(1)) * Real(1 / LEAST_COUNT));
            value = value > darkest ? darkest : value;
        }
        return is_finite(value) ? value : T{};
    }

    template <class Visit> NKM_FN void at(const Vector<T, D>& paths, Visit visit) const {
        for_each_channel(model, batch.per_column, batch.column, paths, visit);
    }
};

NKM_END
