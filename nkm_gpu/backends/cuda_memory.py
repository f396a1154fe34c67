"""Allocating on the current CUDA device, and copying to it, without leaving memory in CuPy's pools."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.arrays import cuda_index, on_its_device
from nkm_gpu.backends.cupy_import import load_cupy
from nkm_gpu.backends.protocol import pieces

UNPOOLED_BYTES = 2**21
# A host array that must be converted or gathered first goes in pieces of this size.
UPLOAD_BYTES = 2**24


def free_device_bytes() -> int:
    cupy = load_cupy()
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def empty_pools() -> None:
    """Other libraries in the process cannot use what CuPy's pools keep."""
    with warnings.catch_warnings():
        # CuPy calls its cache of FFT plans experimental.
        warnings.simplefilter("ignore", FutureWarning)
        load_cupy().fft.config.clear_plan_cache()
    load_cupy().get_default_memory_pool().free_all_blocks()
    load_cupy().get_default_pinned_memory_pool().free_all_blocks()


def large_arrays_unpooled() -> AbstractContextManager[object]:
    """The pool would keep each stage's arrays beside the next one's, and a small array cut from one holds it all.

    An allocator or a limit that the user has set is left to do its work.
    """
    cupy = load_cupy()
    pool = cupy.get_default_memory_pool()
    if cupy.cuda.get_allocator() != pool.malloc or pool.get_limit():
        return contextlib.nullcontext()

    def allocate(size: int) -> Any:
        if size >= UNPOOLED_BYTES:
            # If there is no room, the pool gives up what it keeps, and then says so.
            with contextlib.suppress(cupy.cuda.runtime.CUDARuntimeError):
                return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
        return pool.malloc(size)

    return cupy.cuda.using_allocator(allocate)


def from_host(array: NDArray[Any], dtype: DTypeLike) -> Any:
    """By `set`, since `asarray` would first pin a copy of the whole."""
    target = load_cupy().empty(array.shape, dtype)
    _fill(target, array)
    return target


def _fill(target: Any, array: NDArray[Any]) -> None:
    if target.nbytes <= UPLOAD_BYTES or (array.flags.c_contiguous and array.dtype == target.dtype):
        with np.errstate(over="ignore"):
            target.set(np.require(array, target.dtype, "C"))
        return
    for first, end in pieces(0, len(array), len(array) * UPLOAD_BYTES / target.nbytes):
        part = first if end == first + 1 else slice(first, end)
        _fill(target[part], array[part])


def from_device(array: Any, dtype: DTypeLike) -> Any:
    cupy = load_cupy()
    if cuda_index(array) == cupy.cuda.runtime.getDevice():
        return cupy.asarray(array, dtype=dtype, order="C")
    # Neither device's stream waits for the other's by itself.
    with on_its_device(array):
        source = cupy.asarray(array, dtype=dtype, order="C")
        cupy.cuda.get_current_stream().synchronize()
    target, stream = cupy.empty(source.shape, dtype), cupy.cuda.get_current_stream()
    target.data.copy_from_device_async(source.data, source.nbytes, stream)
    stream.synchronize()
    return target


def pipelined(
    solve: Callable[..., Sequence[Any]],
    inputs: Sequence[NDArray[Any]],
    size: int,
    real: DTypeLike,
    streams: Sequence[Any],
) -> list[NDArray[Any]]:
    """Applies `solve` to `size` rays at a time, on the streams in turn, so that copies and kernels overlap."""
    import cupyx

    cupy, rays = load_cupy(), inputs[0].shape[-1]
    in_flight: list[tuple[Any, slice, list[Any], list[Any]]] = []
    outputs: list[NDArray[Any]] = []

    def finish() -> None:
        stream, part, results, _ = in_flight.pop(0)
        stream.synchronize()
        if not outputs:
            outputs.extend(np.empty((*result.shape[:-1], rays), result.dtype) for result in results)
        for output, result in zip(outputs, results, strict=True):
            output[..., part] = result

    for number, (begin, end) in enumerate(pieces(0, rays, size)):
        with streams[number % len(streams)] as stream:
            staged = [cupyx.empty_pinned((*array.shape[:-1], end - begin), dtype=real) for array in inputs]
            sent = [cupy.empty(buffer.shape, dtype=real) for buffer in staged]
            for array, buffer, target in zip(inputs, staged, sent, strict=True):
                buffer[...] = array[..., begin:end]
                target.set(buffer, stream=stream)
            solved = solve(*sent)
            results = [cupyx.empty_pinned(array.shape, dtype=array.dtype) for array in solved]
            for array, result in zip(solved, results, strict=True):
                array.get(stream=stream, out=result, blocking=False)
        in_flight.append((stream, slice(begin, end), results, [staged, sent, solved]))
        if len(in_flight) == len(streams):
            finish()
    while in_flight:
        finish()
    return outputs
