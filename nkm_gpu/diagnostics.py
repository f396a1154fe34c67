"""The paper's convergence conditions, one function each. `nkm_gpu.check` reports them together."""

from nkm_gpu.pipeline.check import Report, system_kappa_f
from nkm_gpu.solvers.conditions import (
    empirical_gamma,
    gamma_b,
    gamma_bound,
    guaranteed_rate,
    kappa_f,
    level_set_curvature,
    sign_condition,
    strictly_convex,
)

__all__ = [
    "Report",
    "empirical_gamma",
    "gamma_b",
    "gamma_bound",
    "guaranteed_rate",
    "kappa_f",
    "level_set_curvature",
    "sign_condition",
    "strictly_convex",
    "system_kappa_f",
]
