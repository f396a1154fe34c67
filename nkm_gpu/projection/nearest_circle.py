"""A turning orbit whose flat detector is not square to it, as when the axis is off center, as a plain cone beam."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.geometry.beams import Beam, ConeBeam, VectorBeam, unmistakable_radians
from nkm_gpu.geometry.coverage import sight
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.geometry.vectors import SAME_PLACE, turned

# As a cosine: how near the columns must be to square with the orbit, and the rows to its axis.
NEARLY_SQUARE = 0.98


def nearest_circle(beam: Beam) -> ConeBeam | None:
    """With the same sources and nearly the same detector, if the vectors are those of one rigid turn about z."""
    if not isinstance(beam, VectorBeam) or not beam.rows or not beam.divergent:
        return None
    frames, (height, width) = beam.frames()[:, :4], beam.cell_size
    angles = np.unwrap(np.arctan2(frames[:, 0, 0], -frames[:, 0, 1]))
    at_rest = turned(frames[0], -angles[:1])[0]
    errors = np.linalg.norm(turned(at_rest, angles) - frames, axis=-1) @ [1, 1, beam.columns / 2, beam.rows / 2]
    source, center, column, row = at_rest
    is_square = min(column[0] / width, row[2] / height) > NEARLY_SQUARE
    if errors.max() > SAME_PLACE * min(height, width) or not is_square or not source[1] < 0 <= center[1]:
        return None
    distances = -source[1], center[1] - source[1]
    level: dict[str, Any] = {"row_offset": center[2] - source[2], "origin": (0, 0, source[2])}
    return ConeBeam(
        unmistakable_radians(angles),
        beam.columns,
        width,
        *distances,
        center[0],
        rows=beam.rows,
        row_pitch=height,
        **level,
    )


def on_circle(frames: NDArray[Any], beam: Beam, circle: ConeBeam) -> NDArray[Any]:
    """(..., rows, columns), interpolated from the beam's detector to the circle's."""
    from scipy.ndimage import map_coordinates

    _, center, column, row, _ = circle.frames()[0]
    rows = np.arange(circle.rows) - (circle.rows - 1) / 2
    cells = center + circle.positions()[:, None] * column + rows[:, None, None] * row
    seen = sight(some_views(beam, slice(1)), cells.reshape(-1, 3))
    places = [seen.up[0] * circle.rows - 0.5, seen.across[0] * circle.columns - 0.5]
    resampled = [
        map_coordinates(frame, places, order=1, mode="nearest") for frame in frames.reshape(-1, *frames.shape[-2:])
    ]
    return np.reshape(resampled, frames.shape)
