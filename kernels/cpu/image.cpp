// The kernels over image rows and over chunks of rays, on a CPU.
#include "../common/statistics.h"
#include "../prior/constraints.h"
#include "../prior/joint_huber.h"
#include "../prior/overshoots.h"
#include "../prior/summed_duals.h"
#include "../refit/filters.h"
#include "items.h"

NKM_BEGIN

constexpr int PIXELS_PER_TASK = 16384;

template <int D, template <class> class Arguments, class Real>
void over_lines(const Arguments<Real>& a, int threads, int lines_in_item = 1) {
    const long long grain = 1 + PIXELS_PER_TASK / a.lattice.inner / lines_in_item;
    const bool is_padded = a.lattice.inner_stride == 1 && a.lattice.material_stride % Lanes<Simd<Real>>::count == 0;
    if constexpr (INTERLEAVES_SLICES) {
        if (is_padded) return each_item<Simd<Real>, D>(a, threads, grain);
    }
    each_item<Real, D>(a, threads, grain);
}

template <int D, class Real> void over_walks(const TrimOvershoots<Real>& a, int threads) {
    over_lines<D>(a, threads, a.length);
}

template <int D, class Real> void over_chunks(const Reduce<Real>& a, int threads) {
    if (a.slices % Lanes<Simd<Real>>::count) return each_item<Real, 1>(a, threads, 32);
    each_item<Simd<Real>, 1>(a, threads, 4);
}

bool run_image(NKM_REAL, const Request& request) {
    NKM_KERNEL(CopySlices, over_lines);
    NKM_KERNEL(ClearUnoccupied, over_lines);
    NKM_KERNEL(FollowDuals, over_lines);
    NKM_KERNEL(ImageChange, over_lines);
    NKM_KERNEL(ProjectOnLimits, over_lines);
    NKM_KERNEL(Confine, over_lines);
    NKM_KERNEL(HuberPrimal, over_lines);
    NKM_KERNEL(HuberDual, over_lines);
    NKM_KERNEL(TrimOvershoots, over_walks);
    NKM_KERNEL(Mix, over_lines);
    NKM_KERNEL(Convolve, over_lines);
    NKM_KERNEL(NewtonStep, over_lines);
    NKM_KERNEL(GuidedFit, over_lines);
    NKM_PLAIN_KERNEL(Reduce, over_chunks);
    return false;
}

NKM_END
