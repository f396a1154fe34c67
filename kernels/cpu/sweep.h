// The traversal of a sweep on a CPU. Threads share each wave; lanes hold the bins of one slice, or the slices of a
// stack. projection/traced_pair.h says what a kernel may ask of a ray.
#pragma once
#include "../common/spectral.h"
#include "dispatch.h"
#include "sparse_row.h"

NKM_BEGIN

// With fewer rays than this from each wave, a thread costs more at the barrier than it gains.
constexpr int LEAST_RAYS_PER_THREAD = 8;
constexpr int PREFETCH_DISTANCE = 3;

template <class T, int D, class Bins> struct ListedRay {
    using Value = T;
    using Real = RealOf<T>;
    static constexpr int materials = D;
    const Sweep<Real>& sweep;
    const RowLists<Real>& lists;
    int thread, slice, index;
    int upcoming;  // a ray that this thread will soon visit
    Bins bins = {};
    SparseRow<Real> row = {};

    // Rays come in no order that the hardware could foresee, so each access prefetches the upcoming ray's row.
    template <class Element> NKM_FN Element* entries(Element* array, int per_ray) const {
        const long long stride = (long long)per_ray * sweep.layout.slices;
        __builtin_prefetch(array + upcoming * stride + slice);
        return array + index * stride + slice;
    }
    NKM_FN T read(const Real* array) const { return load<T>(entries(array, 1)); }
    NKM_FN Vector<T, D> read_vector(const Real* array) const {
        return load_vector<T, D>(entries(array, D), sweep.layout.slices);
    }
    NKM_FN Matrix<T, D> read_matrix(const Real* array) const {
        return load_matrix<T, D>(entries(array, D * D), sweep.layout.slices);
    }
    NKM_FN void write(Real* array, T value) const { store(entries(array, 1), value); }
    NKM_FN void write(Real* array, const Vector<T, D>& value) const {
        store_vector(entries(array, D), sweep.layout.slices, value);
    }

    NKM_FN void list_entries() {
        if (row.pixels) return;
        if (sweep.rows.lines) {
            __builtin_prefetch(sweep.rows.lines + (long long)upcoming * sweep.rows.line_size);
            __builtin_prefetch(sweep.rows.spans + 3ll * upcoming);
        }
        row = lists.of(sweep.rows, sweep.layout, index, thread);
    }
    NKM_FN Real squared_norm() const { return row.squared_norm; }
    NKM_FN Vector<T, D> project(const Real* image) {
        list_entries();
        return Pixel<T, D>::project(image + slice * sweep.layout.pixels * D, row);
    }
    NKM_FN void backproject(Real* image, const Vector<T, D>& change) {
        list_entries();
        Pixel<T, D>::backproject(image + slice * sweep.layout.pixels * D, row, change);
    }
};

// Visits the rays from order[begin] up to order[end], for the lanes from `slice` on.
template <class Real>
using VisitRays = void (*)(const void* arguments, const RowLists<Real>& lists, int thread, int slice, int begin,
                           int end);

template <class Ray, class Arguments>
void visit_rays(const void* arguments, const RowLists<typename Ray::Real>& lists, int thread, int slice, int begin,
                int end) {
    const Arguments& a = *static_cast<const Arguments*>(arguments);
    const int* order = a.sweep.order;
    for (int k = begin; k < end; ++k) {
        const int index = order ? order[k] : k;
        const int upcoming = order ? order[lesser(k + PREFETCH_DISTANCE, a.sweep.order_size - 1)] : k;
        Ray ray = {a.sweep, lists, thread, slice, index, upcoming};
        visit_ray(a, ray);
    }
}

template <class Real> struct Traversal {
    const Sweep<Real>& sweep;
    long long first_wave, last_wave;
    const void* arguments;
    VisitRays<Real> visit;

    NKM_CALLED void run(int threads) const {
        const RowLists<Real> lists(threads, sweep.rows);
        const int lane_groups = sweep.layout.slices / sweep.layout.lanes;
        if (sweep.serial || lane_groups % threads == 0) return share_slices(lists, lane_groups, threads);
        share_waves(lists, clamped(sweep.widest_wave / LEAST_RAYS_PER_THREAD, 1, threads));
    }

    void share_slices(const RowLists<Real>& lists, int lane_groups, int threads) const {
        in_parallel(threads, 0, lane_groups, 1, [&](int thread, long long group, long long) {
            const int slice = int(group) * sweep.layout.lanes;
            for (long long wave = first_wave; wave < last_wave; ++wave) {
                visit(arguments, lists, thread, slice, sweep.waves[2 * wave], sweep.waves[2 * wave + 1]);
            }
        });
    }

    // Neighbouring rays are one thread's share, so its part of the image stays in its cache for a whole view. Having
    // finished, it helps the next thread, since cores are seldom equally fast.
    void share_waves(const RowLists<Real>& lists, int threads) const {
        // How much of each thread's share is taken. Two sets alternate, so one can be reset during the other.
        const Scratch<int> taken(2 * threads, 1);
        Barrier barrier;
        on_threads(threads, [&](int thread) {
            long long waves_done = 0;
            for (int slice = 0; slice < sweep.layout.slices; slice += sweep.layout.lanes) {
                for (long long wave = first_wave; wave < last_wave; ++wave) {
                    const int active_set = int(waves_done % 2) * threads;
                    const int neighbour = (thread + 1) % threads;
                    take_share(lists, thread, slice, wave, thread, threads, taken[active_set + thread]);
                    take_share(lists, thread, slice, wave, neighbour, threads, taken[active_set + neighbour]);
                    *taken[threads - active_set + thread] = 0;
                    ++waves_done;
                    barrier.wait(waves_done * threads);
                }
            }
        });
    }

    void take_share(const RowLists<Real>& lists, int thread, int slice, long long wave, int owner, int owners,
                    int* taken) const {
        const long long wave_begin = sweep.waves[2 * wave];
        const long long size = sweep.waves[2 * wave + 1] - wave_begin;
        const long long share_begin = wave_begin + size * owner / owners;
        const long long share_end = wave_begin + size * (owner + 1) / owners;
        const int grain = int(1 + size / (32 * owners));
        while (true) {
            const long long begin = share_begin + __atomic_fetch_add(taken, grain, __ATOMIC_RELAXED);
            if (begin >= share_end) return;
            visit(arguments, lists, thread, slice, int(begin), int(lesser(begin + grain, share_end)));
        }
    }
};

template <int D, template <class> class Arguments, class Real> void over_sweep(const Arguments<Real>& a, int threads) {
    using V = Simd<Real>;
    VisitRays<Real> visit = visit_rays<ListedRay<Real, D, SplitBins<V, OneThread>>, Arguments<Real>>;
    if constexpr (INTERLEAVES_SLICES) {
        if (a.sweep.layout.lanes > 1) visit = visit_rays<ListedRay<V, D, EveryBin<V>>, Arguments<Real>>;
    }
    Traversal<Real>{a.sweep, a.first, a.last, &a, visit}.run(threads);
}

NKM_END
