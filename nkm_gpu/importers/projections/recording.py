"""What a detector recorded, and what its files say of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.memory import free_host_bytes, require_memory
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.data.scan_source import BLOCK_RAYS
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.importers.stored import FrameSequence, Stored
from nkm_gpu.values import Floats

ORDER = ("views", "rows", "columns")


@dataclass(frozen=True)
class Frames:
    """A stored array as (frames, rows, columns), whatever its own `axes` are. `numbers` picks some of its frames."""

    array: Stored
    axes: tuple[str, ...]
    numbers: NDArray[np.intp] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = (self.array.shape[self.axes.index(name)] if name in self.axes else 1 for name in ORDER)
        return count if self.numbers is None else self.numbers.size, rows, columns

    def _read(self, frames: slice, rows: slice) -> NDArray[Any]:
        wanted = {"views": frames, "rows": rows, "columns": slice(None)}
        part = np.asarray(self.array[tuple(wanted[name] for name in self.axes)])
        names = [*self.axes, *(name for name in ORDER if name not in self.axes)]
        return part.reshape(part.shape + (1,) * (3 - part.ndim)).transpose([names.index(name) for name in ORDER])

    def read(self, frames: slice, rows: slice) -> NDArray[Any]:
        if self.numbers is None:
            return self._read(frames, rows)
        wanted = self.numbers[frames]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        return np.concatenate([self._read(slice(run[0], run[-1] + 1), rows) for run in runs])

    def blocks(self, rows: slice) -> Iterator[tuple[slice, NDArray[Any]]]:
        """All frames, a few at a time."""
        count, height, width = self.shape
        size = max(1, BLOCK_RAYS // 2 // (max(1, len(range(height)[rows])) * width))
        if self.axes[:1] != ("views",) and isinstance(self.array, FrameSequence):
            # Every file would be read again for each block.
            size = max(size, free_host_bytes() // (40 * height * width))
        require_memory("One view", 40 * height * width, "Bin the detector first.")
        for first, end in pieces(0, count, size):
            yield slice(first, end), self.read(slice(first, end), rows)


@dataclass(frozen=True)
class Tube:
    kvp: float
    filters_mm: dict[str, float]
    anode: str = "W"


@dataclass(kw_only=True)
class Recording:
    """Lengths are in cm. Whatever a file does not say is None."""

    data: Stored
    axes: tuple[str, ...] | None = None
    view_numbers: NDArray[np.intp] | None = None
    """Which of the stored frames are projections, if not all."""
    flats: list[tuple[float, Frames | Stored]] = field(default_factory=list)
    """Stacks of flat fields, each with its place among the views. A bare array has the data's axes, or the usual."""
    darks: Frames | Stored | None = None
    angles: NDArray[Any] | None = None
    angle_unit: str | None = None
    pixel: tuple[float | None, float | None] = (None, None)
    """A detector cell's height and width."""
    sample_pixel: tuple[float | None, float | None] = (None, None)
    """The same at the object, after any optics."""
    flips: tuple[bool, bool] = (False, False)
    """Whether the rows, and the columns, are stored in reverse."""
    shifts: Floats | None = None
    """(views, 2): rows and columns by which each view must be moved."""
    beam: Beam | None = None
    """A scanner's whole geometry, after the flips."""
    tube: Tube | None = None
