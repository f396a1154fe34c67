"""Noise that biases the decomposition of single rays. It is measured on many noisy copies of a typical one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.result_evidence import ResultEvidence
from nkm_gpu.solvers.per_ray.ray_model import RayModel, RayOptions

PAIRS = 1000
# As a share of the object's attenuation, in any material but the background. In water that is about 0.4 mg/ml of
# iodine.
LARGEST_BIAS = 0.012


def two_step_bias(evidence: ResultEvidence) -> Iterator[Finding]:
    model, level = evidence.model, float(np.mean([noise.level for noise in evidence.noise]))
    variances = np.array([noise.photon_variance.mean() for noise in evidence.noise])
    if not sum(evidence.statuses.values()) or len(model.materials) < 2 or not variances.all() or level < 0.01:
        return
    rays = RayModel(CpuBackend(1), dataclasses.replace(model, weights=tuple(model.mean_weights[:, None])), np.float64)
    true = model.typical_paths(np.array(level))
    # In pairs of opposite noise, whose first-order errors cancel.
    normal = np.random.default_rng(0).normal(size=(model.channels, PAIRS))
    shares = np.maximum(1 + np.sqrt(variances)[:, None] * np.hstack([normal, -normal]), variances[:, None] / 2)
    readings = model.bin_shares(true)[0][:, None] - np.log(shares)
    options = RayOptions(deepest_valley=False, restart=False, mask_failures=True)
    paths = rays.solve(readings, options, paths=np.repeat(true[:, None], 2 * PAIRS, axis=1))[0]
    solved = np.isfinite(paths[0])
    if not solved.any():
        return
    paths = np.ascontiguousarray(paths[:, solved])
    bias = paths.mean(axis=1) - true
    if evidence.two_step_weighted:
        gradients, weights = rays.gradients(paths), 1 / variances
        information = np.einsum("p,pir,pjr->rij", weights, gradients, gradients)
        bias = np.linalg.lstsq(information.sum(axis=0), np.einsum("rij,jr->i", information, paths))[0] - true
    shifts = np.abs(bias) * evidence.jacobian.mean(axis=0) / level
    shifts[model.background] = 0
    if shifts.max() > LARGEST_BIAS:
        yield Finding(
            code="two-step-bias",
            cause=(
                f"With so few photons, decomposing each ray first shifts {model.materials[shifts.argmax()].name} by "
                f"about {shifts.max():.1%} of the object's attenuation."
            ),
            size=shifts.max(),
            unit="of the attenuation",
            remedy="Use the default method, which fits the counts.",
        )
