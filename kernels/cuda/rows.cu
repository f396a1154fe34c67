// Row action: a warp for each ray and slice. Its threads share the ray's slabs or stored entries, then its bins.
#include "../residual_rule.h"
#include "../row_step.h"
#include "teams.cuh"

using namespace nkm;

template <class Real, int D> NKM_FN void act_on_ray(const RowAction<Real>& a, const Warp& warp, int ray, int slice) {
    const SplitBins<Real, Warp> split = {warp};
    const RowStep<Real, D, SplitBins<Real, Warp>, Warp> step = {a, split, warp, ray, slice};
    if (step.skipped()) return;
    Real* const image = a.image + slice * a.layout.pixels * D;
    Vector<Real, D> paths = {};
    Real norm = 0;
    for_each_tap(a.rows, a.layout, ray, warp, [&](int pixel, Real length) {
        paths = moved(paths, length, load_vector<Real, D>(image + (long long)pixel * D, 1));
        norm += length * length;
    });
    NKM_FOR(d, D) paths[d] = warp.sum(paths[d]);
    norm = warp.sum(norm);
    if (norm == 0 && a.action != PROJECT) return;
    const Vector<Real, D> change = step(paths, norm);
    if (!step.writes_image()) return;
    // No two rays of a wave share a pixel, so these writes need no atomics. Tracing again is cheaper than keeping
    // the row in memory.
    for_each_tap(a.rows, a.layout, ray, warp, [&](int pixel, Real length) {
        NKM_FOR(d, D) image[(long long)pixel * D + d] += length * change[d];
    });
}

// One node of a CUDA graph: wave first + node. The arguments are in device memory, so one graph serves every epoch.
template <class Real, int D>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) row_action(const RowAction<Real>* __restrict__ arguments, int node) {
    const RowAction<Real>& a = *arguments;
    const long long wave = a.first + node;
    if (wave >= a.last) return;
    const Warp warp;
    const int slice = int(warp_index() % a.layout.slices), end = a.waves[2 * wave + 1];
    const long long begin = a.waves[2 * wave] + warp_index() / a.layout.slices;
    if (a.serial && warp_index() >= a.layout.slices) return;
    for (long long k = begin; k < (a.serial ? end : lesser(begin + 1, (long long)end)); ++k) {
        act_on_ray<Real, D>(a, warp, a.order ? a.order[k] : int(k), slice);
        warp.sync();
    }
}

// Each step depends on the last, so one block takes them all.
template <class Real, int D> __global__ void __launch_bounds__(RULE_THREADS, 1) residual_rule(const ResidualRule<Real> a) {
    const Block block = {shared_memory};
    ResidualStepper<Real, D, Block>{a, block}.run();
}
