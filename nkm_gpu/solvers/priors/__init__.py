"""Priors on the images. A new one is a file here and a line in PRIORS; docs/architecture.md has the steps."""

from __future__ import annotations

from collections.abc import Callable

from nkm_gpu.solvers.priors.joint_huber import JointHuber
from nkm_gpu.solvers.priors.protocol import Prior, PriorContext

PRIORS: dict[str, Callable[[PriorContext], Prior]] = {
    "joint-huber": JointHuber,
}
