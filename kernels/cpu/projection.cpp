// Traced projection, its planning, and filtered back-projection on a CPU.
#include "../projection/fbp.h"
#include "../projection/traced_pair.h"
#include "items.h"
#include "planning.h"
#include "sweep.h"

NKM_BEGIN

template <int D, class Real> void launch(const BackprojectFiltered<Real>& a, int threads) {
    each_item<Simd<Real>, 1>(a, threads, 1);
}

bool run_projection(NKM_REAL, const Request& request) {
    NKM_KERNEL(Project, over_sweep);
    NKM_KERNEL(Backproject, over_sweep);
    NKM_PLAIN_KERNEL(BackprojectFiltered, launch);
    NKM_PLAIN_KERNEL(AimRays, launch);
    NKM_PLAIN_KERNEL(FindWaves, launch);
    NKM_PLAIN_KERNEL(ListEntries, launch);
    return false;
}

NKM_END
