"""Cells whose gains differ from their flat field's, which makes rings.

Over all views a cell's error stays, and the object's shadow is smooth but for a few edges. So the errors are what a
smooth curve that may break at edges leaves of the mean view.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.scan import Channel, as_frames, sampled_rows
from nkm_gpu.geometry.beams import Beam, CircularBeam
from nkm_gpu.values import Floats

# In -ln(I/I0), under which rings do not show.
LEAST_SPREAD = 0.002
ORDER = 3
# The curve's stiffness, and the bend past which it may break, in units of the gains' spread.
STIFFNESS, BREAK = 300.0, 0.09


def _mean_view(frames: Array) -> Floats:
    """(rows, columns), with NaN for cells that are ever masked."""
    mean = to_host(frames.mean(axis=0)).astype(np.float64)
    return np.where(np.abs(mean) < 1e20, mean, np.nan)


def _roughness(lines: Floats) -> float:
    """The standard deviation of white noise that would give the smoothest third of these fourth differences."""
    bends = np.abs(np.diff(lines, 4))
    bends = bends[np.isfinite(bends)]
    return float(np.percentile(bends, 33)) / 0.426 / math.sqrt(70) if bends.size > 16 else 0.0


def _mirror_shift(beam: Beam) -> float:
    """Twice the columns from the axis to the detector's middle."""
    if isinstance(beam, CircularBeam):
        return 2 * beam.offset / beam.pitch
    first, last = beam.axis_distances().mean(axis=0)
    return float((first + last) / (last - first) * (beam.columns - 1)) if last != first else math.inf


def gain_spread(backend: Backend, channel: Channel) -> float:
    """The standard deviation of the part of the readings that stays with a cell; 0 if it is too small to matter."""
    beam, frames = channel.geometry, as_frames(channel.sinogram)
    if beam.views < 16 or beam.columns < 32:
        return 0.0
    frames = backend.upload(frames[:, sampled_rows(frames.shape[1])], np.float32)
    early, late = _mean_view(frames[: beam.views // 2]), _mean_view(frames[beam.views // 2 :])
    even, odd = _mean_view(frames[::2]), _mean_view(frames[1::2])
    changing = max(_roughness((early - late) / 2) / 2, _roughness((even - odd) / 2))
    spread = _roughness((early + late) / 2)
    if abs(shift := _mirror_shift(beam)) < beam.columns / 2:
        # Rings in the object itself are mirrored about the axis, and gains are not.
        mirrored = np.roll((early + late)[:, ::-1], -round(shift), axis=1)
        spread = min(spread, _roughness((early + late - mirrored) / 2) / math.sqrt(2))
    return spread if spread > max(LEAST_SPREAD, 3 * changing) else 0.0


def _smooth_curves(lines: Floats, spread: float) -> Floats:
    """Whittaker's smoother on all rows at once, with the stiffness let go where the curve must bend sharply."""
    from scipy.linalg import solveh_banded

    rows, columns = lines.shape
    known, stencil = np.isfinite(lines), np.diff(np.eye(ORDER + 1), ORDER)[:, 0]
    targets, curves = np.where(known, lines, 0.0), np.where(known, lines, 0.0)
    stiffness = np.full((rows, columns - ORDER), 0.3)
    for most in np.geomspace(1, STIFFNESS, 9):
        bands = np.zeros((ORDER + 1, rows, columns))
        bands[0] = known + 1e-9
        for first, second in itertools.combinations_with_replacement(range(ORDER + 1), 2):
            bands[second - first, :, first : first + columns - ORDER] += stiffness * stencil[first] * stencil[second]
        curves = solveh_banded(bands.reshape(ORDER + 1, -1), targets.ravel(), lower=True).reshape(rows, columns)
        bends = np.diff(curves, ORDER) / spread
        stiffness = most / (1 + most * bends**2 / (STIFFNESS * BREAK**2)) ** 1.5
    return curves


def gain_errors(backend: Backend, channel: Channel, spread: float) -> Floats:
    """(rows, columns): what to take off each cell's readings."""
    mean = _mean_view(as_frames(backend.upload(channel.sinogram, np.result_type(channel.sinogram.dtype, np.float32))))
    return np.clip(np.nan_to_num(mean - _smooth_curves(mean, spread)), -6 * spread, 6 * spread)
