// The corrections of a scanner's effects, and the rays' variances, on a CPU.
#include "../measurement/detector.h"
#include "../measurement/rings.h"
#include "../measurement/scatter.h"
#include "../measurement/variance.h"
#include "items.h"

NKM_BEGIN

constexpr int CELLS_PER_TASK = 16384;

template <int D, template <class> class Arguments, class Real> void over_cells(const Arguments<Real>& a, int threads) {
    each_item<Simd<Real>, 1>(a, threads, 1 + CELLS_PER_TASK / a.columns);
}

template <int D, class Real> void over_fields(const RelaxFields<Real>& a, int threads) {
    each_item<Simd<Real>, 1>(a, threads, 1 + CELLS_PER_TASK / a.size);
}

template <int D, class Real> void over_slices(const SeparateSteps<Real>& a, int threads) {
    each_item<Simd<Real>, 1>(a, threads, 1);
}

bool run_measurement(NKM_REAL, const Request& request) {
    NKM_PLAIN_KERNEL(Screen, over_cells);
    NKM_PLAIN_KERNEL(SubtractOffsets, over_cells);
    NKM_PLAIN_KERNEL(InvertReadout, over_cells);
    NKM_PLAIN_KERNEL(InvertPileUp, over_cells);
    NKM_PLAIN_KERNEL(SubtractPolynomial, over_cells);
    NKM_PLAIN_KERNEL(SubtractBrokenLine, over_cells);
    NKM_PLAIN_KERNEL(ScatterSource, over_cells);
    NKM_PLAIN_KERNEL(RemoveScatter, over_cells);
    NKM_PLAIN_KERNEL(MatrixProduct, over_cells);
    NKM_PLAIN_KERNEL(InterpolateCells, over_cells);
    NKM_PLAIN_KERNEL(Weigh, over_cells);
    NKM_PLAIN_KERNEL(BackprojectPoints, over_cells);
    NKM_PLAIN_KERNEL(RelaxFields, over_fields);
    NKM_PLAIN_KERNEL(SeparateSteps, over_slices);
    return false;
}

NKM_END
