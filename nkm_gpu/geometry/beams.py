"""Where the rays go. The conventions are ASTRA's; docs/conventions.md draws them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.errors import InputError, check_flag, frozen_array, length, number, whole
from nkm_gpu.values import Floats, Value

# Angles that span more than four turns of radians, but no more than about two of degrees, are taken for a mistake.
LIKE_DEGREES = (8 * math.pi, 740.0)
# A helix makes any number of turns, so there it is the step from view to view that tells: this is 21 views a turn.
LIKE_A_DEGREE = 0.3
# Rays that are steeper than this on average, as a sine, do not circle the z axis.
STEEPEST_ORBIT = 0.87


def unmistakable_radians(angles: Floats) -> Floats:
    """Angles known to be radians, wrapped to one turn if their span would have them taken for degrees."""
    return np.mod(angles, 2 * math.pi) if LIKE_DEGREES[0] < np.ptp(angles) < LIKE_DEGREES[1] else angles


def stated_radians(angles: Floats) -> Floats:
    """Angles whose unit was stated. Those that span 180 or 360 are left to be refused, as mislabelled degrees."""
    steps = np.diff(angles.ravel())
    spans = np.ptp(angles) + np.array([0, np.abs(steps).mean()]) if steps.size else np.zeros(2)
    return angles if np.isclose(spans[:, None], [180, 360], rtol=1e-3).any() else unmistakable_radians(angles)


class Beam(Value, ABC):
    """The rays of one channel. A beam with `rows` is 3D; a 2D beam also serves every slice of a stack."""

    columns: int
    rows: int | None = None
    divergent: bool = False

    @abstractmethod
    def frames(self) -> Floats:
        """(views, 5, 3): the source or the rays' direction, the detector's center, and its column, row and sag
        vectors.
        """

    @property
    @abstractmethod
    def views(self) -> int: ...

    def column_places(self) -> Floats:
        """(columns, 2): each column's multiples of the column and sag vectors."""
        return np.stack([np.arange(self.columns) - (self.columns - 1) / 2, np.zeros(self.columns)], axis=1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.views, self.columns) if self.rows is None else (self.views, self.rows, self.columns)

    def axis_distances(self) -> Floats:
        """(views, 2): the signed distances in the plane from the axis to each view's first and last ray."""
        frames, places = self.frames()[:, None, :, :2], self.column_places()[[0, -1]]
        points = frames[..., 1, :] + places[:, :1] * frames[..., 2, :] + places[:, 1:] * frames[..., 4, :]
        along = points - frames[..., 0, :] if self.divergent else frames[..., 0, :]
        speed = np.maximum(np.linalg.norm(along, axis=-1), 1e-300)
        return (points[..., 0] * along[..., 1] - points[..., 1] * along[..., 0]) / speed

    @property
    def cell_size(self) -> tuple[float, float]:
        """A detector cell's height and width in cm. The height is 0 for a 2D beam."""
        column, row = np.linalg.norm(self.frames()[:, 2:4], axis=-1).mean(axis=0)
        return float(row), float(column)

    @property
    def turns_about_z(self) -> bool:
        """If not, as in tomosynthesis from above, the origin stands in for the axis."""
        return True

    @property
    def magnification(self) -> float:
        """Of what lies at the origin."""
        source, center = self.frames()[:, :2].swapaxes(0, 1)
        lengths = np.linalg.norm([center - source, source], axis=-1).mean(axis=1)
        return float(lengths[0] / max(lengths[1], 1e-300)) if self.divergent else 1.0

    @property
    def ray_spacing(self) -> float:
        """The mean distance between neighbouring columns' rays, where they pass the axis."""
        return float(np.abs(np.diff(self.axis_distances())).mean() / max(self.columns - 1, 1))

    @property
    def field_radius(self) -> float:
        """How far from the axis the outermost rays pass."""
        return float(np.abs(self.axis_distances()).max())

    def same_rays(self, other: Beam) -> bool:
        """True to within the rounding of float32 angles and lengths."""
        if other is self or (self.shape, self.divergent) != (other.shape, other.divergent):
            return other is self
        pairs = [(self.frames(), other.frames()), (self.column_places(), other.column_places())]
        return all(np.abs(a - b).max() <= 1e-6 * np.abs(a).max() for a, b in pairs)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class CircularBeam(Beam):
    """A beam that turns about the z axis."""

    angles: Floats
    columns: int
    pitch: float
    offset: float
    origin: tuple[float, float, float] = field(default=(0.0, 0.0, 0.0), kw_only=True)

    def __init__(
        self, angles: ArrayLike, columns: int, pitch: float, offset: float = 0.0, *, origin: ArrayLike = (0, 0, 0)
    ) -> None:
        if (place := frozen_array("origin", origin, 1)).size != 3:
            raise InputError(f"origin must be (x, y, z) in cm, not {origin!r}.")
        angles = frozen_array("angles", angles, 1)
        if LIKE_DEGREES[0] < np.ptp(angles) < LIKE_DEGREES[1]:
            raise InputError(
                f"The angles run from {angles.min():g} to {angles.max():g}, which looks like degrees, but radians are "
                "expected. Convert them (numpy.radians, or units 'deg' in a file); if they are radians, wrap them to "
                "one turn."
            )
        self._set(
            angles=angles,
            columns=whole("columns", columns),
            pitch=length("pitch", pitch),
            offset=number("offset", offset),
            origin=tuple(place.tolist()),
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.views} views, {self.columns} columns of {self.pitch:g} cm)"

    @property
    def views(self) -> int:
        return self.angles.size

    @property
    def is_plain_circle(self) -> bool:
        """One about the z axis, at z = 0."""
        return not any(self.origin) and not getattr(self, "table_feed", 0)

    def frames(self) -> Floats:
        frames = self._about_its_origin()
        frames[:, 1] += self.origin
        frames[:, 0] += np.multiply(self.origin, self.divergent)
        return frames

    def _about_its_origin(self) -> Floats:
        frames = np.zeros((self.views, 5, 3))
        frames[:, 0, 0], frames[:, 0, 1] = np.sin(self.angles), -np.cos(self.angles)
        frames[:, 2, 0], frames[:, 2, 1] = np.cos(self.angles), np.sin(self.angles)
        return frames

    def axis_distances(self) -> Floats:
        return np.tile(-self.positions()[[0, -1]], (self.views, 1))

    @property
    def cell_size(self) -> tuple[float, float]:
        return super().cell_size[0], self.pitch

    def positions(self) -> Floats:
        """Each column's place on the detector, in cm."""
        return (np.arange(self.columns) - (self.columns - 1) / 2) * self.pitch + self.offset

    def column_places(self) -> Floats:
        return np.stack([self.positions(), np.zeros(self.columns)], axis=1)


class ParallelBeam(CircularBeam):
    """Parallel rays.

    Parameters
    ----------
    angles
        Of the views, in radians.
    columns, pitch
        The number of detector columns, and their spacing in cm.
    offset
        Shifts the detector along its columns, in cm.
    origin
        Moves the whole orbit to this (x, y, z) in cm. `align` sets it for a channel whose object had moved.

    Examples
    --------
    >>> nkm.ParallelBeam(np.radians(np.arange(180)), 256, 0.1).shape
    (180, 256)
    """


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FanBeam(CircularBeam):
    """Rays from a point source.

    Parameters
    ----------
    angles, columns, pitch, offset, origin
        As in `ParallelBeam`, measured on the detector.
    source_to_axis, source_to_detector
        In cm.
    curved
        Whether the detector is an arc about the source. `pitch` and `offset` are then arc lengths.

    Examples
    --------
    >>> round(nkm.FanBeam(np.radians(np.arange(360)), 512, 0.1, 50, 100).field_radius, 1)
    12.4
    """

    source_to_axis: float
    source_to_detector: float
    curved: bool
    divergent = True

    def __init__(
        self,
        angles: ArrayLike,
        columns: int,
        pitch: float,
        source_to_axis: float,
        source_to_detector: float,
        offset: float = 0.0,
        curved: bool = False,
        *,
        origin: ArrayLike = (0, 0, 0),
    ) -> None:
        super().__init__(angles, columns, pitch, offset, origin=origin)
        self._set(
            source_to_axis=length("source_to_axis", source_to_axis),
            source_to_detector=length("source_to_detector", source_to_detector),
            curved=check_flag("curved", curved),
        )
        if self.source_to_detector < self.source_to_axis:
            raise InputError(
                f"source_to_detector ({source_to_detector:g} cm) is less than source_to_axis ({source_to_axis:g} cm). "
                "Measure both from the source, and check that they are not swapped."
            )
        if (
            self.curved
            and (self.columns - 1) / 2 * self.pitch + abs(self.offset) >= self.source_to_detector * math.pi / 2
        ):
            raise InputError("The curved detector wraps 90 degrees or more round the source. Give its pitch in cm.")

    def fan_angles(self) -> Floats:
        relative = self.positions() / self.source_to_detector
        return relative if self.curved else np.arctan(relative)

    def _about_its_origin(self) -> Floats:
        frames = super()._about_its_origin()
        frames[:, 4] = frames[:, 0]
        frames[:, 1] = (self.source_to_axis - self.source_to_detector) * frames[:, 0]
        frames[:, 0] *= self.source_to_axis
        return frames

    def axis_distances(self) -> Floats:
        return np.tile(self.source_to_axis * np.sin(self.fan_angles()[[0, -1]]), (self.views, 1))

    def column_places(self) -> Floats:
        if not self.curved:
            return super().column_places()
        return self.source_to_detector * np.stack([np.sin(self.fan_angles()), 1 - np.cos(self.fan_angles())], axis=1)


def _require_helical(angles: Floats) -> None:
    steps = np.diff(angles)
    if np.ptp(angles) > LIKE_DEGREES[0] and np.median(np.abs(steps)) > LIKE_A_DEGREE:
        raise InputError(
            f"The helix turns by {np.median(np.abs(steps)):g} from view to view, which looks like degrees, but radians "
            "are expected. Convert them (numpy.radians)."
        )
    if steps.size > 2 and (steps * np.sign(np.median(steps)) < -math.pi).any():
        raise InputError(
            "The angles of this helix start again after each turn, so its turns would lie on top of one another. Let "
            "them count on (numpy.unwrap)."
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ConeBeam(FanBeam):
    """A circular or helical cone beam: a `FanBeam` with rows along +z.

    Parameters
    ----------
    rows, row_pitch, row_offset
        The number of rows, their spacing in cm (as `pitch` unless given), and their middle's height in cm.
    roll
        Turns the detector about the central ray, in radians from its columns toward +z. The offsets turn with it.
    table_feed
        For a helix, the cm that the source and detector rise in each turn: they stand at z = table_feed angle / 2 pi.
        The angles then count on through all turns.

    Examples
    --------
    >>> nkm.ConeBeam(np.radians(np.arange(360)), 512, 0.02, 20, 60, rows=400).shape
    (360, 400, 512)
    """

    rows: int
    row_pitch: float
    row_offset: float
    roll: float
    table_feed: float = 0.0

    def __init__(
        self,
        angles: ArrayLike,
        columns: int,
        pitch: float,
        source_to_axis: float,
        source_to_detector: float,
        offset: float = 0.0,
        curved: bool = False,
        *,
        rows: int,
        row_pitch: float | None = None,
        row_offset: float = 0.0,
        roll: float = 0.0,
        table_feed: float = 0.0,
        origin: ArrayLike = (0, 0, 0),
    ) -> None:
        feed, radians = number("table_feed", table_feed), frozen_array("angles", angles, 1)
        if feed:
            _require_helical(radians)
        distances = source_to_axis, source_to_detector
        super().__init__([0] if feed else radians, columns, pitch, *distances, offset, curved, origin=origin)
        self._set(
            angles=radians,
            table_feed=feed,
            rows=whole("rows", rows),
            row_pitch=length("row_pitch", pitch if row_pitch is None else row_pitch),
            row_offset=number("row_offset", row_offset),
            roll=number("roll", roll),
        )

    def _about_its_origin(self) -> Floats:
        frames = super()._about_its_origin()
        level, upright = frames[:, 2].copy(), np.array([0.0, 0.0, 1.0])
        along_rows = math.cos(self.roll) * upright - math.sin(self.roll) * level
        frames[:, 1] += self.row_offset * along_rows
        frames[:, 2] = math.cos(self.roll) * level + math.sin(self.roll) * upright
        frames[:, 3] = self.row_pitch * along_rows
        frames[:, :2, 2] += self.table_feed * self.angles[:, None] / (2 * math.pi)
        return frames

    def axis_distances(self) -> Floats:
        return Beam.axis_distances(self) if self.roll else super().axis_distances()

    def row_positions(self) -> Floats:
        """Each row's place on the detector, in cm."""
        return (np.arange(self.rows) - (self.rows - 1) / 2) * self.row_pitch + self.row_offset


@dataclass(frozen=True, eq=False, init=False, repr=False)
class VectorBeam(Beam):
    """ASTRA's vector geometries: six numbers a view in 2D, and twelve with `rows`. Made by `from_astra`."""

    vectors: Floats
    columns: int
    rows: int | None
    divergent: bool

    def __init__(self, vectors: ArrayLike, columns: int, rows: int | None, divergent: bool) -> None:
        vectors = frozen_array("A geometry's vectors", vectors, 2)
        if vectors.shape[1] != (width := 6 if rows is None else 12):
            raise InputError(f"This geometry needs {width} numbers for each view, not {vectors.shape[1]}.")
        rows = None if rows is None else whole("rows", rows)
        self._set(vectors=vectors, columns=whole("columns", columns), rows=rows, divergent=bool(divergent))
        origin, center, column, row, _ = self.frames().swapaxes(0, 1)
        normal = np.cross(column, row if rows else [0, 0, 1])
        flat = np.abs(((center - origin if divergent else origin) * normal).sum(axis=1)) < 1e-30
        if flat.any():
            raise InputError(
                f"In view {flat.argmax()} a vector is zero, or the rays run along the detector. Correct it."
            )

    def __repr__(self) -> str:
        return f"VectorBeam({'divergent' if self.divergent else 'parallel'}, shape {self.shape})"

    @property
    def views(self) -> int:
        return len(self.vectors)

    @property
    def turns_about_z(self) -> bool:
        origin, center = self.frames()[:, :2].swapaxes(0, 1)
        rays = center - origin if self.divergent else origin
        return bool(np.mean(np.abs(rays[:, 2]) / np.linalg.norm(rays, axis=1)) < STEEPEST_ORBIT)

    def axis_distances(self) -> Floats:
        if self.turns_about_z:
            return super().axis_distances()
        return np.tile(
            np.array([-0.5, 0.5]) * (self.columns - 1) * self.cell_size[1] / self.magnification, (self.views, 1)
        )

    def frames(self) -> Floats:
        frames = np.zeros((self.views, 5, 3))
        count, size = (3, 2) if self.rows is None else (4, 3)
        frames[:, :count, :size] = self.vectors.reshape(-1, count, size)
        return frames


def as_beam(geometry: object) -> Beam:
    if not isinstance(geometry, Beam):
        raise InputError(
            f"A geometry must be a ParallelBeam, FanBeam or ConeBeam, not {type(geometry).__name__}. "
            "Pass ASTRA's through from_astra."
        )
    return geometry


def circular_beam(
    kind: str,
    angles: ArrayLike,
    columns: int,
    pitch: float,
    *,
    offset: float,
    source_to_axis: float | None,
    source_to_detector: float | None,
    curved: bool,
    rows: int | None,
    row_pitch: float | None,
    table_feed: float = 0.0,
) -> CircularBeam:
    """A "parallel", "fan" or "cone" beam. The rows of the first two are a stack's slices, and no part of the beam."""
    if table_feed and kind != "cone":
        raise InputError(f"A {kind} beam has no table_feed. Make the geometry 'cone'.")
    angles = angles if table_feed else stated_radians(frozen_array("angles", angles, 1))
    if kind == "parallel":
        if source_to_axis or source_to_detector or curved:
            raise InputError("A parallel beam has no source distances or curvature. Make the geometry 'fan' or 'cone'.")
        return ParallelBeam(angles, columns, pitch, offset)
    if source_to_axis is None or source_to_detector is None:
        raise InputError(f"A {kind} beam needs source_to_axis and source_to_detector.")
    if kind == "fan":
        return FanBeam(angles, columns, pitch, source_to_axis, source_to_detector, offset, curved)
    if rows is None:
        raise InputError("A cone beam needs detector rows.")
    return ConeBeam(
        angles,
        columns,
        pitch,
        source_to_axis,
        source_to_detector,
        offset,
        curved,
        rows=rows,
        row_pitch=row_pitch,
        table_feed=table_feed,
    )
