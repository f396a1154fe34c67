"""Filtered back-projection with the ramp filter: parallel, fan and circular cone beams (FDK), full or short scans."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.common import MostMaterials
from nkm_gpu.backends.kernels.measurement import BackprojectPoints
from nkm_gpu.backends.kernels.projection import BackprojectFiltered, BeamKind
from nkm_gpu.backends.protocol import Backend, copy_into, pieces, whole_vectors
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import changed, with_cells
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.nearest_circle import nearest_circle, on_circle
from nkm_gpu.projection.upright import UprightDetector, is_rolled
from nkm_gpu.projection.views import ViewSet, footprint_obstacle, slab_lengths
from nkm_gpu.values import Floats

# A gap between views of more than this many typical steps is a missing arc.
MISSING_ARC = 3.5
# In cells.
FINEST_VOXEL = 0.7
# In columns. Samples of a narrower Gaussian have too little variance.
NARROWEST_BELL = 0.55
# The transforms take ten times their input, so they go in so many pieces, of at least so many cells.
FILTER_PIECES, LEAST_FILTERED = 64, 2**16


def angular_coverage(angles: Floats, period: float) -> tuple[Floats, Floats, float]:
    """The arc that each view stands for, its angle from the start of the scanned arc, and that arc's length."""
    wrapped = np.mod(angles, period)
    order = np.argsort(wrapped, kind="stable")
    gaps = np.diff(wrapped[order], append=wrapped[order[0]] + period)
    widest = int(gaps.argmax())
    others = np.delete(gaps, widest)
    typical = float(np.sum(others**2) / others.sum()) if others.sum() > 0 else 0.0
    missing = 0.0
    if gaps[widest] > MISSING_ARC * typical:
        missing, gaps[widest] = gaps[widest] - typical, typical
    arcs = np.empty(angles.size)
    arcs[order] = (gaps + np.roll(gaps, 1)) / 2
    start = wrapped[order[(widest + 1) % angles.size]]
    return arcs, np.mod(wrapped - start, period) + typical / 2, period - missing


def fbp_obstacle(beam: Beam) -> str | None:
    """Why FBP cannot take this beam, if it cannot."""
    if not isinstance(beam, CircularBeam):
        return "FBP needs a ParallelBeam, FanBeam or ConeBeam, not vectors."
    if isinstance(beam, ConeBeam) and beam.table_feed:
        return "FBP cannot take a helix."
    if isinstance(beam, ConeBeam) and beam.curved and beam.roll:
        return "FBP cannot take a curved detector that is rolled."
    arcs, _, scanned = angular_coverage(beam.angles, 2 * math.pi if beam.divergent else math.pi)
    needed = math.pi + (2 * np.abs(beam.fan_angles()).max() if isinstance(beam, FanBeam) else 0)
    if scanned < needed - 2 * np.median(arcs):
        return f"FBP needs {math.degrees(needed):.0f} degrees of views, and this scan has {math.degrees(scanned):.0f}."
    return None


def view_weights(beam: Beam) -> Floats:
    """(views, columns): each ray's arc, shared with the opposite ray. Short fan scans get Parker's weights."""
    if obstacle := fbp_obstacle(beam):
        raise InputError(f"{obstacle} Use inversion='kaczmarz'.")
    assert isinstance(beam, CircularBeam)
    arcs, along, scanned = angular_coverage(beam.angles, 2 * math.pi if beam.divergent else math.pi)
    fan = beam.fan_angles() if isinstance(beam, FanBeam) else np.zeros(beam.columns)
    turn_arcs, _, turned = angular_coverage(beam.angles, 2 * math.pi)
    if turned == 2 * math.pi:
        return turn_arcs[:, None] * _opposite_shares(beam.positions(), beam.pitch)
    if not beam.divergent:
        return np.outer(arcs, np.ones(beam.columns))
    spare, along = (scanned - math.pi) / 2, along[:, None]
    rising = along / np.maximum(2 * (spare + fan), 1e-12)
    falling = (scanned - along) / np.maximum(2 * (spare - fan), 1e-12)
    return arcs[:, None] * np.sin(math.pi / 2 * np.clip(np.minimum(rising, falling), 0, 1)) ** 2


def _opposite_shares(positions: Floats, pitch: float) -> Floats:
    """In a full turn each line is seen twice, except by the part of a shifted detector that has no mirror image."""
    short, long = sorted([-positions[0], positions[-1]])
    if long - short < 8 * pitch or short <= 0:
        return np.full(positions.size, 0.5)
    toward_long = positions * np.sign(positions[0] + positions[-1])
    # Level in the middle, where equal shares give the least noise, and smooth toward the ends.
    ramp = min(short, long - short)
    rise = np.clip((np.abs(toward_long) - (short - ramp)) / ramp, 0, 1)
    return 0.5 + 0.5 * np.sign(toward_long) * np.sin(math.pi / 2 * rise) ** 2


def _row_heights(beam: CircularBeam, rows: int) -> Floats:
    if not isinstance(beam, ConeBeam):
        return np.zeros(rows)
    return (np.arange(rows) - (rows - 1) / 2) * beam.row_pitch + beam.row_offset


def _cell_weights(beam: CircularBeam, rows: int) -> Floats:
    """(rows, columns): the cosine weights of FDK, over the pitch."""
    if not isinstance(beam, FanBeam):
        return np.full((rows, beam.columns), 1 / beam.pitch)
    distance = beam.source_to_detector
    in_plane = distance if beam.curved else np.hypot(distance, beam.positions())
    cosines = np.cos(beam.fan_angles()) * in_plane / np.hypot(in_plane, _row_heights(beam, rows)[:, None])
    return cosines * beam.source_to_axis / distance / beam.pitch


def _ramp_taps(beam: CircularBeam, lags: NDArray[np.int64]) -> Floats:
    """The band-limited ramp of Ramachandran and Lakshminarayanan, at lags in columns."""
    spacing = lags.astype(float)
    if isinstance(beam, FanBeam) and beam.curved:
        radius = beam.source_to_detector / beam.pitch
        spacing = np.sin(np.clip(lags / radius, -3, 3)) * radius
    return np.where(lags == 0, 0.25, -(lags % 2) / np.maximum((math.pi * spacing) ** 2, 1e-30))


def _blurred_taps(beam: CircularBeam, lags: NDArray[np.int64], blur: float) -> Floats:
    """`blur` is a Gaussian's standard deviation, in columns."""
    if not blur:
        return _ramp_taps(beam, lags)
    if blur < NARROWEST_BELL:
        shifts, bell = np.arange(-1, 2), np.array([blur**2 / 2, 1 - blur**2, blur**2 / 2])
    else:
        shifts = np.arange(-math.ceil(3 * blur), math.ceil(3 * blur) + 1)
        bell = np.exp(-0.5 * (shifts / blur) ** 2)
    return (_ramp_taps(beam, lags[:, None] + shifts) * bell).sum(axis=1) / bell.sum()


def _takes_footprints(beam: Beam, grid: Grid, images: int, *, rough: bool = False) -> bool:
    """They take each cell as flat, which would show in voxels much smaller than the cells."""
    if not isinstance(beam, ConeBeam) or images > MostMaterials.ANY_MATERIALS:
        return False
    row_spacing = beam.row_pitch * beam.source_to_axis / beam.source_to_detector
    is_coarse = min(grid.pixel_size / beam.ray_spacing, grid.slice_thickness / row_spacing) > FINEST_VOXEL
    return (is_coarse or rough) and not footprint_obstacle(beam, grid)


def _missing_blur(beam: Beam, grid: Grid) -> float:
    """In cm. A small voxel's footprint lets more noise through than linear interpolation does; with this blur, which
    was fitted on white noise, they are within a few percent.
    """
    return math.sqrt(max(0, beam.ray_spacing**2 - 0.75 * grid.pixel_size**2) / 5)


class Filtered:
    """Weighted and ramp-filtered sinograms, (images, views, rows, columns). `blurs` are in cm, one for each image.

    Filtered lines reach as far on both sides of the axis, which a shifted detector needs. `values` has a zero before
    each line, and `beam` is the widened one.
    """

    def __init__(
        self, backend: Backend, real: DTypeLike, sinograms: Array, beam: Beam, blurs: Sequence[float] | None = None
    ) -> None:
        from scipy.fft import next_fast_len

        weights = view_weights(beam)
        assert isinstance(beam, CircularBeam)
        images, views, rows, columns = sinograms.shape
        margin = min(columns, math.ceil(2 * abs(beam.offset) / beam.pitch))
        before, padded = margin if beam.offset > 0 else 0, whole_vectors(columns + margin + 3)
        self._backend, self._real = backend, real
        self.field_radius, self.values = beam.field_radius, backend.zeros((images, views, rows, padded), real)
        self._origin = beam.origin
        self.beam = with_cells(changed(beam, origin=(0, 0, 0)), None, np.arange(columns + margin, dtype=float) - before)
        kept = columns + margin
        size = next_fast_len(columns + kept - 1, real=True)
        # In the order of a circular convolution, in which the negative lags come last.
        lags = np.roll(np.arange(kept - size, kept), kept - size) - before
        of_views, of_cells = backend.upload(weights[:, None], real), backend.upload(_cell_weights(beam, rows), real)

        def filter_views(index: int, response: Array, part: slice) -> None:
            for first, end in pieces(part.start, part.stop, max(views / FILTER_PIECES, LEAST_FILTERED / rows / padded)):
                lines = sinograms[index, first:end] * of_views[first:end] * of_cells
                self.values[index, first:end, :, 1 : 1 + kept] = backend.convolved(lines, response, size)[..., :kept]

        for index in range(images):
            taps = _blurred_taps(beam, lags, blurs[index] / beam.ray_spacing if blurs else 0)
            response = backend.upload(np.fft.rfft(taps), np.result_type(real, np.complex64))
            backend.share(functools.partial(filter_views, index, response), self.values[index])

    def backprojected(self, grid: Grid, *, rough: bool = False, within: FootprintSpace | None = None) -> Array:
        """(images, rows or depth, y, x), which may be a strided view. A 2D beam's rows are independent slices.

        A `rough` image may show the steps between cells. What is not occupied `within` a space may be left at zero.
        """
        beam, center = self.beam, np.subtract(grid.center, self._origin).tolist()
        grid = Grid(grid.shape, grid.pixel_size, slice_thickness=grid.slice_thickness, center=center)
        if rough and not beam.rows and not footprint_obstacle(beam, grid):
            return self._in_planes(self._within_field(grid, within))
        if isinstance(beam, ConeBeam) and _takes_footprints(beam, grid, len(self.values), rough=rough):
            return self._by_footprints(beam, self._within_field(grid, within))
        return self._by_interpolation(grid)

    def _geometry(self) -> dict[str, Any]:
        """For the kernels that interpolate, with lengths in columns."""
        beam, fan = self.beam, self.beam if isinstance(self.beam, FanBeam) else None
        return {
            "beam": BeamKind.PARALLEL if fan is None else BeamKind.CURVED if fan.curved else BeamKind.FLAT,
            "padded": self.values.shape[-1],
            "source_to_axis": fan.source_to_axis / beam.pitch if fan else 0.0,
            "source_to_detector": fan.source_to_detector / beam.pitch if fan else 0.0,
            "column_zero": 1 - beam.positions()[0] / beam.pitch,
            "directions": self._backend.upload(
                np.stack([np.cos(beam.angles), np.sin(beam.angles)], axis=1), self._real
            ),
        }

    def at_points(self, points: NDArray[np.complex128]) -> Array:
        """(points, rows) of the first image of a 2D beam, at x + iy in cm from its origin."""
        backend, real, (_, views, rows, padded) = self._backend, self._real, self.values.shape
        filtered = backend.zeros((views, padded, rows), real)
        copy_into(backend, filtered, self.values[0].swapaxes(1, 2))
        places = backend.upload(np.stack([points.real, points.imag], axis=1) / self.beam.pitch, real)
        arrays: dict[str, Any] = {
            "points": places,
            "filtered": filtered,
            "values": backend.zeros((points.size, rows), real),
        }
        backend.bind(
            BackprojectPoints(views=1, rows=points.size, columns=rows, angles=views, **arrays, **self._geometry()), real
        )()
        return cast(Array, arrays["values"])

    def _within_field(self, grid: Grid, outer: FootprintSpace | None) -> FootprintSpace:
        count, (x, y, _) = 1 if self.beam.rows else self.values.shape[2], grid.coordinates()
        space = FootprintSpace(self._backend, self._real, grid, len(self.values), count)
        in_field = x**2 <= self.field_radius**2 - y[:, None] ** 2
        space = space.occupying(
            in_field[None], (np.zeros(count * grid.extent[2], int), np.arange(y.size), np.arange(x.size))
        )
        return space.within(outer) if outer else space

    def _by_footprints(self, beam: ConeBeam, space: FootprintSpace) -> Array:
        backend, grid, (x, y, z) = self._backend, space.grid, space.grid.coordinates()
        # The first and last rows are repeated as far as any voxel within the field reaches.
        radius = min(self.field_radius, math.hypot(np.abs(x).max(), np.abs(y).max()))
        ends = np.array([z[0] - grid.slice_thickness, z[-1] + grid.slice_thickness])[:, None]
        reached = ends * beam.source_to_detector / (beam.source_to_axis + np.array([-radius, radius]))
        places = (reached - beam.row_positions()[0]) / beam.row_pitch
        below, above = max(0, math.ceil(-places.min())), max(0, math.ceil(places.max() - beam.rows + 1))
        taller = with_cells(
            beam, np.arange(-below, beam.rows + above, dtype=float), np.arange(beam.columns, dtype=float)
        )

        view_set = ViewSet(space, [taller])
        # The adjoint weighs a cell by the volume of the voxel over the area of the cell, and by its ray's length in a
        # slab over its whole length. That ratio is the same for all rows.
        across = np.zeros(beam.columns) if beam.curved else beam.positions()
        scale = beam.pitch * beam.row_pitch * beam.source_to_detector / (grid.pixel_size**2 * grid.slice_thickness)
        ratios = slab_lengths(taller, grid) / np.hypot(beam.source_to_detector, across)
        weights, packed = backend.upload(scale * ratios[..., None, None], self._real), view_set.zeros(space.materials)

        def pack(views: slice) -> None:
            lines = packed[views, ..., : taller.rows]
            lines[..., below : below + beam.rows] = self.values[:, views, :, 1 : 1 + beam.columns].transpose(1, 3, 0, 2)
            lines[..., :below] = lines[..., below : below + 1]
            lines[..., below + beam.rows :] = lines[..., below + beam.rows - 1 : below + beam.rows]
            lines *= weights[views]

        backend.share(pack, packed)
        return space.as_images(view_set.backproject_scaled(packed))

    def _in_planes(self, space: FootprintSpace) -> Array:
        beam = self.beam
        view_set, weights = ViewSet(space, [beam]), np.full(beam.columns, beam.pitch / space.grid.pixel_size**2)
        if isinstance(beam, FanBeam) and not beam.curved:
            weights *= np.cos(beam.fan_angles())
        values = self.values[..., 1 : 1 + beam.columns] * self._backend.upload(weights, self._real)
        return space.as_images(view_set.backproject(view_set.pack([values]), magnified=beam.divergent))

    def _by_interpolation(self, grid: Grid) -> Array:
        backend, real, beam = self._backend, self._real, self.beam
        images, views, rows, _ = self.values.shape
        x, y, z = (values / beam.pitch for values in grid.coordinates())
        depth, pitch = z.size if beam.rows else rows, whole_vectors(x.size)
        row_pitch = beam.row_pitch if isinstance(beam, ConeBeam) else beam.pitch
        image = backend.zeros((images, depth, y.size, pitch), real)
        backprojection = BackprojectFiltered(
            cone=beam.rows is not None,
            images=images,
            views=views,
            rows=rows,
            depth=depth,
            height=y.size,
            pitch=pitch,
            left=x[0],
            top=y[0],
            bottom=z[0],
            pixel=grid.pixel_size / beam.pitch,
            thickness=grid.slice_thickness / beam.pitch,
            field_radius=self.field_radius / beam.pitch,
            row_zero=-_row_heights(beam, rows)[0] / row_pitch,
            row_scale=beam.pitch / row_pitch,
            filtered=self.values,
            image=image,
            **self._geometry(),
        )
        backend.bind(backprojection, real)()
        return image[..., : x.size]


def filtered_backprojection(backend: Backend, real: DTypeLike, sinograms: Array, beam: Beam, grid: Grid) -> Array:
    """(images, views, rows, columns) to (images, rows or depth, y, x). A 2D beam's rows are independent slices."""
    if circle := nearest_circle(beam):
        sinograms, beam = backend.upload(on_circle(backend.download(sinograms), beam, circle), real), circle
    if isinstance(beam, ConeBeam) and is_rolled(beam):
        detector = UprightDetector(beam)
        sinograms, beam = backend.upload(detector.from_rolled(backend.download(sinograms)), real), detector.beam
    blurs = [_missing_blur(beam, grid)] * len(sinograms) if _takes_footprints(beam, grid, len(sinograms)) else None
    strided = Filtered(backend, real, sinograms, beam, blurs).backprojected(grid)
    images = backend.zeros(strided.shape, real)
    copy_into(backend, images, strided, axis=2)
    return images
