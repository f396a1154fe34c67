"""How far a channel's shadows lie from where they are expected, for any beam.

A wrong axis, a rolled detector and a moved object each slide the shadows in their own way, which changes the data by
the slide times their slope. All are fitted together. Only edges are compared: a material that one channel sees more of
changes both of its edges alike, and a slide changes them oppositely.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nkm_gpu.evidence.regression import UNKNOWN, Estimate, regress
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.field_of_view import row_spacing
from nkm_gpu.values import Floats

# In columns. It takes out the aliasing of sharp edges, and keeps a slide of about as many columns linear.
BLUR = 1.5
# What clean scans leave in the edges, as a slide of so many columns would. Measured on a long rod in a cone beam.
FLOOR = 0.005


class Displacement(NamedTuple):
    offset: Estimate
    """What the detector's offset lacks, in columns."""
    roll: Estimate
    """What its roll lacks, in radians."""
    shift: tuple[Estimate, ...]
    """Of the object, along x, y and z in cm."""


def displacement(beam: Beam, measured: Floats, expected: Floats, weights: Floats) -> Displacement:
    """The arrays are (views, rows or slices, columns), linear in the path.

    `weights` are inverse standard deviations.
    """
    from scipy.ndimage import gaussian_filter1d, minimum_filter1d

    if beam.columns < 12 or not beam.ray_spacing > 0:
        return Displacement(UNKNOWN, UNKNOWN, (UNKNOWN,) * 3)

    def edges(lines: Floats, order: int = 1) -> Floats:
        return gaussian_filter1d(lines.astype(np.float32), BLUR, order=order, mode="nearest", truncate=3)

    _, _, column, row, _ = beam.frames().swapaxes(0, 1)
    along_columns, has_rows = edges(expected, 2), (beam.rows or 0) >= 4
    slides = (column / np.linalg.norm(column, axis=1, keepdims=True) / beam.ray_spacing).astype(np.float32)
    shifts = -slides.T[:, :, None, None] * along_columns
    roll = np.zeros_like(along_columns)
    if has_rows:
        along_rows, (height, width) = np.gradient(edges(expected), axis=1), beam.cell_size
        shifts -= (row / height / row_spacing(beam)).T[:, :, None, None].astype(np.float32) * along_rows
        across, up = (np.arange(n) - (n - 1) / 2 for n in (beam.columns, len(along_rows[0])))
        if isinstance(beam, ConeBeam):
            across, up = beam.positions() / width, beam.row_positions() / height
        roll[...] = across * width / height * along_rows - up[:, None] * height / width * along_columns
    # A masked ray spoils its neighbours' edges.
    weights = minimum_filter1d(weights.astype(np.float32), 2 * round(2 * BLUR) + 1)
    misfit = weights * edges(np.where(np.isfinite(measured), measured - expected, 0))
    signatures = np.array([along_columns, roll, *shifts]) * weights
    fits = regress(misfit.reshape(beam.views, -1), signatures.reshape(5, beam.views, -1))
    # A long object has hardly any edges along z, and then the images' own small errors would pass for a large shift.
    sizes = np.linalg.norm(signatures.reshape(5, -1), axis=1) + 1e-20
    offset, turned, *shift = (fit.with_floor(FLOOR * sizes[0] / size) for fit, size in zip(fits, sizes, strict=True))
    return Displacement(offset, turned, tuple(shift))
