"""Readings that do not grow with the path as the spectra say: a wrong spectrum, or scatter.

A round object then comes out cupped, and fits its data all the same. Any other leaves a residual in the views that
look along its longer side.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.result_evidence import ResultEvidence
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.values import Floats

# As shares of a typical reading, and of the object's attenuation from its middle to its edge.
LEAST_NONLINEARITY, LEAST_CUPPING = 0.006, 0.012
LEAST_CORRELATION = 0.8
BLOCKS, CORE = 32, 0.65


def _nonlinearity(readings: Floats, residuals: Floats, level: float) -> float:
    """How far off a typical reading is, if each view's mean residual follows its mean squared reading."""
    # Of the predictions, since the readings share their noise with the residuals.
    squares, misses = np.nanmean(np.fmax(readings - residuals, 0) ** 2, axis=(1, 2)), residuals.mean(axis=(1, 2))
    if len(squares) < 12 or squares.std() < 0.03 * squares.mean() or not misses.std():
        return 0.0
    correlation = np.corrcoef(squares, misses)[0, 1]
    return float(correlation * misses.std() / squares.std() * level) if abs(correlation) > LEAST_CORRELATION else 0.0


def _cupping(image: Floats) -> float:
    """The relative rise from the middle to the edge, at the typical slope within the commonest material.

    Steps between materials take up few places, so they do not move the median.
    """
    factor = max(1, min(image.shape) // BLOCKS)
    blocks = binned(binned(image, factor, 0), factor, 1)
    dense = blocks[blocks > 0.3 * np.percentile(blocks, 90)]
    if min(blocks.shape) < 16 or not dense.size or (typical := np.median(dense)) <= 0:
        return 0.0
    # Much bone leaves a halo in the lighter matter beside it.
    if np.mean(dense > 1.4 * typical) > 0.12:
        return 0.0
    like = np.abs(blocks / typical - 1) < 0.15
    inner = like[1:-1, 1:-1] & like[2:, 1:-1] & like[:-2, 1:-1] & like[1:-1, 2:] & like[1:-1, :-2]
    if inner.sum() < 80 or inner.sum() < 0.3 * dense.size:
        return 0.0
    places = np.argwhere(inner) - np.argwhere(inner).mean(axis=0)
    slopes = np.stack(np.gradient(blocks), axis=-1)[1:-1, 1:-1][inner]
    radii = np.linalg.norm(places, axis=1)
    outward = (slopes * places).sum(axis=1) / np.maximum(radii, 1e-9)
    # Most places must agree on the sign, in the core too, where no dense shell can cast a halo.
    core = outward[radii < CORE * radii.max()]
    if core.size < 20 or min(np.sign(outward).mean() * np.sign(np.median(core)), abs(np.sign(core).mean())) < 0.35:
        return 0.0
    return float(np.median(core) / CORE * radii.max() / typical)


def wrong_hardening(evidence: ResultEvidence) -> Iterator[Finding]:
    # On a few columns the pixels' own errors are as large.
    if evidence.outline.truncation or min(beam.columns for beam in evidence.beams) < 40:
        return
    errors = []
    for index, (noise, residuals) in enumerate(zip(evidence.noise, evidence.central_residuals, strict=True)):
        nonlinearity = abs(_nonlinearity(evidence.central_readings[index], residuals, float(noise.level.mean())))
        cupping = abs(_cupping(evidence.attenuations[index, len(evidence.attenuations[index]) // 2]))
        limits = (nonlinearity, LEAST_NONLINEARITY), (cupping, LEAST_CUPPING)
        errors += [(size, index) for size, least in limits if size > least]
    if errors:
        size, index = max(errors)
        yield Finding(
            code="spectra-or-scatter",
            cause=(
                f"The readings of channel {index} do not follow the path length as its spectrum says, by {size:.1%} or "
                "more. The spectrum is off, or there is scatter."
            ),
            size=size,
            unit="of the readings",
            remedy="Values are shifted and cupped. Run nkm-gpu calibrate (nkm.calibrate) on a phantom.",
        )
