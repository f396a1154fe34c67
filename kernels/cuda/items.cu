// The prior, corrections, filtered back-projection and sums. Items are image rows, detector lines or chunks of rays.
#include "../common/statistics.h"
#include "../measurement/detector.h"
#include "../measurement/rings.h"
#include "../measurement/scatter.h"
#include "../measurement/variance.h"
#include "../prior/constraints.h"
#include "../prior/joint_huber.h"
#include "../prior/overshoots.h"
#include "../prior/summed_duals.h"
#include "../projection/fbp.h"
#include "../refit/filters.h"
#include "teams.cuh"

using namespace nkm;

// A thread for each of an item's `places`: a voxel or a cell.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) each_place(const Arguments a, int places) {
    const long long line = thread_index() / places;
    if (a.first + line < a.last) run_item<Real, D>(a, a.first + line, WholeLine{int(thread_index() - line * places)});
}

// A warp for each item that is summed over.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) each_item(const Arguments a) {
    const long long item = a.first + warp_index();
    if (item < a.last) run_item<Real, D>(a, item, Warp{});
}
