"""Priors on the images. A new one is a file here and a line in PRIORS; docs/architecture.md has the steps."""

from __future__ import annotations

from nkm_gpu.solvers.priors.joint_huber import ContrastHuber, JointHuber
from nkm_gpu.solvers.priors.protocol import Prior

PRIORS: dict[str, type[Prior]] = {
    "joint-huber": JointHuber,
    "contrast-huber": ContrastHuber,
}
