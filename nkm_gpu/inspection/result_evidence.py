"""What the review of a result looks at. It is gathered from all parts, so it does not depend on how they were cut."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.noise import Noise
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.inspection.sampling import SAMPLED_ROWS
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats


@dataclass(frozen=True, kw_only=True)
class ResultEvidence:
    """`beams` have only the sampled views. Each channel's arrays of rays are (views, rows or slices, columns)."""

    beams: Sequence[Beam]
    model: SpectralModel
    outline: Outline
    noise: Sequence[Noise]
    readings: Sequence[Floats]
    """NaN for masked rays."""
    residuals: Sequence[Floats]
    """The readings less their prediction; 0 for masked rays."""
    thicknesses: Sequence[Floats]
    """The g/cm2 of the background material that attenuate as the images do along each ray."""
    misses: Sequence[NDArray[np.bool_]]
    """Rays that pass by the grid, unless it was made to hold the object."""
    images: Floats
    """A few slices, (materials, slices, y, x)."""
    grid: Grid
    explains_data: bool
    """FBP is right on any part of the object, but a part cannot explain the data."""
    statuses: Mapping[Status, int]
    """Of the rays that were decomposed."""
    is_calibrated: bool
    metal_share: float
    diverged_after: int
    distance_left: float
    """From the optimality conditions, over the tolerance, if a run with a prior ended at its limit of epochs."""
    two_step_weighted: bool
    """Whether a second step weighed the rays by their covariance."""

    @property
    def relative_residual(self) -> float:
        """The norm of the residuals over that of the readings, in the worst slice of a stack."""
        axes = None if self.beams[0].rows else (0, 2)
        misfit = sum(np.square(lines).sum(axis=axes, dtype=float) for lines in self.residuals)
        size = sum(np.square(np.fmax(lines, 0)).sum(axis=axes, dtype=float) for lines in self.readings)
        return float(np.sqrt(misfit / np.maximum(size, 1e-12)).max())

    @functools.cached_property
    def bin_shares(self) -> Floats:
        """(channels, bins) on a typical ray."""
        level = np.mean([noise.level for noise in self.noise])
        return self.model.bin_shares(self.model.typical_paths(np.array(level)))[1]

    @property
    def jacobian(self) -> Floats:
        """(channels, materials) on that ray."""
        return self.bin_shares @ self.model.attenuation.T

    @functools.cached_property
    def attenuations(self) -> Floats:
        """The images as each channel sees them, (channels, slices, y, x)."""
        return np.einsum("pd,dsyx->psyx", self.jacobian.astype(self.images.dtype), self.images)

    @functools.cached_property
    def _rows_in_shadow(self) -> list[NDArray[np.bool_]]:
        means = [each.mean(axis=(0, 2)) for each in self.thicknesses]
        return [each > 0.7 * each.max() for each in means]

    @functools.cached_property
    def central_readings(self) -> list[Floats]:
        return list(map(_central, self.readings, self.beams, self._rows_in_shadow))

    @functools.cached_property
    def central_thicknesses(self) -> list[Floats]:
        return list(map(_central, self.thicknesses, self.beams, self._rows_in_shadow))

    @functools.cached_property
    def central_residuals(self) -> list[Floats]:
        return list(map(_central, self.residuals, self.beams, self._rows_in_shadow))


def _central(frames: Floats, beam: Beam, in_shadow: NDArray[np.bool_]) -> Floats:
    """Of a cone, the rows through the object that lie nearest the source's plane, where FBP too is exact."""
    if beam.rows:
        heights = np.abs(beam.row_positions() if isinstance(beam, ConeBeam) else np.arange(beam.rows) - beam.rows / 2)
        count = max(2, min(SAMPLED_ROWS, beam.rows // 4))
        frames = frames[:, np.sort(np.lexsort((heights, ~in_shadow))[:count])]
    return frames.astype(np.float64)
