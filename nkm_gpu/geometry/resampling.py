"""Beams made from other beams: fewer views, a part of the detector, larger cells, or other numbers."""

from __future__ import annotations

from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import frozen_array
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, VectorBeam, unmistakable_radians
from nkm_gpu.values import Floats

BeamType = TypeVar("BeamType", bound=Beam)


# NumPy is slow to reduce an axis as short as this.
FEW_NEIGHBOURS = 8


def changed(beam: BeamType, **changes: Any) -> BeamType:
    """A beam with some of its constructor's arguments replaced."""
    arguments = vars(beam) | changes
    if not arguments.get("table_feed"):
        return type(beam)(
            **arguments | ({"angles": unmistakable_radians(changes["angles"])} if "angles" in changes else {})
        )
    # Some of a helix's views may lie as far apart as degrees would.
    helix = type(beam)(**arguments | {"angles": [0.0]})
    helix._set(angles=frozen_array("angles", arguments["angles"], 1))
    return helix


def moved(beam: BeamType, shift: Floats) -> BeamType:
    """With its sources and detectors moved by (x, y, z) in cm."""
    if isinstance(beam, CircularBeam):
        return cast(BeamType, changed(beam, origin=beam.origin + shift))
    frames = beam.frames()
    frames[:, 1] += shift
    frames[:, 0] += shift * beam.divergent
    return with_frames(beam, frames)


def with_offset(beam: BeamType, columns: float) -> BeamType:
    """With the detector shifted by so many columns."""
    return with_cells(beam, None, np.arange(beam.columns, dtype=np.float64) + columns)


def rolled(beam: BeamType, angle: float) -> BeamType:
    """With the detector turned from its columns toward its rows."""
    if not angle:
        return beam
    if isinstance(beam, ConeBeam):
        return cast(BeamType, changed(beam, roll=beam.roll + angle))
    frames, (height, width) = beam.frames(), beam.cell_size
    cosine, sine = np.cos(angle), np.sin(angle)
    frames[:, 2:4] = np.array([[cosine, sine * width / height], [-sine * height / width, cosine]]) @ frames[:, 2:4]
    return with_frames(beam, frames)


def with_frames(beam: BeamType, frames: Floats, **changes: Any) -> BeamType:
    """For a VectorBeam."""
    vectors = frames[:, :3, :2] if beam.rows is None else frames[:, :4]
    return changed(beam, vectors=vectors.reshape(beam.views, -1), **changes)


def some_views(beam: BeamType, views: slice | NDArray[np.intp]) -> BeamType:
    name = "vectors" if isinstance(beam, VectorBeam) else "angles"
    return changed(beam, **{name: getattr(beam, name)[views]})


def with_cells(beam: BeamType, rows: Floats | None, columns: Floats) -> BeamType:
    """The beam whose cells are centered at these evenly spaced indices of the present ones, which need not be whole."""

    def placing(indices: Floats, count: int) -> tuple[float, float]:
        """The new middle from the old one, and the new pitch, in old cells."""
        return float(indices.mean() - (count - 1) / 2), float(indices[1] - indices[0]) if indices.size > 1 else 1.0

    shift, step = placing(columns, beam.columns)
    row_shift, row_step = (0.0, 1.0) if rows is None or beam.rows is None else placing(rows, beam.rows)
    row_count = beam.rows if rows is None or beam.rows is None else rows.size
    if isinstance(beam, VectorBeam):
        frames = beam.frames()
        frames[:, 1] += shift * frames[:, 2] + row_shift * frames[:, 3]
        frames[:, 2:4] *= [[step], [row_step]]
        return cast(BeamType, with_frames(beam, frames, columns=columns.size, rows=row_count))
    assert isinstance(beam, CircularBeam)
    changes = {"columns": columns.size, "pitch": beam.pitch * step, "offset": beam.offset + shift * beam.pitch}
    if isinstance(beam, ConeBeam):
        changes["row_offset"] = beam.row_offset + row_shift * beam.row_pitch
        changes |= {"rows": row_count or 1, "row_pitch": beam.row_pitch * row_step}
    return cast(BeamType, changed(beam, **changes))


def some_rows(beam: BeamType, rows: slice) -> BeamType:
    """A 2D beam serves any rows of a stack as it is."""
    if beam.rows is None:
        return beam
    return with_cells(beam, np.arange(beam.rows, dtype=float)[rows], np.arange(beam.columns, dtype=float))


def some_columns(beam: BeamType, columns: slice) -> BeamType:
    return with_cells(beam, None, np.arange(beam.columns, dtype=float)[columns])


def binned(array: NDArray[Any], factor: int, axis: int) -> NDArray[Any]:
    """Means of `factor` neighbours along an axis. What is left over at the end is dropped."""
    if factor == 1:
        return array
    moved = np.moveaxis(array, axis, -1)
    count = moved.shape[-1] // factor
    if factor > FEW_NEIGHBOURS or array.dtype.kind != "f" or array.itemsize < 4:
        return np.moveaxis(
            moved[..., : count * factor].reshape(*moved.shape[:-1], count, factor).mean(axis=-1), -1, axis
        )
    total = sum(moved[..., first : count * factor : factor] for first in range(factor))
    return np.moveaxis(np.divide(total, factor), -1, axis)


def binned_beam(beam: BeamType, row_factor: int, column_factor: int) -> BeamType:
    rows = None if beam.rows is None else binned(np.arange(beam.rows, dtype=float), row_factor, 0)
    return with_cells(beam, rows, binned(np.arange(beam.columns, dtype=float), column_factor, 0))
