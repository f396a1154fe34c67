"""Geometry from where a channel's shadows lie against those of an image. It takes any beam."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nkm_gpu.calibration.imaging import Imager
from nkm_gpu.data.scan import Channel, as_frames
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import covering_grid, views_of_a_voxel
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import moved, rolled, some_views, with_offset
from nkm_gpu.inspection.displacement import Displacement, displacement
from nkm_gpu.inspection.regression import SIGNIFICANT, Estimate
from nkm_gpu.inspection.sampling import downsampled, sampled_rows, sampled_views
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

# The most columns of each round. The first ones take up a slide of several percent of the detector.
AXIS_ROUNDS = (24, 24, 48, 48, 96, 96, 96)
PLANE_COLUMNS, VOLUME_COLUMNS, SHIFT_STEPS = 600, 128, 6
# In ray spacings. Less leaves under 2 mg/ml of iodine at an edge.
LEAST_SHIFT = 0.08


def _linear(channel: Channel, columns: int) -> Channel:
    """Downsampled, and in g/cm2 of water, so that all channels read alike."""
    beam, slices = channel.geometry, as_frames(channel.sinogram).shape[1]
    limits = math.ceil(1.2 * columns * beam.views / views_of_a_voxel(beam)), columns
    small = downsampled(channel, None if beam.rows else np.arange(slices)[sampled_rows(slices)], limits)
    return replace(small, sinogram=SpectralModel.of([small.spectrum], ["water"]).background_paths(0, small.sinogram))


def _against(image: Floats, grid: Grid, beam: Beam, sinogram: Floats) -> Displacement:
    views = sampled_views(beam)
    beam, measured = some_views(beam, views), sinogram[views]
    expected = Imager(beam, grid, 1 if beam.rows else measured.shape[1]).project(image[None])[0]
    # A long object leaves the grid along the outer rows.
    is_held = expected.sum(axis=-1, keepdims=True) > 0.9 * measured.sum(axis=-1, keepdims=True)
    return displacement(beam, measured, expected, np.broadcast_to(is_held, measured.shape))


def axis_and_roll(channel: Channel, *, with_roll: bool) -> tuple[Estimate, Estimate]:
    """What the offset lacks in columns, and the roll in radians."""
    offset, roll = Estimate(0.0, math.inf), Estimate(0.0, math.inf)
    for columns in AXIS_ROUNDS:
        small = _linear(channel, columns)
        factor = small.geometry.cell_size[1] / channel.geometry.cell_size[1]
        beam = rolled(with_offset(small.geometry, offset.size / factor), roll.size)
        grid = covering_grid([beam], pixel_size=1.3 * beam.ray_spacing)
        image = Imager(beam, grid, 1 if beam.rows else small.sinogram.shape[1]).iterated(small.sinogram, 4)
        fit = _against(image, grid, beam, small.sinogram)
        offset = Estimate(offset.size + factor * fit.offset.size, factor * fit.offset.error)
        roll = Estimate(roll.size + fit.roll.size * with_roll, fit.roll.error)
    return offset, roll


def channel_shifts(channels: list[Channel]) -> list[Floats]:
    """How far the object lies from where it did in the first channel, as (x, y, z) in cm.

    It is 0 where it is not clear.
    """
    small = [_linear(channel, VOLUME_COLUMNS if channel.geometry.rows else PLANE_COLUMNS) for channel in channels]
    first, grid = small[0], covering_grid([channel.geometry for channel in small])
    image = Imager(first.geometry, grid, 1 if first.geometry.rows else first.sinogram.shape[1]).image(first.sinogram)
    own, shifts = _against(image, grid, first.geometry, first.sinogram).shift, [np.zeros(3)]
    for channel in small[1:]:
        shift = np.zeros(3)
        for _ in range(SHIFT_STEPS):
            fit = _against(image, grid, moved(channel.geometry, -shift), channel.sinogram).shift
            steps, errors = np.transpose([part.less(base) for part, base in zip(fit, own, strict=True)])
            shift += steps
            if np.abs(steps).max() < LEAST_SHIFT / 8 * grid.pixel_size:
                break
        is_clear = np.abs(shift) > SIGNIFICANT * errors
        shifts.append(shift * is_clear * (np.linalg.norm(shift * is_clear) > LEAST_SHIFT * grid.pixel_size))
    return shifts
