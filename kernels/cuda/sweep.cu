// The traversal of a sweep on a GPU: a warp for each ray and slice. Its threads share the ray's slabs or stored
// entries, then its bins. projection/traced_pair.h says what a kernel may ask of a ray.
#include "../projection/traced_pair.h"
#include "../row_action/kaczmarz_step.h"
#include "../row_action/proximal_step.h"
#include "../row_action/residual_rule.h"
#include "teams.cuh"

using namespace nkm;

template <class Real, int D> struct WarpRay {
    using Value = Real;
    static constexpr int materials = D;
    const Sweep<Real>& sweep;
    Warp warp;
    int slice, index;
    SplitBins<Real, Warp> bins = {warp};
    Real norm = 0;

    NKM_FN long long slot(int per_ray) const { return (long long)index * per_ray * sweep.layout.slices + slice; }
    NKM_FN Real read(const Real* array) const { return array[slot(1)]; }
    NKM_FN Vector<Real, D> read_vector(const Real* array) const {
        return load_vector<Real, D>(array + slot(D), sweep.layout.slices);
    }
    NKM_FN Matrix<Real, D> read_matrix(const Real* array) const {
        return load_matrix<Real, D>(array + slot(D * D), sweep.layout.slices);
    }
    // Every thread has read the ray's entries before one of them overwrites any.
    NKM_FN void write(Real* array, Real value) const {
        warp.sync();
        if (warp.rank == 0) array[slot(1)] = value;
    }
    NKM_FN void write(Real* array, const Vector<Real, D>& value) const {
        warp.sync();
        if (warp.rank == 0) store_vector(array + slot(D), sweep.layout.slices, value);
    }

    NKM_FN Real squared_norm() const { return norm; }
    NKM_FN Vector<Real, D> project(const Real* image) {
        image += slice * sweep.layout.pixels * D;
        Vector<Real, D> paths = {};
        Real squares = 0;
        for_each_tap(sweep.rows, sweep.layout, index, warp, [&](int pixel, Real length) {
            paths = add_scaled(paths, length, load_vector<Real, D>(image + (long long)pixel * D, 1));
            squares += length * length;
        });
        NKM_FOR(d, D) paths[d] = warp.sum(paths[d]);
        norm = warp.sum(squares);
        return paths;
    }
    // No two rays of a wave share a pixel, so these writes need no atomics. Tracing again is cheaper than keeping the
    // row in memory.
    NKM_FN void backproject(Real* image, const Vector<Real, D>& change) const {
        image += slice * sweep.layout.pixels * D;
        for_each_tap(sweep.rows, sweep.layout, index, warp, [&](int pixel, Real length) {
            NKM_FOR(d, D) image[(long long)pixel * D + d] += length * change[d];
        });
    }
};

// One node of a CUDA graph: wave first + node. The arguments are in device memory, so one graph serves every epoch.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) each_ray(const Arguments* __restrict__ arguments, int node) {
    const Arguments& a = *arguments;
    const Sweep<Real>& sweep = a.sweep;
    const long long wave = a.first + node;
    if (wave >= a.last || (sweep.serial && warp_index() >= sweep.layout.slices)) return;
    const Warp warp;
    const int slice = int(warp_index() % sweep.layout.slices);
    const long long begin = sweep.waves[2 * wave] + warp_index() / sweep.layout.slices;
    const long long wave_end = sweep.waves[2 * wave + 1];
    const long long end = sweep.serial ? wave_end : lesser(begin + 1, wave_end);
    for (long long k = begin; k < end; ++k) {
        WarpRay<Real, D> ray = {sweep, warp, slice, sweep.order ? sweep.order[k] : int(k)};
        visit_ray(a, ray);
        warp.sync();
    }
}

// Each step depends on the last, so one block takes them all.
template <class Real, int D>
__global__ void __launch_bounds__(RULE_THREADS, 1) residual_rule(const ResidualRule<Real> a) {
    const Block block = {shared_memory};
    ResidualStepper<Real, D, Block>{a, block}.run();
}
