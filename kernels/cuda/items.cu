// The prior, reductions and filtered back-projection: a warp for each image row, detector line or chunk of rays.
#include "../common/statistics.h"
#include "../prior/constraints.h"
#include "../prior/drift.h"
#include "../prior/joint_huber.h"
#include "../projection/fbp.h"
#include "teams.cuh"

using namespace nkm;

template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) each_item(const Arguments a) {
    const long long item = a.first + warp_index();
    if (item < a.last) run_item<Real, D>(a, item, Warp{});
}
