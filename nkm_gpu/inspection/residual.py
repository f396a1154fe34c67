"""A final residual that neither noise nor the grid explains."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.inspection.result_evidence import ResultEvidence

# Sharp edges and fine textures leave residuals that cancel over a few pixels, so it is judged over this many.
BROAD_PIXELS = 6
# As a share of the data, beside three times the noise.
LARGE_RESIDUAL = 0.02
# The relative variance of five photons. A channel that has fewer behind the object hardly moves the images.
STARVED = 0.2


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
