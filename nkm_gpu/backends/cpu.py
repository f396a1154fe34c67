"""The CPU back end: the compiled extension, with SIMD and threads."""

from __future__ import annotations

import functools
import logging
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

import nkm_gpu._native as _native
from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import MostMaterials
from nkm_gpu.backends.kernels.packing import PackedArguments
from nkm_gpu.backends.memory import free_host_bytes
from nkm_gpu.backends.protocol import Launch, Shape, pieces
from nkm_gpu.errors import InputError, one_of

log = logging.getLogger(__name__)

INSTRUCTION_SETS = ("avx512", "avx2", "generic")
# Operations for one thread in one native call: a few tenths of a second.
CALL_BUDGET = 2**31
# NumPy's work is cut into pieces of this size, whose temporaries stay in cache.
SHARED_BYTES = 2**20
CACHE_LINE = 64


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _instruction_set(forced: str) -> str:
    """The best one that the kernels were built for and this CPU has, unless another is forced."""
    compiled = _native.instruction_sets()
    usable = [name for name, vector_bytes in compiled.items() if vector_bytes]
    if not usable:
        raise InputError(
            f"The kernels were built for {', '.join(compiled)}, which this CPU lacks. Install nkm-gpu "
            "again on this machine, or use a wheel from `make wheel`, which runs on any."
        )
    if forced and one_of("NKM_GPU_SIMD", forced, INSTRUCTION_SETS) not in usable:
        log.warning(
            "NKM_GPU_SIMD asks for %s, but this installation can run only %s here. A wheel from `make wheel` has "
            "every instruction set.",
            forced,
            ", ".join(usable),
        )
    return forced if forced in usable else str(usable[0])


def _address(array: object) -> int:
    if not isinstance(array, np.ndarray) or not array.flags.aligned:
        raise TypeError(f"A CPU kernel takes aligned NumPy arrays, not {type(array).__name__}")
    return int(array.ctypes.data)


class CpuBackend:
    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self.cached_bytes: float = SHARED_BYTES * self.threads
        self.instruction_set = _instruction_set(os.environ.get("NKM_GPU_SIMD", ""))
        self._vector_bytes: int = _native.instruction_sets()[self.instruction_set]

    def __enter__(self) -> CpuBackend:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        return None

    def lanes(self, real: DTypeLike, materials: int, slices: int) -> int:
        width = self.vector_width(real)
        return width if slices > 1 and 2 * slices >= width and materials <= MostMaterials.TUNED_MATERIALS else 1

    def vector_width(self, real: DTypeLike) -> int:
        return self._vector_bytes // np.dtype(real).itemsize

    def free_bytes(self) -> int:
        return free_host_bytes()

    def release_spare(self) -> None:
        return None

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Array:
        size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
        memory = np.zeros(size + CACHE_LINE, np.uint8)
        start = -memory.ctypes.data % CACHE_LINE
        return memory[start : start + size].view(dtype).reshape(shape)

    def upload(self, array: Array, dtype: DTypeLike) -> Array:
        with np.errstate(over="ignore"):
            return np.require(to_host(array), dtype, ["C", "A", "E"])

    def download(self, array: Array) -> NDArray[Any]:
        return to_host(array)

    def share(self, work: Callable[[slice], object], array: Array, axis: int = 0) -> None:
        count = array.shape[axis]
        parts = [slice(*part) for part in pieces(0, count, count * SHARED_BYTES / max(array.nbytes, 1))]
        if self.threads == 1 or len(parts) < 4:
            for part in parts:
                work(part)
            return
        threads = min(self.threads, len(parts))
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda first: [work(part) for part in parts[first::threads]], range(threads)))

    def convolved(self, lines: Array, response: Array, size: int) -> Array:
        from scipy import fft

        spectra = fft.rfft(lines, size)
        spectra *= response
        return np.asarray(fft.irfft(spectra, size, overwrite_x=True))

    def bind(self, kernel: Kernel, real: DTypeLike) -> Launch:
        arguments = PackedArguments(kernel, real, _address)
        name, single = type(kernel).__name__, arguments.real == np.float32
        # A sequential kernel cannot count on every thread: its waves may be narrow, or taken in turn.
        size = CALL_BUDGET * (1 if kernel.sequential else self.threads) / max(kernel.cost, 1)
        # Whole vectors, so that where a call is cut changes nothing.
        size = size // 1024 * 1024 if size > 1024 else max(size, self.threads)

        def launch(first: int = 0, last: int | None = None) -> None:
            for begin, end in pieces(first, kernel.items if last is None else last, size):
                packed = arguments.for_items(begin, end).tobytes()
                _native.run(self.instruction_set, name, single, kernel.materials, packed, self.threads)

        return launch

    def map_rays(
        self, solve: Callable[..., Sequence[Array]], inputs: Sequence[Array], period: int, real: DTypeLike
    ) -> list[Array]:
        return list(solve(*(self.upload(array, real) for array in inputs)))
