"""Where the object can be, from its shadows alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.scan import Channel, as_frames
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import is_helical, turns_about_z
from nkm_gpu.inspection.air import Air
from nkm_gpu.inspection.sampling import ROW_GROUPS, as_shadows
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

# A truncated object is taken to reach no further than this many times the field's radius.
FURTHEST = 2.5


def outer_edges(beam: Beam) -> list[int]:
    """The detector's ends that border the field of view. A shifted detector's inner end lies within the object."""
    reaches = np.abs(beam.axis_distances()).mean(axis=0)
    return [end for end, reach in zip((0, -1), reaches, strict=True) if reach >= 0.8 * reaches.max()]


def plane_rays(beam: Beam, places: Floats) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """(views, places): a point and the unit direction, as x + iy, of the rays at these column indices."""
    origin, center, column, _, sag = (beam.frames()[:, :, :2] @ [1, 1j]).T[..., None]
    along, sags = beam.column_places().T
    step = along[-1] - along[-2] if beam.columns > 1 else 1.0
    indices = np.arange(beam.columns)
    along = np.interp(places, indices, along) + step * (places - np.clip(places, 0, indices[-1]))
    points = center + along * column + np.interp(places, indices, sags) * sag
    directions = points - origin if beam.divergent else origin + 0 * points
    return points, directions / np.maximum(np.abs(directions), 1e-300)


@dataclass(frozen=True)
class OutlineEllipse:
    """`numbers` are its center's x and y, its two half axes, and the first one's angle."""

    numbers: Floats

    def chords(self, points: NDArray[np.complex128], directions: NDArray[np.complex128]) -> Floats:
        x, y, first, second, angle = self.numbers
        p, q = ((vector * np.exp(-1j * angle)) for vector in (points - complex(x, y), directions))
        p, q = p.real / first + 1j * p.imag / second, q.real / first + 1j * q.imag / second
        return 2 * np.sqrt(np.maximum(1 - ((p * q.conj()).imag / np.abs(q)) ** 2, 0)) / np.abs(q)

    def corners(self, count: int) -> NDArray[np.complex128]:
        x, y, first, second, angle = self.numbers
        turn = np.linspace(0, 2 * math.pi, count, endpoint=False)
        return complex(x, y) + (first * np.cos(turn) + 1j * second * np.sin(turn)) * np.exp(1j * angle)


def _fitted_ellipse(beam: Beam, lengths: Floats) -> OutlineEllipse:
    """The uniform ellipse whose chords are most like these line integrals, (views, columns)."""
    from scipy.optimize import least_squares

    columns = np.unique(np.linspace(0, beam.columns - 1, 48).round())
    rays, radius = plane_rays(beam, columns), beam.field_radius
    lengths = lengths[:, columns.astype(int)]
    lengths = lengths / max(np.percentile(lengths, 90), 1e-12)

    def misfit(numbers: Floats) -> Floats:
        chords = OutlineEllipse(numbers[:5] * [radius, radius, radius, radius, 1]).chords(*rays)
        return (numbers[5] * chords / radius - lengths).ravel()

    bounds = [-1, -1, 0.2, 0.2, -np.inf, 0], [1, 1, FURTHEST, FURTHEST, np.inf, np.inf]
    numbers = np.array([0, 0, 1.25, 1.1, 0.3, 0.45])
    # Inserts count less and less.
    for scale in (0.1, 0.01):
        numbers = least_squares(misfit, numbers, bounds=bounds, loss="cauchy", f_scale=scale, max_nfev=30).x
    return OutlineEllipse(numbers[:5] * [radius, radius, radius, radius, 1])


def _clipped(polygon: NDArray[Any], point: complex, inward: complex) -> NDArray[np.complex128]:
    """The part of a convex polygon on one side of a line."""
    depth = ((polygon - point) * inward.conjugate()).real
    if depth.min() >= 0 or depth.max() <= 0:
        return polygon
    following = np.arange(1, polygon.size + 1) % polygon.size
    crosses = depth * depth[following] < 0
    crossings = polygon + (polygon[following] - polygon) * depth / np.where(crosses, depth - depth[following], 1)
    return np.stack([polygon, crossings], axis=1)[np.stack([depth >= 0, crosses], axis=1)]


class Shadows:
    """What a channel's sampled views show of the object, by column and by row."""

    def __init__(self, sample: Channel, beam: Beam) -> None:
        """`sample` has some views of the beam, on the host."""
        self.beam, self.sampled_beam, measured = beam, sample.geometry, as_frames(sample.sinogram)

        def in_groups(frames: Floats) -> Floats:
            return np.stack(
                [group.mean(axis=1) for group in np.array_split(frames, min(ROW_GROUPS, frames.shape[1]), axis=1)],
                axis=1,
            )

        # A masked ray shows neither air nor matter, so it is taken to read as its neighbours do.
        frames = as_shadows(measured.astype(np.float32))
        lines = in_groups(frames)
        self.air, self.lines = Air.of(lines), lines.max(axis=1)
        self._clear_shadow = 2 * self.air.threshold - self.air.level
        # Two neighbours must agree, so that a dead cell casts no shadow.
        dark = self.lines > self.air.threshold
        pairs = dark[:, 1:] & dark[:, :-1]
        self.columns = np.pad(pairs, ((0, 0), (0, 1))) | np.pad(pairs, ((0, 0), (1, 0)))
        self.dark = frames > self.air.threshold
        self.rows = (frames > self._clear_shadow).mean(axis=(0, 2)) > 0.004

    @property
    def truncation(self) -> float:
        """What the field's outermost columns read in the worst views, as a share of the deepest readings."""
        edge = np.percentile(self.lines[:, outer_edges(self.beam)], 95)
        return (
            float((edge - self.air.level) / max(self.air.deepest - self.air.level, 1e-6))
            if edge > self._clear_shadow
            else 0.0
        )


class Outline:
    """A convex polygon round the object, as x + iy in cm. `ellipse` guesses at what the detector cut off."""

    def __init__(self, samples: Sequence[Channel], beams: Sequence[Beam], model: SpectralModel) -> None:
        self.shadows = list(map(Shadows, samples, beams))
        # The widest field, and of those the hardest spectrum.
        self.widest = max(
            range(len(beams)), key=lambda index: (round(beams[index].field_radius, 2), -self.shadows[index].air.deepest)
        )
        shadows = self.shadows[self.widest]
        beam = shadows.beam
        self.truncation = shadows.truncation if min(beam.columns, beam.views) >= 16 else 0.0
        self.ellipse: OutlineEllipse | None = None
        circle = np.exp(2j * math.pi * np.arange(48) / 48)
        self.corners: NDArray[Any] = beam.field_radius * circle
        if not turns_about_z(beams):
            # Such shadows do not bound the object in the plane, so the grid is left as it was asked for.
            self.truncation, self.is_empty = 0.0, True
            return
        if self.truncation:
            lengths = model.background_paths(self.widest, shadows.lines)
            self.ellipse = _fitted_ellipse(shadows.sampled_beam, lengths)
            self.corners = 1.08 * max(beam.field_radius, np.abs(self.ellipse.corners(48)).max()) * circle
        points, directions = plane_rays(shadows.sampled_beam, np.arange(beam.columns, dtype=float))
        # Each view of a helix sees another part of the object, so none can rule a place out alone.
        is_helix = is_helical(beam)
        distances = (points * directions.conjugate()).imag[shadows.columns]
        if is_helix and distances.size and not self.truncation:
            self.corners = min(np.abs(distances).max() + beam.ray_spacing, beam.field_radius) * circle
        for dark, point, direction in () if is_helix else zip(shadows.columns, points, directions, strict=True):
            for edge, step in ((dark.argmax(), -1), (beam.columns - 1 - dark[::-1].argmax(), 1)):
                if dark.any() and 0 <= (clear := edge + step) < beam.columns:
                    side = 1j * direction[clear]
                    inward = side * np.sign(((point[edge] - point[clear]) * side.conjugate()).real)
                    self.corners = _clipped(self.corners, complex(point[clear]), complex(inward))
        self.is_empty = not shadows.columns.any()

    @property
    def radius(self) -> float:
        return float(np.abs(self.corners).max())

    @property
    def leaves_a_field(self) -> bool:
        """Whether a narrower channel, as on a dual-source scanner, sees only a part of the object."""
        widest = self.shadows[self.widest].beam.field_radius
        return any(each.truncation and each.beam.field_radius < 0.95 * widest for each in self.shadows)
