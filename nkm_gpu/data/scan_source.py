"""A scan that is read a window at a time, so that the same code serves memory and files of any size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from nkm_gpu.data.scan import Channel, Scan, photon_rows
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.resampling import some_rows, some_views

# Rays that are read at a time, where a scan need not be in memory whole.
BLOCK_RAYS = 2**23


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
        return scan_windows(self.scan, windows)


@dataclass(frozen=True)
class ByWholeViews:
    """A source after a change that mixes a detector's rows, such as removing scatter. `beams` are the changed ones."""

    source: ScanSource
    change: Callable[[Scan, slice | None], Scan]
    """It is told which slices of a stack it gets."""
    beams: Sequence[Beam]

    @property
    def slices(self) -> int | None:
        return self.source.slices

    def read_windows(self, windows: Sequence[Window]) -> Scan:
        if not self.beams[0].rows:
            return self.change(self.source.read_windows(windows), windows[0].rows)
        rows = [Window(slice(None), window.rows) for window in windows]
        blocks = [
            copied(scan_windows(self.change(self.source.read_windows(block), None), rows))
            for block in view_blocks(self.source, [window.views for window in windows])
        ]
        beams = [
            some_rows(some_views(beam, views), rows or slice(None))
            for beam, (views, rows) in zip(self.beams, windows, strict=True)
        ]
        return joined_views(blocks, beams)


def everything(source: ScanSource) -> list[Window]:
    return [Window(slice(None))] * len(source.beams)


def ray_count(source: ScanSource) -> int:
    return sum(math.prod(beam.shape) for beam in source.beams) * (source.slices or 1)


def view_blocks(source: ScanSource, views: Sequence[slice] | None = None) -> list[list[Window]]:
    """Short runs of whole views that together are these views of each channel, or all."""
    ranges = [range(beam.views)[views[index] if views else slice(None)] for index, beam in enumerate(source.beams)]
    rays = ray_count(source) * sum(map(len, ranges)) / sum(beam.views for beam in source.beams)
    count = min(math.ceil(rays / BLOCK_RAYS), *map(len, ranges))
    blocks = [[each[k * len(each) // count : (k + 1) * len(each) // count] for each in ranges] for k in range(count)]
    return [[Window(slice(run.start, run.stop, run.step)) for run in block] for block in blocks]


def row_blocks(source: ScanSource) -> list[list[Window]]:
    """Runs of rows, with all their views, that together are the scan. Each may cost a pass over a file."""
    rows = [beam.rows or source.slices or 0 for beam in source.beams]
    count = min(math.ceil(ray_count(source) / (8 * BLOCK_RAYS)), *rows)
    blocks = [[Window(slice(None), slice(k * n // count, (k + 1) * n // count)) for n in rows] for k in range(count)]
    return blocks or [everything(source)]


class Window(NamedTuple):
    """A part of a channel. None stands for all rows."""

    views: slice
    rows: slice | None = None


def channel_rows(channel: Channel, rows: slice) -> Channel:
    """Some slices of a stack, or some detector rows of a 3D beam."""
    return replace(
        channel,
        sinogram=channel.sinogram[:, rows],
        geometry=some_rows(channel.geometry, rows),
        photons=photon_rows(channel.photons, rows),
        removed_scatter=photon_rows(channel.removed_scatter, rows),
    )


def channel_views(channel: Channel, views: slice) -> Channel:
    def some(per_ray: Any) -> Any:
        varies = per_ray is not None and per_ray.ndim == channel.sinogram.ndim and len(per_ray) > 1
        return per_ray[views] if varies else per_ray

    return replace(
        channel,
        sinogram=channel.sinogram[views],
        geometry=some_views(channel.geometry, views),
        photons=some(channel.photons),
        removed_scatter=some(channel.removed_scatter),
    )


def scan_windows(scan: Scan, windows: Sequence[Window]) -> Scan:
    def cut(channel: Channel, window: Window) -> Channel:
        if len(channel.sinogram[window.views]) < len(channel.sinogram):
            channel = channel_views(channel, window.views)
        if window.rows and channel.sinogram[:, window.rows].shape != channel.sinogram.shape:
            channel = channel_rows(channel, window.rows)
        return channel

    channels = tuple(map(cut, scan.channels, windows))
    return scan if channels == scan.channels else replace(scan, channels=channels)


def copied(scan: Scan) -> Scan:
    """With arrays of its own, so that those that it was cut from can be freed."""

    def own(channel: Channel) -> Channel:
        scatter = channel.removed_scatter
        return replace(
            channel, sinogram=channel.sinogram.copy(), removed_scatter=None if scatter is None else scatter.copy()
        )

    return replace(scan, channels=tuple(map(own, scan.channels)))


def joined_views(blocks: Sequence[Scan], beams: Sequence[Beam]) -> Scan:
    """From runs of views on the host, and the beams of them all."""

    def joined(parts: Sequence[Channel], name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        if arrays[0] is None or arrays[0].ndim < parts[0].sinogram.ndim:
            return arrays[0]
        return np.concatenate(
            [np.broadcast_to(a, (len(part.sinogram), *a.shape[1:])) for a, part in zip(arrays, parts, strict=True)]
        )

    channels = [
        replace(
            parts[0],
            geometry=beam,
            **{name: joined(parts, name) for name in ("sinogram", "photons", "removed_scatter")},
        )
        for beam, *parts in zip(beams, *(block.channels for block in blocks), strict=True)
    ]
    return replace(blocks[0], channels=tuple(channels))
