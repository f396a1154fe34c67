"""What a device offers the solvers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import Size

Shape = int | tuple[int, ...]


class Launch(Protocol):
    def __call__(self, first: int = 0, last: int | None = None) -> None:
        """Runs the kernel on a range of its items, all of them by default."""


class Backend(Protocol):
    """One run's use of one device, as a context manager. Its arrays outlive it."""

    name: str
    threads: int
    cached_bytes: float
    """Of each of a few images: as much as is worth taking through several kernels before going on."""

    def __enter__(self) -> Backend: ...

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None: ...

    def lanes(self, real: DTypeLike, materials: int, slices: int) -> int:
        """How many slices to interleave in an image."""

    def vector_width(self, real: DTypeLike) -> int:
        """What contiguous lines of images and views must be padded to a multiple of."""

    def free_bytes(self) -> int: ...

    def release_spare(self) -> None:
        """Gives back memory that is kept for arrays of sizes that will not come again."""

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Array: ...

    def upload(self, array: Array, dtype: DTypeLike) -> Array:
        """A contiguous array on this device, which may be the very one given."""

    def download(self, array: Array) -> NDArray[Any]: ...

    def share(self, work: Callable[[slice], object], array: Array, axis: int = 0) -> None:
        """Calls `work` on slices that together cover an axis of `array`: on a CPU's threads, or in turn."""

    def convolved(self, lines: Array, response: Array, size: int) -> Array:
        """Along the last axis, padded with zeros to `size`. `response` is the real FFT of the taps."""

    def bind(self, kernel: Kernel, real: DTypeLike) -> Launch:
        """Checks a kernel's arguments, for launching it in the precision `real`."""

    def map_rays(
        self, solve: Callable[..., Sequence[Array]], inputs: Sequence[Array], period: int, real: DTypeLike
    ) -> list[Array]:
        """Applies `solve` to arrays whose last axis is rays, in pieces that fit and are multiples of `period`.

        The outputs are where the first input is: on the host or on the device.
        """


def pieces(first: int, last: int, size: float) -> Iterator[tuple[int, int]]:
    step = max(1, int(size))
    for begin in range(first, last, step):
        yield begin, min(begin + step, last)


def whole_vectors(count: int) -> int:
    """`count` rounded up to a multiple of the widest SIMD vector."""
    return -(-count // Size.WIDEST) * Size.WIDEST


def copy_into(backend: Backend, target: Array, source: Array, axis: int = 0) -> None:
    """target[...] = source, for large strided views."""

    def copy(part: slice) -> None:
        index = (slice(None),) * axis + (part,)
        target[index] = source[index]

    backend.share(copy, target, axis)
