"""Filtered back-projection with the ramp filter: parallel, fan and circular cone beams (FDK), full or short scans."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.protocol import Array, Backend
from nkm_gpu.backends.signatures import constant
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam
from nkm_gpu.geometry.grid import Grid

Floats = NDArray[np.float64]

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


def view_weights(beam: Beam) -> Floats:
    """(views, columns): each ray's arc, shared with the opposite ray. Short fan scans get Parker's weights."""
    if not isinstance(beam, CircularBeam):
        raise InputError("FBP needs a ParallelBeam, FanBeam or ConeBeam, not vectors. Use inversion='kaczmarz'.")
    arcs, along, scanned = _coverage(beam.angles, 2 * math.pi if beam.divergent else math.pi)
    fan = beam.fan_angles() if isinstance(beam, FanBeam) else np.zeros(beam.columns)
    needed = math.pi + 2 * np.abs(fan).max()
    if scanned < needed - 2 * np.median(arcs):
        raise InputError(
            f"FBP needs {math.degrees(needed):.0f} degrees of views, and this scan has {math.degrees(scanned):.0f}. "
            "Use inversion='kaczmarz'."
        )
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


def filtered_backprojection(backend: Backend, real: DTypeLike, sinograms: Array, beam: Beam, grid: Grid) -> Array:
    """(images, views, rows, columns) to (images, rows or depth, y, x). A 2D beam's rows are independent slices."""
    weights = view_weights(beam)
    assert isinstance(beam, CircularBeam)
    images, views, rows, columns = sinograms.shape
    block = constant("WIDEST")
    # Filtered lines reach as far on both sides of the axis, which a shifted detector needs.
    margin = min(columns, math.ceil(2 * abs(beam.offset) / beam.pitch))
    before = margin if beam.offset > 0 else 0
    padded, pitch = (-(-size // block) * block for size in (columns + margin + 3, grid.extent[0]))

    lags = np.arange(columns + padded) - columns - 1 - before
    spacing, cells = lags.astype(float), np.ones((rows, columns)) / beam.pitch
    placing: dict[str, float] = {
        "beam": constant("PARALLEL"),
        "source_to_axis": 0,
        "source_to_detector": 0,
        "row_zero": 0,
        "row_scale": 0,
    }
    if isinstance(beam, FanBeam):
        distance, heights = beam.source_to_detector, np.zeros((rows, 1))
        if isinstance(beam, ConeBeam):
            heights[:, 0] = (np.arange(rows) - (rows - 1) / 2) * beam.row_pitch + beam.row_offset
            placing |= {"row_zero": -heights[0, 0] / beam.row_pitch, "row_scale": beam.pitch / beam.row_pitch}
        in_plane = distance if beam.curved else np.hypot(distance, beam.positions())
        cells *= np.cos(beam.fan_angles()) * in_plane / np.hypot(in_plane, heights) * beam.source_to_axis / distance
        if beam.curved:
            spacing = np.sin(np.clip(lags * beam.pitch / distance, -3, 3)) * distance / beam.pitch
        placing |= {"beam": constant("CURVED" if beam.curved else "FLAT")}
        placing |= {"source_to_axis": beam.source_to_axis / beam.pitch, "source_to_detector": distance / beam.pitch}
    taps = np.where(lags == 0, 0.25, -(lags % 2) / np.maximum((math.pi * spacing) ** 2, 1e-30))

    filtered = backend.zeros((images, views, rows, padded), real)
    sizes = {"images": images, "views": views, "rows": rows, "padded": padded}
    tables = {"view_weights": weights, "cell_weights": cells, "taps": taps}
    uploaded = {name: backend.upload(table, real) for name, table in tables.items()}
    filtering = {"columns": columns, "kept": columns + margin, "sinogram": sinograms, "filtered": filtered}
    backend.bind("RampFilter", real, columns * padded, **sizes, **uploaded, **filtering)()

    x, y, z = (values / beam.pitch for values in grid.coordinates())
    depth = z.size if beam.rows else rows
    image = backend.zeros((images, depth, y.size, pitch), real)
    backend.bind(
        "Smear",
        real,
        10 * views * pitch,
        **sizes,
        **placing,
        cone=beam.rows is not None,
        depth=depth,
        height=y.size,
        pitch=pitch,
        left=x[0],
        top=y[0],
        bottom=z[0],
        pixel=grid.pixel_size / beam.pitch,
        thickness=grid.slice_thickness / beam.pitch,
        field=np.abs(beam.axis_distances()).max() / beam.pitch,
        column_zero=1 + before - beam.positions()[0] / beam.pitch,
        directions=backend.upload(np.stack([np.cos(beam.angles), np.sin(beam.angles)], axis=1), real),
        filtered=filtered,
        image=image,
    )()
    return image[..., : x.size].copy()
