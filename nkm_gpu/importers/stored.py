"""Arrays that stay in their files until a part of them is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.errors import InputError


class Stored(Protocol):
    """An HDF5 dataset, a mapped file, a NumPy array, or `FrameSequence`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: Any) -> Any: ...


@dataclass(frozen=True)
class FrameSequence:
    """Frames that are read one at a time, as an array with the frames along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    frame: Callable[[int], NDArray[Any]]
    pages_in_a_file: int | None = None
    """If they come from several files with the same number of pages, and more than one."""

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        first, *rest = index or (slice(None),)
        numbers = range(self.shape[0])[first]
        frames = np.empty((len(numbers), *np.broadcast_to(0, self.shape[1:])[*rest].shape), self.dtype)
        for place, number in enumerate(numbers):
            frames[place] = self.frame(number)[*rest]
        return frames


def mapped(path: Path, dtype: DTypeLike, shape: tuple[int, ...], offset: int, order: Literal["C", "F"] = "C") -> Stored:
    """Bare values in a file. Each read maps it anew, so that what has been read does not stay in memory."""
    if (missing := offset + math.prod(shape) * np.dtype(dtype).itemsize - path.stat().st_size) > 0:
        raise InputError(f"{path} is cut short: {missing:,} bytes of its {shape} values are missing. Copy it again.")
    return _Mapped(path, shape, np.dtype(dtype), offset, order) if math.prod(shape) else np.empty(shape, dtype)


@dataclass(frozen=True)
class _Mapped:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    order: Literal["C", "F"]

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)[index])
