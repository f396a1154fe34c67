"""From a scanner's own description of its views to the simplest beam that has the same rays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, ConeBeam, VectorBeam, unmistakable_radians
from nkm_gpu.values import Floats

# Rays are the same if they meet the detector within this share of a cell.
SAME_PLACE = 0.02


def turned(vectors: Floats, angles: Floats) -> Floats:
    """(views, n, 3): n vectors turned anticlockwise about z by each angle."""
    cosine, sine = np.cos(angles)[:, None], np.sin(angles)[:, None]
    x, y, z = vectors.T
    return np.stack(np.broadcast_arrays(cosine * x - sine * y, sine * x + cosine * y, z), axis=-1)


def _cone_beam(frames: Floats, rows: int, columns: int, curved: bool) -> ConeBeam | None:
    source, center, column, row = frames.swapaxes(0, 1)
    angles = np.unwrap(np.arctan2(source[:, 0], -source[:, 1]))
    source, center, column, row = turned(frames[0], -angles[:1])[0]
    pitch, row_pitch = float(np.linalg.norm(column)), float(np.linalg.norm(row))
    if not 0 < -source[1] <= center[1] - source[1]:
        return None
    arguments = unmistakable_radians(angles), columns, pitch, -source[1], center[1] - source[1], center @ column / pitch
    options: dict[str, Any] = {
        "rows": rows,
        "row_pitch": row_pitch,
        "row_offset": center @ row / row_pitch,
        "roll": round(math.atan2(column[2], column[0]), 12),
    }
    flat = ConeBeam(*arguments, **options)
    own = flat.frames()[:, :4]
    own[:, 1] += flat.offset * own[:, 2]
    own[:, 2] *= pitch
    errors = np.linalg.norm(own - frames, axis=-1) @ [1, 1, columns / 2, rows / 2]
    return ConeBeam(*arguments, curved, **options) if errors.max() < SAME_PLACE * min(pitch, row_pitch) else None


def simplest_beam(
    frames: Floats, rows: int, columns: int, *, divergent: bool = True, curved: bool = False
) -> tuple[Beam, tuple[bool, bool]]:
    """A beam, and whether the stored rows and columns must be flipped to fit it.

    `frames` is (views, 4, 3): the source or the rays' direction, the detector's center, and its column and row vectors.
    """
    frames = frames.copy()
    origin, center, column, row = frames[0]
    ahead = center - origin if divergent else origin
    # Rows rise, and columns run to the right as the source sees them.
    flips = bool(row[2] < 0), bool(np.cross(column, ahead)[2] < 0)
    frames[:, 2:] *= np.where(flips[::-1], -1, 1)[:, None]
    beam = _cone_beam(frames, rows, columns, curved) if divergent else None
    if beam is None and curved:
        raise InputError("A curved detector must turn on a plain circle with its source.")
    return beam or VectorBeam(frames.reshape(-1, 12), columns, rows, divergent), flips
