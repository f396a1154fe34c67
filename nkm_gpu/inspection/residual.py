"""What the final residuals still hold: more than noise explains, or errors that stay with an element or a view."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.inspection.noise import MAD_TO_SIGMA
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.values import Floats

# Sharp edges and fine textures leave residuals that cancel over a few pixels, so it is judged over this many.
BROAD_PIXELS = 6
# As a share of the data, beside three times the noise.
LARGE_RESIDUAL = 0.02
# The relative variance of five photons. A channel that has fewer behind the object hardly moves the images.
STARVED = 0.2
# As shares of a typical reading. Gains that are off by the first make rings of about 8 HU.
NOTABLE_GAINS, NOTABLE_LEVELS = 0.0012, 0.01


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


def _spread(values: Floats) -> float:
    return MAD_TO_SIGMA * float(np.median(np.abs(values)))


def rings_left(evidence: ResultEvidence) -> Iterator[Finding]:
    """In the object's shadow, where errors of a counter's thresholds show too."""
    for index, (readings, residuals) in enumerate(
        zip(evidence.central_readings, evidence.central_residuals, strict=True)
    ):
        level = float(evidence.noise[index].level.mean())
        in_shadow = np.fmax(readings, 0).mean(axis=0)[:, 1:-1] > level / 2
        if len(residuals) < 16 or in_shadow.sum() < 24:
            continue
        rough = np.diff(residuals, 2)[:, in_shadow] / np.sqrt(6)
        even, odd = rough[::2].mean(axis=0), rough[1::2].mean(axis=0)
        steady, changing = _spread((even + odd) / 2), _spread((even - odd) / 2)
        if steady > max(NOTABLE_GAINS * level, 3 * changing):
            yield Finding(
                code="rings",
                cause=(
                    f"Behind the object, the elements of channel {index} still differ by {steady:.2%}, which makes "
                    "rings. "
                    "Their thresholds or their linearity differ, and no flat field corrects that."
                ),
                size=steady,
                unit="of the flux",
                remedy="Calibrate each element on slabs, with nkm-gpu calibrate --steps (nkm.calibrate_steps).",
            )
            return


def levels_left(evidence: ResultEvidence) -> Iterator[Finding]:
    """An error that all of a view's rays share, in its thinnest third as much as elsewhere."""
    for index, (readings, residuals) in enumerate(
        zip(evidence.central_readings, evidence.central_residuals, strict=True)
    ):
        if len(residuals) < 8 or residuals[0].size < 24:
            continue
        flat, order = (
            residuals.reshape(len(residuals), -1),
            np.argsort((readings - residuals).reshape(len(residuals), -1)),
        )
        thirds = [part.mean(axis=1) for part in np.array_split(np.take_along_axis(flat, order, 1), 3, axis=1)]
        shared, differing = np.std(np.mean(thirds, axis=0)), np.std(thirds[2] - thirds[0])
        if shared > max(NOTABLE_LEVELS * float(evidence.noise[index].level.mean()), 2 * differing):
            yield Finding(
                code="flux-drift",
                cause=(
                    f"The views of channel {index} still differ in flux by {shared:.1%}, and too little air is in view "
                    "to correct that."
                ),
                size=float(shared),
                unit="of the flux",
                remedy="Give a flat field for each view, or keep air in view at the detector's ends.",
            )
            return
