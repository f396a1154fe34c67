"""The smooth part of the cells' gain errors, which the mean view cannot tell from the object but an image can.

In an image of flat regions, most places on a circle about the axis have no radial slope. So the median slope on each
circle is what the errors make, but for a few steps at the edges of true rings. The errors are white noise of a known
size: they are fitted to the small slopes, and are too small to explain the steps.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.measurement import SeparateSteps
from nkm_gpu.backends.protocol import Backend, copy_into, pieces
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam
from nkm_gpu.geometry.resampling import changed
from nkm_gpu.inspection.regression import MAD_TO_SIGMA
from nkm_gpu.inspection.sampling import filled
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.heel import subtract_broken_line
from nkm_gpu.measurement.signal import Place, Signal
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.fbp import Filtered, angular_coverage, fbp_obstacle, view_weights
from nkm_gpu.values import Floats

SPOKES, ROWS_AT_ONCE = 64, 64
# Standard deviations in ray spacings: of the images' blur, and of a step's slope as they then show it.
BLUR, STEP_WIDTH = 0.7, 0.75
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
        # The ramp, the blur, and the linear interpolation between cells.
        gain = frequencies * np.exp(-0.5 * (BLUR * spacing * frequencies) ** 2) * step / (2 * math.pi**2)
        gain *= np.sinc(frequencies * spacing / (2 * math.pi)) ** 2
        # A wave is a series of Bessel functions round the axis (Jacobi-Anger). Its first two terms serve.
        radial, across = np.outer(np.arange(circles) * spacing, frequencies), np.outer(frequencies, distances)
        images = [(j0(radial) * gain) @ np.cos(across) * self._weights.sum(axis=0)]
        if self.count == 2:
            odd = (j1(radial) * gain) @ np.sin(across) * 4 / math.pi * (self._normals * np.exp(-1j * self._middle)).real
            images = [images[0] + odd, images[0] - odd]
        return np.diff(images, axis=1).reshape(-1, beam.columns) * np.gradient(distances)


class RingFit:
    """For gain errors with a standard deviation of `spread`. A cone's rows are taken for fans."""

    def __init__(self, beam: Beam, spread: float) -> None:
        if isinstance(beam, ConeBeam):
            distances = beam.source_to_axis, beam.source_to_detector
            beam = FanBeam(beam.angles, beam.columns, beam.pitch, *distances, beam.offset, curved=beam.curved)
        self._beam = beam = changed(cast(CircularBeam, beam), origin=(0, 0, 0))
        self._circles, self._sectors = int(beam.field_radius / beam.ray_spacing), _Sectors(beam)
        self._response, self._spread = self._sectors.slope_response(self._circles), spread
        self._covariance = spread**2 * self._response @ self._response.T
        self._typical = np.sqrt(np.diag(self._covariance))
        self._seen_part = np.linalg.pinv(self._response, rcond=3e-5) @ self._response

    def _slopes(self, backend: Backend, linear: Array) -> tuple[Floats, Floats]:
        """For each row of (1, views, rows, columns): the slopes' median and spread in each sector and circle."""
        spacing = self._beam.ray_spacing
        points = self._sectors.spokes()[:, None] * (np.arange(self._circles) * spacing)[:, None]
        values = Filtered(backend, np.float32, linear, self._beam, [BLUR * spacing]).at_points(points.ravel())
        slopes = np.diff(np.ascontiguousarray(backend.download(values).T).reshape(-1, *points.shape), axis=2)
        median = _median(slopes)
        spread = MAD_TO_SIGMA * _median(np.abs(slopes - median[..., None]))
        return median.reshape(len(slopes), -1), spread.reshape(len(slopes), -1)

    def _multipliers(self, backend: Backend, uncorrected: Floats, slopes: Floats, spreads: Floats) -> Floats:
        """(C + N + S V S')^-1 `uncorrected` for each row.

        C is the covariance of the slopes that the errors make, N that of their medians' noise, and S the steps' shapes,
        which are the same in each sector. Each round gives a step a variance V in proportion to its last square, so
        all but the clear ones vanish.
        """
        (rows, size), reach = slopes.shape, math.ceil(4 * STEP_WIDTH)
        shape = np.exp(-0.5 * (np.arange(-reach, reach + 1) / STEP_WIDTH) ** 2)
        tables = {
            "shape": shape / shape.sum(),
            "covariance": self._covariance,
            "noise": (OF_SPREAD * spreads) ** 2 + (OF_TYPICAL * np.median(self._typical)) ** 2,
            "slopes": uncorrected,
            "steps": (np.abs(slopes) + 2 * self._typical).reshape(rows, self._sectors.count, -1).mean(axis=1),
        }
        kernel = SeparateSteps(
            slices=rows,
            size=size,
            circles=self._circles - 1,
            reach=reach,
            rounds=ROUNDS,
            step_variance=STEP_VARIANCE,
            system=backend.zeros((rows, size + 1, size), np.float64),
            **{name: backend.upload(values, np.float64) for name, values in tables.items()},
        )
        backend.bind(kernel, np.float64)()
        return backend.download(kernel.system[:, size])

    def refined(self, backend: Backend, frames: Array, model: SpectralModel, errors: Floats) -> Floats:
        """From the first estimate, (rows, columns), for these uncorrected frames. `model` is this channel's alone."""
        refined = errors.copy()
        for first, end in pieces(0, len(errors), ROWS_AT_ONCE):
            own = errors[first:end]
            slopes, spreads = self._slopes(backend, _without_hardening(backend, frames[:, first:end], own, model))
            # Not by BLAS, whose idle threads would spin beside the kernels'.
            multipliers = self._multipliers(
                backend, slopes + np.einsum("rc,sc->rs", own, self._response), slopes, spreads
            )
            unseen = own - np.einsum("rc,kc->rk", own, self._seen_part)
            refined[first:end] = unseen + self._spread**2 * np.einsum("rs,sc->rc", multipliers, self._response)
        return refined


def _median(values: Floats) -> Floats:
    """Along the last axis, which is short and even. Sorting is several times as fast there as NumPy's median."""
    half = values.shape[-1] // 2
    return np.sort(values)[..., half - 1 : half + 1].mean(axis=-1, dtype=np.float64)


def _without_hardening(backend: Backend, frames: Array, errors: Floats, model: SpectralModel) -> Array:
    """(1, views, rows, columns): less the errors, and linear in the path, since cupping is a slope too."""
    linear = backend.zeros((1, *frames.shape), np.float32)
    copy_into(backend, linear[0], frames if backend.name == "cpu" else backend.upload(frames, np.float32))
    signal = Signal(backend, linear, range(1), Place(np.arange(len(frames))))
    Gains(errors).correct(signal)
    if not math.isfinite(deepest := float(linear.max())):
        linear[0] = backend.upload(filled(backend.download(linear[0])), np.float32)
        deepest = float(linear.max())
    knots = np.linspace(0, 1, 17) ** 1.5 * (np.clip(deepest, 0.1, 40) + 0.1) - 0.1
    hardening = knots - model.background_paths(0, knots) * model.usual_jacobian[0, model.background]
    subtract_broken_line(signal, knots, hardening, np.ones(len(errors)))
    return linear
