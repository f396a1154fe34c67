"""How a solve came out: rays that were not solved or were biased by noise, metal, a bad end, or a large residual."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.data.finding import Finding
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.solvers.per_ray.ray_model import RayModel, RayOptions

# When more of the usable rays than this find no solution, the spectra or the data are wrong.
LARGE_SHARE = 0.2
PAIRS = 1000
# As a share of the object's attenuation, in any material but the background. In water that is about 0.4 mg/ml of
# iodine.
LARGEST_BIAS = 0.012
# Sharp edges and fine textures leave residuals that cancel over a few pixels, so it is judged over this many.
BROAD_PIXELS = 6
# As a share of the data, beside three times the noise.
LARGE_RESIDUAL = 0.02
# The relative variance of five photons. A channel that has fewer behind the object hardly moves the images.
STARVED = 0.2


def too_many_unsolved(counts: Mapping[Status, int]) -> bool:
    usable = sum(counts.values()) - counts[Status.INVALID_DATA]
    return not usable or counts[Status.ITERATION_LIMIT] + counts[Status.NO_SOLUTION] > LARGE_SHARE * usable


def unsolved_rays(counts: Mapping[Status, int], remedy: str) -> Iterator[Finding]:
    rays = sum(counts.values())
    if unsolved := rays - counts[Status.CONVERGED]:
        listed = [f"{counts[key]:,} {key.name.lower().replace('_', ' ')}" for key in list(Status)[1:] if counts[key]]
        failed = too_many_unsolved(counts)
        yield Finding(
            code="unsolved-rays",
            cause=f"{unsolved:,} of {rays:,} rays were not solved: {', '.join(listed)}.",
            size=unsolved / rays,
            unit="of the rays",
            remedy="So many point to wrong spectra or data: check them, or calibrate." if failed else remedy,
            severity="failure" if failed else "warning",
        )


def solver_outcome(evidence: ResultEvidence) -> Iterator[Finding]:
    counts = dict(evidence.statuses)
    # Masked rays have a finding of their own, unless they are all that there is.
    if counts[Status.INVALID_DATA] < sum(counts.values()):
        counts[Status.INVALID_DATA] = 0
    yield from unsolved_rays(counts, "They were down-weighted or left out; method='one-step' uses them in full.")
    if share := evidence.metal_share:
        cause = f"{share:.0%} of the rays cross metal, and were down-weighted."
        remedy = "Do not trust values in the metal or beside it."
        yield Finding(code="metal", cause=cause, size=share, unit="of the rays", remedy=remedy)
    if epochs := evidence.diverged_after:
        cause, remedy = "The iteration diverged; these are its last valid images.", "Lower the relaxation."
        yield Finding(code="divergence", cause=cause, size=epochs, unit="epochs", remedy=remedy, severity="failure")
    if evidence.distance_left > 1:
        yield Finding(
            code="not-converged",
            cause=f"The run reached max_epochs at {evidence.distance_left:.2g} times its tolerance from the minimum.",
            size=evidence.distance_left,
            unit="times the tolerance",
            remedy="Weakly seen materials may be off. Raise max_epochs.",
        )


def two_step_bias(evidence: ResultEvidence) -> Iterator[Finding]:
    """Noise biases the decomposition of single rays. That is measured on many noisy copies of a typical one."""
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


def large_residual(evidence: ResultEvidence) -> Iterator[Finding]:
    worst = 0.0
    for beam, typical, data, residuals in zip(
        evidence.beams, evidence.noise, evidence.central_readings, evidence.central_residuals, strict=True
    ):
        if typical.photon_variance.mean() > STARVED:
            continue
        columns = BROAD_PIXELS * max(1, evidence.grid.pixel_size / beam.ray_spacing) if beam.ray_spacing else 1
        factor = int(np.clip(columns, 1, max(1, beam.columns // 4)))
        axes = (0, 1, 2) if beam.rows else (0, 2)
        misfit, size = ((binned(lines, factor, 2) ** 2).sum(axis=axes) for lines in (residuals, np.fmax(data, 0)))
        # What changes from one column to the next leaves about this much in the means too.
        misfit -= (np.diff(residuals) ** 2).sum(axis=axes) / factor**2
        relative = np.sqrt(np.maximum(misfit, 0) / np.maximum(size, 1e-12))
        noise = np.sqrt(typical.variance / factor) / np.maximum(typical.level, 1e-6)
        worst = max(worst, float(np.max(relative * ((size > 1e-12) & (relative > LARGE_RESIDUAL + 3 * noise)))))
    if worst:
        yield Finding(
            code="residual",
            cause=f"The final residual is {worst:.1%} of the data, more than noise explains.",
            size=worst,
            unit="of the data",
            remedy=(
                "Unless the run was cut short, a spectrum or the geometry (offset, direction of rotation, distances) "
                "is likely wrong, or the object moved."
            ),
        )
