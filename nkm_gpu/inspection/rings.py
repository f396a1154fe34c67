"""The smooth part of the cells' gain errors, which the mean view cannot tell from the object but an image can.

In an image of flat regions, most places on a circle about the axis have no radial slope. So the median slope on each
circle is what the errors make, but for a few steps at the edges of true rings. The errors are white noise of a known
size: they are fitted to the small slopes, and are too small to explain the steps.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.data.scan import PART_SLICES, Channel, as_frames
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import changed
from nkm_gpu.inspection.noise import MAD_TO_SIGMA
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.fbp import Filtered, angular_coverage, fbp_obstacle, view_weights
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.values import Floats

SPOKES = 64
# Standard deviations in ray spacings: of the images' blur, and of a step's slope as they then show it.
BLUR, STEP_WIDTH = 0.6, 0.75
# A median's error, as shares of the slopes' spread on its circle and of the slope that the gains typically make.
OF_SPREAD, OF_TYPICAL = 0.3, 0.02
# Each round takes this share of a step's square for its variance. With less, fainter rings are taken for errors.
STEP_VARIANCE, ROUNDS = 0.5, 12


def can_fit_rings(beam: Beam) -> bool:
    """FBP must be possible, and all rows must have the axis in the same column."""
    return not fbp_obstacle(beam) and not (isinstance(beam, ConeBeam) and beam.roll)


class _Sectors:
    """Over a full turn a cell's error runs right round the axis. Over less it makes half a ring, so two halves of the
    image are taken apart: the one that the first columns' rays touch, and the one that the last columns' do.
    """

    def __init__(self, beam: CircularBeam) -> None:
        self._beam, self._weights = beam, view_weights(beam)
        self.count = 1 if angular_coverage(beam.angles, 2 * math.pi)[2] > 1.99 * math.pi else 2
        fan = beam.fan_angles() if isinstance(beam, FanBeam) else 0.0
        # For each column, the sum of its rays' normals.
        self._normals = np.exp(1j * beam.angles) @ self._weights * np.exp(-1j * fan)
        self._middle = float(np.angle(self._normals.sum())) if self.count == 2 else 0.0

    def spokes(self) -> NDArray[np.complex128]:
        """(sectors, spokes in each): directions as x + iy."""
        angles = self._middle + 2 * math.pi * ((np.arange(SPOKES) + 0.37) / SPOKES - 0.25)
        return np.exp(1j * angles).reshape(self.count, -1)

    def slope_response(self, circles: int) -> Floats:
        """(sectors x (circles - 1), columns): the mean slope that a unit error in each column makes."""
        from scipy.special import j0, j1

        beam, spacing = self._beam, self._beam.ray_spacing
        distances = beam.source_to_axis * np.sin(beam.fan_angles()) if isinstance(beam, FanBeam) else beam.positions()
        step = math.pi / spacing / (4 * beam.columns)
        frequencies = (np.arange(4 * beam.columns) + 0.5) * step
        # The ramp, the blur, and the widths of a cell, a pixel and the spokes' interpolation.
        gain = frequencies * np.exp(-0.5 * (BLUR * spacing * frequencies) ** 2) * step / (2 * math.pi**2)
        gain *= np.sinc(frequencies * spacing / (2 * math.pi)) ** 3
        # A wave is a series of Bessel functions round the axis (Jacobi-Anger). Its first two terms serve.
        radial, across = np.outer(np.arange(circles) * spacing, frequencies), np.outer(frequencies, distances)
        images = [(j0(radial) * gain) @ np.cos(across) * self._weights.sum(axis=0)]
        if self.count == 2:
            odd = (j1(radial) * gain) @ np.sin(across) * 4 / math.pi * (self._normals * np.exp(-1j * self._middle)).real
            images = [images[0] + odd, images[0] - odd]
        return np.diff(images, axis=1).reshape(-1, beam.columns) * np.gradient(distances)


class _RingFit:
    """For a 2D beam, and gain errors with a standard deviation of `spread`."""

    def __init__(self, beam: CircularBeam, spread: float) -> None:
        self._beam, self._circles, self._sectors = beam, int(beam.field_radius / beam.ray_spacing), _Sectors(beam)
        self._response, self._spread = self._sectors.slope_response(self._circles), spread
        self._covariance = spread**2 * self._response @ self._response.T
        self._typical = np.sqrt(np.diag(self._covariance))
        self._seen_part = np.linalg.pinv(self._response, rcond=3e-5) @ self._response
        places = np.arange(self._circles - 1)
        steps = np.exp(-0.5 * ((places[:, None] - places) / STEP_WIDTH) ** 2)
        # A true ring has the same steps in each sector.
        self._step_shapes = np.tile(
            np.where(steps > 1e-6, steps, 0) / steps.sum(axis=0).max(), (self._sectors.count, 1)
        )

    def slopes(self, backend: Backend, frames: Floats) -> tuple[Floats, Floats]:
        """For each row of linear data (views, rows, columns): their median and spread in each sector and circle."""
        from scipy.ndimage import map_coordinates

        beam, middle = self._beam, self._circles
        filtered = Filtered(
            backend, np.float32, backend.upload(frames[None], np.float32), beam, [BLUR * beam.ray_spacing]
        )
        images = backend.download(filtered.backprojected(Grid(2 * middle + 1, beam.ray_spacing), rough=True))[0]
        points = self._sectors.spokes()[..., None] * np.arange(middle)
        places = [middle - points.imag, middle + points.real]
        slopes = np.diff([map_coordinates(image, places, float, order=1) for image in images])
        median = np.median(slopes, axis=2, keepdims=True)
        spread = MAD_TO_SIGMA * np.median(np.abs(slopes - median), axis=2)
        return median.reshape(len(images), -1), spread.reshape(len(images), -1)

    def refined(self, errors: Floats, slope: Floats, slope_spread: Floats) -> Floats:
        """One row's errors, given the slopes that taking them off left. Reweighting leaves only the clear steps."""
        from scipy.linalg import cho_factor, cho_solve

        uncorrected, shapes = slope + self._response @ errors, self._step_shapes
        noise = (OF_SPREAD * slope_spread) ** 2 + (OF_TYPICAL * np.median(self._typical)) ** 2
        without_steps = self._covariance + np.diag(noise)
        steps = (np.abs(slope) + 2 * self._typical).reshape(self._sectors.count, -1).mean(axis=0)
        for _ in range(ROUNDS):
            variance = STEP_VARIANCE * steps**2 + 1e-6 * noise.min()
            multipliers = cho_solve(cho_factor(without_steps + (shapes * variance) @ shapes.T), uncorrected)
            steps = variance * (shapes.T @ multipliers)
        return errors - self._seen_part @ errors + self._spread**2 * self._response.T @ multipliers


def refined_errors(backend: Backend, channel: Channel, model: SpectralModel, errors: Floats, spread: float) -> Floats:
    """From the first estimate (rows, columns). `model` is this channel's alone; a cone's rows are taken for fans."""
    beam, frames = channel.geometry, as_frames(channel.sinogram)
    assert isinstance(beam, CircularBeam)
    if isinstance(beam, ConeBeam):
        distances = beam.source_to_axis, beam.source_to_detector
        beam = FanBeam(beam.angles, beam.columns, beam.pitch, *distances, beam.offset, curved=beam.curved)
    fit, refined = _RingFit(changed(beam, origin=(0, 0, 0)), spread), errors.copy()
    for first, end in pieces(0, len(errors), PART_SLICES):
        readings = to_host(frames[:, first:end]) - errors[first:end]
        try:
            readings = inpainted(np.where(np.abs(readings) < 1e20, readings, np.nan)[None], across_rows=True)[0]
        except InputError:
            # These rows measured nothing.
            continue
        # Without beam hardening, whose cupping is a slope too.
        linear = model.background_paths(0, readings) * model.usual_jacobian[0, model.background]
        refined[first:end] = list(map(fit.refined, errors[first:end], *fit.slopes(backend, linear)))
    return refined
