// Row action on a CPU.
#include "../row_action/kaczmarz_step.h"
#include "../row_action/proximal_step.h"
#include "../row_action/residual_rule.h"
#include "dispatch.h"
#include "sweep.h"

NKM_BEGIN

template <int D, class Real> void launch(const ResidualRule<Real>& a, int) {
    on_threads(1, [&](int) { ResidualStepper<Simd<Real>, Floats, D, OneThread>{a, OneThread{}}.run(); });
}

bool run_row_action(NKM_REAL, const Request& request) {
    NKM_KERNEL(MeasureSpectral, over_sweep);
    NKM_KERNEL(MeasureLinear, over_sweep);
    NKM_KERNEL(SpectralStep, over_sweep);
    NKM_KERNEL(OwnMetricStep, over_sweep);
    NKM_KERNEL(LinearStep, over_sweep);
    NKM_KERNEL(SpectralProximalStep, over_sweep);
    NKM_KERNEL(SpectralProbe, over_sweep);
    NKM_KERNEL(LinearProximalStep, over_sweep);
    NKM_KERNEL(ResidualRule, launch);
    return false;
}

NKM_END
