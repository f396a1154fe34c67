"""The parts' solutions as one: the evidence for the review, and the history."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import as_frames
from nkm_gpu.data.scan_source import ScanSource
from nkm_gpu.errors import InputError
from nkm_gpu.inspection.noise import Noise, weighed_channel
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.physics.few_bins import with_few_bins
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.quantities import combined
from nkm_gpu.reconstruction.method import fits_counts
from nkm_gpu.reconstruction.plan import Plan
from nkm_gpu.reconstruction.review_sample import places, reviewed_windows
from nkm_gpu.reconstruction.solve import OVERFLOW, PartSolution
from nkm_gpu.solvers.iteration import Epoch
from nkm_gpu.solvers.optimality import TOLERANCE
from nkm_gpu.solvers.per_ray.ray_model import RayModel
from nkm_gpu.values import Floats

# A logarithm's bias is a hundredth at this mean count. A count over so many times its mean is no mere noise.
FEW_COUNTS, LARGEST_RATIO = 50, 10


def joined_history(solutions: Sequence[PartSolution]) -> tuple[Epoch, ...]:
    """Each epoch's worst values, and its time in all parts."""
    history = []
    for lines in itertools.zip_longest(*(solution.history for solution in solutions)):
        epochs, residuals, changes, seconds = zip(*filter(None, lines), strict=True)
        history.append(Epoch(epochs[0], max(residuals), max(changes), sum(seconds)))
    return tuple(history)


def _unbiased(readings: Floats, photon_variances: Floats, predicted: Floats) -> tuple[Floats, Floats]:
    """Readings and residuals. The logarithm of a few counts is biased, and their share of the prediction is not."""
    with np.errstate(over="ignore", invalid="ignore"):
        are_few = (photon_variances * np.exp(predicted) > 1 / FEW_COUNTS) | (readings == np.inf)
        in_counts = np.maximum(1 - np.exp(predicted - readings), np.minimum(readings - predicted, -LARGEST_RATIO))
        readings = np.where(are_few, predicted + in_counts, readings)
    return readings, np.where(np.isnan(readings), 0, readings - predicted)


def _distance_left(plan: Plan, solution: PartSolution) -> float:
    """With a tolerance of 0 the user has chosen the epochs, and only the default one is held against the run."""
    if solution.stop_reason != "epoch limit" or not plan.method.has_prior:
        return 0.0
    return solution.history[-1].change / (plan.settings["tolerance"] or TOLERANCE)


def ray_findings(plan: Plan, solutions: Sequence[PartSolution]) -> Iterator[Finding]:
    masked, starved = sum(each.sample.tally for each in solutions) + np.array([plan.uncounted_rays, 0])
    if masked > 0:
        cause = f"{masked:,} rays are NaN, infinite or from dead cells, and were masked."
        yield Finding(code="masked-rays", cause=cause, size=masked, unit="rays")
    if starved and plan.method.has_prior:
        cause = f"{starved:,} rays are starved of photons, and were down-weighted."
        yield Finding(code="starved-rays", cause=cause, size=starved, unit="rays")


def gathered(
    backend: Backend,
    source: ScanSource,
    model: SpectralModel,
    outline: Outline,
    plan: Plan,
    noise: Sequence[Noise],
    solutions: Sequence[PartSolution],
) -> ResultEvidence:
    reviewed, samples = source.read_windows(reviewed_windows(plan)), [each.sample for each in solutions]
    channels = reviewed.channels
    real = plan.settings["precision"]
    readings: list[Floats] = []
    residuals: list[Floats] = []
    thicknesses, attenuation = [], model.usual_jacobian.mean(axis=0)
    # Footprints are far less exact than a few bins are.
    predicting = (
        with_few_bins(model) if plan.projector == "footprint" and real == "float32" and plan.method.adapts else model
    )
    for index, channel in enumerate(channels):
        shape, own = as_frames(channel.sinogram).shape, min(index, len(samples[0].paths) - 1)
        paths = np.zeros((plan.materials, *shape), real)
        for part, sample in zip(plan.parts, samples, strict=True):
            _, views, rows = places(plan, part, index)
            paths[:, views, rows] += sample.paths[own][:, : views.stop - views.start]
        thicknesses.append(combined(paths, attenuation / attenuation[model.background]))
        predicted = RayModel(backend, predicting.channel(index), real).values(
            backend.upload(paths.reshape(len(paths), -1), real)
        )
        wanted = "readings", "photon_variances"
        weighed = weighed_channel(backend, real, channel, noise[index], fits_counts(plan.settings), *wanted)
        arrays = (to_host(each).reshape(shape) for each in (weighed.readings, weighed.photon_variances, predicted))
        for listed, array in zip((readings, residuals), _unbiased(*arrays), strict=True):
            listed.append(array)
        if not np.isfinite(residuals[-1]).all():
            raise InputError(OVERFLOW)
    misses = [each.reshape(len(each), -1, each.shape[-1]) for each in samples[0].misses]
    for lines, missed in zip(residuals, itertools.cycle(misses)):
        lines *= ~missed
    statuses = sum(sample.statuses for sample in samples)
    return ResultEvidence(
        beams=[channel.geometry for channel in channels],
        model=model,
        outline=outline,
        noise=noise,
        readings=readings,
        residuals=residuals,
        thicknesses=thicknesses,
        misses=misses,
        is_calibrated=reviewed.calibration is not None,
        images=np.concatenate([sample.planes for sample in samples], axis=1),
        grid=plan.whole.domain.solved.grid(),
        explains_data=plan.holds_object or not plan.method.by_fbp,
        statuses=dict(zip(Status, np.ravel(statuses).tolist(), strict=True)),
        metal_share=sum(sample.metal_rays for sample in samples)
        / sum(r.size for r in readings[: len(samples[0].paths)]),
        distance_left=max(_distance_left(plan, each) for each in solutions),
        two_step_weighted=plan.method.has_prior,
        diverged_after=max(len(each.history) * (each.stop_reason == "divergence") for each in solutions),
    )
