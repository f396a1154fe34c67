"""Filtered back-projection with the ramp filter: parallel, fan and circular cone beams (FDK), full or short scans."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.projection import BackprojectFiltered, BeamKind, RampFilter
from nkm_gpu.backends.protocol import Backend, whole_vectors
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.values import Floats

# A gap between views of more than this many typical steps is a missing arc.
MISSING_ARC = 3.5


def _coverage(angles: Floats, period: float) -> tuple[Floats, Floats, float]:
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
    arcs, _, scanned = _coverage(beam.angles, 2 * math.pi if beam.divergent else math.pi)
    needed = math.pi + (2 * np.abs(beam.fan_angles()).max() if isinstance(beam, FanBeam) else 0)
    if scanned < needed - 2 * np.median(arcs):
        return f"FBP needs {math.degrees(needed):.0f} degrees of views, and this scan has {math.degrees(scanned):.0f}."
    return None


def view_weights(beam: Beam) -> Floats:
    """(views, columns): each ray's arc, shared with the opposite ray. Short fan scans get Parker's weights."""
    if obstacle := fbp_obstacle(beam):
        raise InputError(f"{obstacle} Use inversion='kaczmarz'.")
    assert isinstance(beam, CircularBeam)
    arcs, along, scanned = _coverage(beam.angles, 2 * math.pi if beam.divergent else math.pi)
    fan = beam.fan_angles() if isinstance(beam, FanBeam) else np.zeros(beam.columns)
    turn_arcs, _, turned = _coverage(beam.angles, 2 * math.pi)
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


def filtered_backprojection(backend: Backend, real: DTypeLike, sinograms: Array, beam: Beam, grid: Grid) -> Array:
    """(images, views, rows, columns) to (images, rows or depth, y, x). A 2D beam's rows are independent slices."""
    weights = view_weights(beam)
    assert isinstance(beam, CircularBeam)
    images, views, rows, columns = sinograms.shape
    # Filtered lines reach as far on both sides of the axis, which a shifted detector needs.
    margin = min(columns, math.ceil(2 * abs(beam.offset) / beam.pitch))
    before = margin if beam.offset > 0 else 0
    padded, pitch = whole_vectors(columns + margin + 3), whole_vectors(grid.extent[0])

    filtered = backend.zeros((images, views, rows, padded), real)
    ramp = RampFilter(
        images=images,
        views=views,
        rows=rows,
        columns=columns,
        kept=columns + margin,
        padded=padded,
        view_weights=backend.upload(weights, real),
        cell_weights=backend.upload(_cell_weights(beam, rows), real),
        taps=backend.upload(_ramp_taps(beam, np.arange(columns + padded) - columns - 1 - before), real),
        sinogram=sinograms,
        filtered=filtered,
    )
    backend.bind(ramp, real)()

    x, y, z = (values / beam.pitch for values in grid.coordinates())
    depth = z.size if beam.rows else rows
    fan = beam if isinstance(beam, FanBeam) else None
    row_pitch = beam.row_pitch if isinstance(beam, ConeBeam) else beam.pitch
    image = backend.zeros((images, depth, y.size, pitch), real)
    backprojection = BackprojectFiltered(
        beam=BeamKind.PARALLEL if fan is None else BeamKind.CURVED if fan.curved else BeamKind.FLAT,
        cone=beam.rows is not None,
        images=images,
        views=views,
        rows=rows,
        padded=padded,
        depth=depth,
        height=y.size,
        pitch=pitch,
        left=x[0],
        top=y[0],
        bottom=z[0],
        pixel=grid.pixel_size / beam.pitch,
        thickness=grid.slice_thickness / beam.pitch,
        field_radius=np.abs(beam.axis_distances()).max() / beam.pitch,
        source_to_axis=fan.source_to_axis / beam.pitch if fan else 0.0,
        source_to_detector=fan.source_to_detector / beam.pitch if fan else 0.0,
        column_zero=1 + before - beam.positions()[0] / beam.pitch,
        row_zero=-_row_heights(beam, rows)[0] / row_pitch,
        row_scale=beam.pitch / row_pitch,
        directions=backend.upload(np.stack([np.cos(beam.angles), np.sin(beam.angles)], axis=1), real),
        filtered=filtered,
        image=image,
    )
    backend.bind(backprojection, real)()
    return image[..., : x.size].copy()
