"""The directions from which points are seen, for any beam.

A point can be reconstructed if every plane through it holds a measured ray (Orlov's and Tuy's condition). So coverage
is the angle between each plane and its nearest ray, and the planes are given by their normals.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.geometry.beams import Beam
from nkm_gpu.values import Floats

PLANE_NORMALS, VOLUME_NORMALS = 90, 200


class Sight(NamedTuple):
    """Of points, as (views, points, ...)."""

    directions: Floats
    across: Floats
    """From 0 to 1 on the detector's columns, and likewise `up` its rows."""
    up: Floats

    @property
    def is_seen(self) -> NDArray[np.bool_]:
        return (np.abs(self.across - 0.5) < 0.5) & (np.abs(self.up - 0.5) < 0.5)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def sight(beam: Beam, points: Floats) -> Sight:
    """`points` are (count, 3). A curved detector is taken for the chord between its ends."""
    origin, center, column, row, sag = beam.frames().swapaxes(0, 1)
    first, last = (center + along * column + back * sag for along, back in beam.column_places()[[0, -1]])
    half_cell = _unit(column) * beam.cell_size[1] / 2
    first, last = first - half_cell, last + half_cell
    height = row * beam.rows if beam.rows else np.broadcast_to([0.0, 0.0, 1.0], row.shape)
    ahead, start = (first - origin, origin) if beam.divergent else (origin, first)
    offsets = points - start[:, None]
    depth, across, up = (np.linalg.pinv(np.stack([ahead, last - first, height], -1)) @ offsets.swapaxes(1, 2)).swapaxes(
        0, 1
    )
    if not beam.divergent:
        return Sight(np.broadcast_to(_unit(origin)[:, None], offsets.shape), across, up + 0.5)
    depth = np.maximum(depth, 1e-12)
    return Sight(_unit(offsets), across / depth, up / depth + 0.5)


def normals(beam: Beam) -> Floats:
    """Evenly spread over a half circle, or by the golden angle over a half sphere."""
    if not beam.rows:
        angles = (np.arange(PLANE_NORMALS) + 0.5) * math.pi / PLANE_NORMALS
        return np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    z = (np.arange(VOLUME_NORMALS) + 0.5) / VOLUME_NORMALS
    angles = np.arange(VOLUME_NORMALS) * math.pi * (3 - math.sqrt(5))
    return np.stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z], axis=1)


def view_step(directions: Floats) -> float:
    """The usual angle between neighbouring views, from one point's (views, 3) directions."""
    moves = np.diff(directions, axis=0)
    if len(moves) < 2:
        return 0.0
    step = float(np.median(np.linalg.norm(moves, axis=1)))
    if np.median(np.linalg.norm(np.diff(moves, axis=0), axis=1)) <= step:
        return step
    # The views are not in the order of their path.
    distances = np.sort(np.linalg.norm(directions[:, None] - directions, axis=-1), axis=1)
    return float(np.percentile(distances[:, 2], 75))


def gaps(seen: Sight, planes: Floats, *, within_detector: bool = True) -> Floats:
    """(points, planes) in radians: how much further each plane is from its nearest ray than the views' spacing
    explains.
    """
    found, is_seen = np.full((seen.across.shape[1], len(planes)), math.pi / 2), seen.is_seen | (not within_detector)
    for index in np.flatnonzero(is_seen.any(axis=0)):
        nearest = np.abs(seen.directions[is_seen[:, index], index] @ planes.T).min(axis=0)
        found[index] = np.arcsin(np.minimum(nearest, 1))
    return found - 0.75 * view_step(seen.directions[:, 0])
