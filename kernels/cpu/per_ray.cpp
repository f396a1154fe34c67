// The per-ray kernels on a CPU: a vector of rays at a time.
#include "../per_ray/decompose.h"
#include "../per_ray/evaluate.h"
#include "../per_ray/fitted_inverse.h"
#include "dispatch.h"

NKM_BEGIN

constexpr long long RAYS_PER_TASK = 1024;

// Up to a vector of rays. Spare lanes repeat the last ray and are never stored.
template <class V> struct RayBatch {
    using Real = RealOf<V>;
    static constexpr int width = Lanes<V>::count;
    long long rays[width];
    int count = 0, column = 0;
    bool per_column = false;

    bool consecutive() const { return count == width && rays[width - 1] - rays[0] == width - 1; }
    NKM_CALLED V gather(const Real* array, long long period) const {
        return each_lane<V>([&](int lane) { return array[rays[lesser(lane, count - 1)] % period]; });
    }
    NKM_FN V get(const Real* array) const {
        return consecutive() ? load<V>(array + rays[0]) : gather(array, 1ll << 62);
    }
    NKM_CALLED V photons(const Real* array, long long period) const {
        if (period == 1) return splat<V>(*array);
        const long long start = rays[0] % period;
        return consecutive() && start + width <= period ? load<V>(array + start) : gather(array, period);
    }
    NKM_CALLED void put(Real* array, V value) const {
        if (consecutive()) return store(array + rays[0], value);
        for (int lane = 0; lane < count; ++lane) array[rays[lane]] = value[lane];
    }
    NKM_CALLED void put_status(unsigned char* array, V value) const {
        for (int lane = 0; lane < count; ++lane) array[rays[lane]] = (unsigned char)value[lane];
    }
};

// Calls solve(batch) over the rays, or over those that are PENDING if a status is given.
template <class Real, class Solve>
void for_each_batch(long long first, long long last, int columns, const unsigned char* status, int threads,
                    Solve solve) {
    // Single-row strategies come in short calls of slow rays, which must still reach every thread.
    const long long grain = status                                   ? 64 * RAYS_PER_TASK
                            : last - first < threads * RAYS_PER_TASK ? WIDEST
                                                                     : RAYS_PER_TASK;
    in_parallel(threads, first, last, grain, [&](int, long long ray, long long end) {
        RayBatch<Simd<Real>> batch;
        while (ray < end) {
            for (batch.count = 0; ray < end && batch.count < batch.width; ++ray) {
                if (status && status[ray] != PENDING) {
                    auto next = static_cast<const unsigned char*>(__builtin_memchr(status + ray, PENDING, end - ray));
                    ray = next ? next - status : end;
                    if (ray == end) break;
                }
                batch.rays[batch.count++] = ray;
            }
            if (!batch.count) break;
            batch.per_column = columns > 1;
            batch.column = batch.per_column ? int(batch.rays[0] % columns) : 0;
            solve(batch);
        }
    });
}

template <int D, class Real> void launch(const Evaluate<Real>& a, int threads) {
    using V = Simd<Real>;
    for_each_batch<Real>(a.first, a.last, a.model.columns, nullptr, threads,
                         [&](const RayBatch<V>& batch) { evaluate_rays<V, D>(a, a.model, batch); });
}

template <int D, class Real> void launch(const Decompose<Real>& a, int threads) {
    using V = Simd<Real>;
    const unsigned char* pending = a.pending_only ? a.status : nullptr;
    for_each_batch<Real>(a.first, a.last, a.model.columns, pending, threads,
                         [&](const RayBatch<V>& batch) { decompose_rays<V, D>(a, a.model, batch); });
}

template <int TERMS, class Real> void invert_rays(const FittedInverse<Real>& shared, long long ray, long long end) {
    using V = Simd<Real>;
    constexpr int width = Lanes<V>::count;
    const FittedInverse<Real> a = shared;
    // Placing a ray waits on memory, a root and a division, so a run of them is placed before any is used.
    constexpr int RUN = 8, TOGETHER = 4;
    for (Place<V> places[RUN]; ray + RUN * width <= end; ray += RUN * width) {
        for (int k = 0; k < RUN; ++k) places[k] = place_in_band<V>(a, ray + k * width);
        for (int k = 0; k < RUN; ++k) {
            NKM_FOR(channel, 2)
                __builtin_prefetch(a.data + channel * a.rays + lesser(ray + (2 * RUN + k) * width, end - 1));
        }
        for (int k = 0; k < RUN; k += TOGETHER) apply_inverse<TERMS, TOGETHER>(a, ray + k * width, places + k);
    }
    // The last few are left to the full solver.
    for (; ray < end; ++ray) {
        a.paths[ray] = 0;
        a.paths[a.rays + ray] = 0;
        a.status[ray] = PENDING;
    }
}

template <int D, class Real> void launch(const FittedInverse<Real>& a, int threads) {
    in_parallel(threads, a.first, a.last, 256 * RAYS_PER_TASK, [&](int, long long begin, long long end) {
        switch (a.across) {
        case 6: return invert_rays<6>(a, begin, end);
        case 7: return invert_rays<7>(a, begin, end);
        case 8: return invert_rays<8>(a, begin, end);
        case 12: return invert_rays<12>(a, begin, end);
        }
    });
}

bool run_per_ray(NKM_REAL, const Request& request) {
    NKM_KERNEL(Evaluate, launch);
    NKM_KERNEL(Decompose, launch);
    NKM_PLAIN_KERNEL(FittedInverse, launch);
    return false;
}

NKM_END
