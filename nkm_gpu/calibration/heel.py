"""The heel effect along a cone beam's rows: the anode filters the rays on one side more than those on the other.

The phantom's commonest matter must read alike at all heights. Where it does not, a filter is found that makes it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from nkm_gpu.calibration.imaging import Imager
from nkm_gpu.calibration.segmentation import Neighbourhood
from nkm_gpu.data.scan import Channel
from nkm_gpu.geometry.beams import ConeBeam
from nkm_gpu.geometry.field_of_view import covering_grid
from nkm_gpu.inspection.regression import SIGNIFICANT
from nkm_gpu.inspection.sampling import downsampled
from nkm_gpu.measurement.heel import filter_effect
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.fbp import fbp_obstacle
from nkm_gpu.values import Floats

LIMITS, FEWEST_SLICES, DEGREE = (120, 96), 8, 2
# From end to end, as a share of the attenuation. Less is left alone.
LEAST_SLOPE = 0.003


class _Heel(NamedTuple):
    filter_by_height: Floats
    """Heights on the detector, and the mm of aluminium that each lacks."""
    is_proved: bool


def _heel_of(channel: Channel, threads: int | None) -> _Heel | None:
    beam = channel.geometry
    if not isinstance(beam, ConeBeam) or beam.rows < FEWEST_SLICES or fbp_obstacle(beam):
        return None
    small, model = downsampled(channel, None, LIMITS), SpectralModel.of([channel.spectrum], ["water"])
    grid = covering_grid([small.geometry])
    imager, readings = Imager(small.geometry, grid, threads=threads), small.sinogram
    image, harder = (
        imager.image(model.background_paths(0, each))
        for each in (readings, readings + np.interp(readings, *filter_effect(channel.spectrum)))
    )
    near = Neighbourhood(grid.with_slices(None))
    smooth = near.smoothed(image, 1.0)
    typical = np.median(smooth[smooth > 0.3 * np.percentile(smooth, 95)])
    bulk = near.interior(np.abs(smooth / typical - 1) < 0.1)
    # FDK is right only where the phantom is the same at all heights, so the same pixels are taken in all slices.
    x, y, z = grid.coordinates()
    reach = np.hypot(x, y[:, None])[bulk.any(axis=0)].max(initial=0)
    ends = (
        cast(ConeBeam, small.geometry).row_positions()[[1, -2]]
        * (beam.source_to_axis - reach)
        / beam.source_to_detector
    )
    sizes = bulk.sum(axis=(1, 2)) * (ends[0] <= z) * (z <= ends[1])
    slices = np.flatnonzero(sizes > 0.85 * sizes.max())
    shared = bulk[slices].all(axis=0)
    if slices.size < FEWEST_SLICES or not shared.any():
        return None
    levels, per_mm = image[slices][:, shared].mean(axis=1), (harder - image)[slices][:, shared].mean()
    heights = z[slices] * beam.source_to_detector / beam.source_to_axis
    curve, places = np.polynomial.Polynomial.fit(heights, levels / per_mm, DEGREE), beam.row_positions()
    # The errors of FDK are the same above and below the source's plane, so only a slope proves a heel.
    rise, noise = abs(np.ptp(heights) * np.polyfit(heights, levels, 1)[0]), np.std(levels - per_mm * curve(heights))
    within = np.clip(places, heights[0], heights[-1])
    thicknesses = curve(within) + curve.deriv()(within) * (places - within)
    filter_by_height = np.array([places, thicknesses - np.interp(0, places, thicknesses)])
    return _Heel(filter_by_height, rise > max(LEAST_SLOPE * typical, SIGNIFICANT * noise))


def heels_of(channels: Sequence[Channel], threads: int | None) -> list[Floats | None]:
    """For the phantom's calibrated channels. A heel that the softest one proves is fitted in all."""
    heels = [_heel_of(channel, threads) for channel in channels]
    is_proved = any(heel.is_proved for heel in heels if heel)
    return [heel.filter_by_height if heel and is_proved else None for heel in heels]
