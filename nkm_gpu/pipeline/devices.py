"""Getting scans to the device that works on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

from numpy.typing import DTypeLike

from nkm_gpu.backends.arrays import cuda_index
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.scan import Channel, Scan

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")


def _uploaded(backend: Backend, channel: Channel, real: DTypeLike) -> Channel:
    return replace(channel, sinogram=backend.upload(channel.sinogram, real))


def off_other_gpus(backend: Backend, scan: Scan, real: DTypeLike) -> Scan:
    """With each sinogram on the host or on the back end's own device."""
    elsewhere = [
        (index := cuda_index(c.sinogram)) is not None and f"cuda:{index}" != backend.name for c in scan.channels
    ]
    if not any(elsewhere):
        return scan
    channels = (_uploaded(backend, c, real) if moves else c for c, moves in zip(scan.channels, elsewhere, strict=True))
    return replace(scan, channels=tuple(channels))


def staged(scan: Scan, device: str, real: DTypeLike) -> Scan:
    """Uploaded on the calling thread's own stream, and so beside another thread's kernels."""
    if cuda_index(scan.channels[0].sinogram) is not None:
        return scan
    with open_backend(device) as backend:
        return replace(scan, channels=tuple(_uploaded(backend, channel, real) for channel in scan.channels))


def one_ahead(load: Callable[[Item], Loaded], items: Iterable[Item]) -> Iterator[Loaded]:
    """Like `map`, but another thread loads each item while the caller works on the one before it."""
    with ThreadPoolExecutor(1) as loader:
        coming = []
        for item in items:
            coming.append(loader.submit(load, item))
            if len(coming) == 2:
                yield coming.pop(0).result()
        if coming:
            yield coming.pop().result()
