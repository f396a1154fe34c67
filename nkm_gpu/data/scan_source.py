"""A scan that is read a window at a time, so that the same code serves memory and files of any size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import on_its_device
from nkm_gpu.data.scan import Channel, Scan, altered
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.resampling import some_columns, some_rows, some_views

# Rays that are read at a time, where a scan need not be in memory whole.
BLOCK_RAYS = 2**23


class Window(NamedTuple):
    """A part of a channel. Views may be listed, in ascending order. None stands for all rows."""

    views: slice | NDArray[np.intp]
    rows: slice | None = None


def _cut(channel: Channel, axis: int, part: slice | NDArray[np.intp], **changes: Any) -> Channel:
    """Along an axis of the sinogram, counted from its end."""

    def some(values: Any) -> Any:
        if values is None or values.ndim < -axis or values.shape[axis] == 1 < channel.sinogram.shape[axis]:
            return values
        with on_its_device(values):
            return values[..., part, *[slice(None)] * (-1 - axis)]

    arrays = {name: some(getattr(channel, name)) for name in ("sinogram", "photons", "removed_scatter")}
    return altered(channel, **arrays, **changes)


def channel_part(channel: Channel, window: Window, columns: slice = slice(None)) -> Channel:
    """The rows are a stack's slices, or a 3D beam's detector rows. A whole channel is returned as it is."""
    (views, rows), shape = window, channel.sinogram.shape
    if rows and len(range(shape[1])[rows]) < shape[1]:
        channel = _cut(channel, -2, rows, geometry=some_rows(channel.geometry, rows))
    if len(range(shape[-1])[columns]) < shape[-1]:
        spectrum = channel.spectrum._of_columns(columns)
        channel = _cut(channel, -1, columns, geometry=some_columns(channel.geometry, columns), spectrum=spectrum)
    if np.arange(shape[0])[views].size < shape[0]:
        channel = _cut(channel, -len(shape), views, geometry=some_views(channel.geometry, views))
    return channel


class ScanSource(Protocol):
    @property
    def beams(self) -> Sequence[Beam]: ...

    @property
    def slices(self) -> int | None: ...

    def read_windows(self, windows: Sequence[Window]) -> Scan: ...


@dataclass(frozen=True)
class InMemory:
    scan: Scan

    @property
    def beams(self) -> list[Beam]:
        return [channel.geometry for channel in self.scan.channels]

    @property
    def slices(self) -> int | None:
        return self.scan.slices

    def read_windows(self, windows: Sequence[Window]) -> Scan:
        channels = tuple(map(channel_part, self.scan.channels, windows))
        return self.scan if channels == self.scan.channels else replace(self.scan, channels=channels)


def everything(source: ScanSource) -> list[Window]:
    return [Window(slice(None))] * len(source.beams)


def frames_shape(source: ScanSource, channel: int) -> tuple[int, int, int]:
    beam = source.beams[channel]
    return beam.views, beam.rows or source.slices or 1, beam.columns


def ray_count(source: ScanSource) -> int:
    return sum(math.prod(beam.shape) for beam in source.beams) * (source.slices or 1)


def share_rays(beams: Sequence[Beam]) -> bool:
    return all(map(beams[0].same_rays, beams[1:]))


def first_with_same_rays(beams: Sequence[Beam]) -> list[int]:
    """For each beam."""
    return [next(index for index, other in enumerate(beams) if beam.same_rays(other)) for beam in beams]


def view_blocks(source: ScanSource) -> list[list[Window]]:
    """Short runs of whole views that together are the scan."""
    views = [beam.views for beam in source.beams]
    count = min(math.ceil(ray_count(source) / BLOCK_RAYS), *views)
    return [[Window(slice(k * n // count, (k + 1) * n // count)) for n in views] for k in range(count)]


def row_blocks(source: ScanSource) -> list[list[Window]]:
    """Runs of rows, with all their views, that together are the scan. Each may cost a pass over a file."""
    rows = [beam.rows or source.slices or 0 for beam in source.beams]
    count = min(math.ceil(ray_count(source) / (8 * BLOCK_RAYS)), *rows)
    blocks = [[Window(slice(None), slice(k * n // count, (k + 1) * n // count)) for n in rows] for k in range(count)]
    return blocks or [everything(source)]
