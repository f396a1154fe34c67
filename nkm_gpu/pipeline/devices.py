"""Choosing the device that works on a scan, and getting the scan there."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

from numpy.typing import DTypeLike

from nkm_gpu.backends.arrays import cuda_index
from nkm_gpu.backends.memory import DoesNotFit
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.scan import Scan, altered
from nkm_gpu.data.settings import Settings

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Item = TypeVar("Item")
Loaded = TypeVar("Loaded")


def on_a_device(settings: Settings, work: Callable[[Backend], Answer], near: object = None) -> Answer:
    """Left to choose, the CPU gets what does not fit the GPU, and single rows, which could use only one warp."""
    may_choose = settings["device"] == "auto" and cuda_index(near) is None
    is_serial = settings["method"] == "one-step" and settings["strategy"] not in ("waves", "positive")
    backend = open_backend("cpu" if may_choose and is_serial else settings["device"], settings["threads"], near=near)
    try:
        with backend:
            return work(backend)
    except DoesNotFit as error:
        if backend.name == "cpu" or not may_choose:
            raise
        log.warning("Using the CPU, since the GPU has too little memory. %s", str(error))
    with open_backend("cpu", settings["threads"]) as backend:
        return work(backend)


def off_other_gpus(backend: Backend, scan: Scan, real: DTypeLike) -> Scan:
    """With each sinogram on the host or on the back end's own device."""
    elsewhere = [
        (index := cuda_index(c.sinogram)) is not None and f"cuda:{index}" != backend.name for c in scan.channels
    ]
    if not any(elsewhere):
        return scan
    channels = (
        altered(c, sinogram=backend.upload(c.sinogram, real)) if moves else c
        for c, moves in zip(scan.channels, elsewhere, strict=True)
    )
    return replace(scan, channels=tuple(channels))


def loaded_in_turn(
    device: str, threads: int | None, load: Callable[[Backend, Item], Loaded], items: Sequence[Item]
) -> Iterator[Loaded]:
    """For a GPU another thread loads each item, on a stream of its own, while the caller works on the one before."""

    def on_device(item: Item) -> Loaded:
        with open_backend(device, threads) as backend:
            return load(backend, item)

    if device == "cpu" or len(items) == 1:
        yield from map(on_device, items)
        return
    with ThreadPoolExecutor(1) as loader:
        coming = []
        for item in items:
            coming.append(loader.submit(on_device, item))
            if len(coming) == 2:
                yield coming.pop(0).result()
        if coming:
            yield coming.pop().result()
