"""The CPU back end: the compiled extension, with SIMD and threads."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu import _native  # type: ignore[attr-defined]
from nkm_gpu.backends.arrays import to_host
from nkm_gpu.backends.protocol import Array, Launch, Shape, pieces
from nkm_gpu.backends.signatures import Call, constant
from nkm_gpu.errors import one_of

# Operations for one thread in one native call: a few tenths of a second.
CALL_BUDGET = 2**31
CACHE_LINE = 64


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_host_bytes() -> int:
    """Available memory, within a container's or a batch job's limit."""
    import psutil

    free = int(psutil.virtual_memory().available)
    try:
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split("::")[-1].strip())
        return min(free, int((group / "memory.max").read_text()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):
        return free


def _address(array: Any) -> int:
    if not isinstance(array, np.ndarray) or not array.flags.aligned:
        raise TypeError(f"A CPU kernel takes aligned NumPy arrays, not {type(array).__name__}")
    return int(array.ctypes.data)


class CpuBackend:
    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self._vector_bytes: dict[str, int] = _native.instruction_sets()
        chosen = os.environ.get("NKM_GPU_SIMD") or next(iter(self._vector_bytes))
        self.instruction_set = one_of("NKM_GPU_SIMD", chosen, self._vector_bytes)

    def __enter__(self) -> CpuBackend:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        return None

    def _target(self, materials: int) -> str:
        return self.instruction_set if materials <= constant("TUNED_MATERIALS") else "generic"

    def lanes(self, real: DTypeLike, materials: int, slices: int) -> int:
        width = self._vector_bytes[self._target(materials)] // np.dtype(real).itemsize
        return width if slices > 1 and 2 * slices >= width and materials <= constant("TUNED_MATERIALS") else 1

    def free_bytes(self) -> int:
        return free_host_bytes()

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

    def bind(self, kernel: str, real: DTypeLike, cost: float, /, **arguments: Any) -> Launch:
        call = Call(kernel, real, arguments, _address)
        target, single = self._target(call.materials), call.real == np.float32
        # Row action cannot count on every thread: its waves may be narrow, or taken in turn.
        size = CALL_BUDGET * (1 if kernel in ("RowAction", "ResidualRule") else self.threads) / max(cost, 1)
        # Whole vectors, so that where a call is cut changes nothing.
        size = size // 1024 * 1024 if size > 1024 else max(size, self.threads)

        def launch(first: int = 0, last: int | None = None) -> None:
            for begin, end in pieces(first, call.items if last is None else last, size):
                _native.run(target, kernel, single, call.materials, call.packed(begin, end).tobytes(), self.threads)

        return launch

    def map_rays(
        self, solve: Callable[..., Sequence[Array]], inputs: Sequence[Array], period: int, real: DTypeLike
    ) -> list[Array]:
        return list(solve(*(self.upload(array, real) for array in inputs)))
