"""Scans of any size that cost nothing to make, and what a call takes of the mock's memory."""

import gc
import tracemalloc

import numpy as np

import nkm_gpu as nkm
from nkm_gpu.backends import cuda
from nkm_gpu.cli.parity import bell_spectra
from tests.shapes import turn


def sized_scan(kind, columns, views, *, matched=False, slices=16):
    """A "slice", "stack" or "cone" scan of a ball. All its views are one array."""
    channels = []
    for index, spectrum in enumerate(bell_spectra()):
        sizes = turn(views, start=0 if matched else index / 2), columns, 46 / columns, 54, 95
        beam = nkm.ConeBeam(*sizes, rows=columns) if kind == "cone" else nkm.FanBeam(*sizes)
        squares = beam.positions() ** 2 + (beam.row_positions()[:, None] ** 2 if kind == "cone" else 0)
        view = np.float32(np.sqrt(np.maximum(1 - squares / 18**2, 0)) * (4.6 - index))
        shape = (views, slices, columns) if kind == "stack" else beam.shape
        channels.append(nkm.Channel(np.broadcast_to(view, shape), spectrum, beam, 1e5))
    return nkm.Scan(channels)


def sized_grid(kind, size):
    return nkm.Grid((size,) * (3 if kind == "cone" else 2), 25.6 / size)


def without_kernels(machine):
    """From here on the devices only allocate."""
    assert cuda.probe(0) is None
    gc.collect()
    machine.kernels = "nothing"


def device_peak(machine, call):
    memory = machine.memories[0]
    idle = memory.peak = memory.used
    call()
    return memory.peak - idle


def peaks(machine, call):
    """On the host and on the device."""
    tracemalloc.start()
    try:
        on_device = device_peak(machine, call)
        return tracemalloc.get_traced_memory()[1], on_device
    finally:
        tracemalloc.stop()
