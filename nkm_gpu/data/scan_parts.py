"""Scans made of some of another's rows or views."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.data.scan import Channel, Scan, photon_rows
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.resampling import some_rows, some_views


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
