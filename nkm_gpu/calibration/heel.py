"""The heel effect along a cone beam's rows: the anode filters the rays on one side more than those on the other.

The phantom's commonest matter must read alike at all heights. Where it does not, a filter is found that makes it.
"""

from __future__ import annotations

import numpy as np

from nkm_gpu.calibration.imaging import Imager
from nkm_gpu.calibration.segmentation import Neighbourhood
from nkm_gpu.data.detector_corrections import filter_effect
from nkm_gpu.data.scan import Channel
from nkm_gpu.evidence.downsampling import downsampled
from nkm_gpu.evidence.regression import SIGNIFICANT
from nkm_gpu.geometry.beams import ConeBeam
from nkm_gpu.geometry.field_of_view import covering_grid
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.fbp import fbp_obstacle
from nkm_gpu.values import Floats

LIMITS, FEWEST_SLICES, DEGREE = (120, 96), 8, 3
# From end to end, as a share of the attenuation. Less is left alone.
LEAST_SLOPE = 0.003


def heel_of(channel: Channel, threads: int | None) -> Floats | None:
    """For a calibrated channel of the phantom: heights on the detector, and the mm of aluminium that each lacks."""
    beam = channel.geometry
    if not isinstance(beam, ConeBeam) or beam.rows < FEWEST_SLICES or fbp_obstacle(beam):
        return None
    small, model = downsampled(channel, None, LIMITS), SpectralModel.of([channel.spectrum], ["water"])
    grid = covering_grid([small.geometry])
    imager, readings = Imager(small.geometry, grid, threads=threads), small.sinogram
    image, harder = (
        imager.image(model.background_paths(0, each))
        for each in (readings, readings + filter_effect(channel.spectrum, readings))
    )
    near = Neighbourhood(grid.with_slices(None))
    smooth = near.smoothed(image, 1.0)
    typical = np.median(smooth[smooth > 0.3 * np.percentile(smooth, 95)])
    bulk = near.interior(np.abs(smooth / typical - 1) < 0.1)
    # FDK is right only where the phantom is the same at all heights, so the same pixels are taken in all slices.
    sizes = bulk.sum(axis=(1, 2))
    slices = np.flatnonzero(sizes > 0.85 * sizes.max())
    shared = bulk[slices].all(axis=0)
    if slices.size < FEWEST_SLICES or not shared.any():
        return None
    levels, per_mm = image[slices][:, shared].mean(axis=1), (harder - image)[slices][:, shared].mean()
    heights = grid.coordinates()[2][slices] * beam.source_to_detector / beam.source_to_axis
    curve, places = np.polynomial.Polynomial.fit(heights, levels / per_mm, DEGREE), beam.row_positions()
    # The errors of FDK are the same above and below the source's plane, so only a slope proves a heel.
    rise, noise = abs(np.ptp(heights) * np.polyfit(heights, levels, 1)[0]), np.std(levels - per_mm * curve(heights))
    if rise < max(LEAST_SLOPE * typical, SIGNIFICANT * noise):
        return None
    within = np.clip(places, heights[0], heights[-1])
    thicknesses = curve(within) + curve.deriv()(within) * (places - within)
    return np.array([places, thicknesses - np.interp(0, places, thicknesses)])
