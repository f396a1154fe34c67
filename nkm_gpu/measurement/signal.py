"""What every effect works on, and what it must offer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.measurement import LineKernel
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.values import Floats


class Place(NamedTuple):
    """Where some rays lie in a channel as it was stored: the numbers of their views, and their rows and columns."""

    views: NDArray[np.intp]
    rows: slice = slice(None)
    columns: slice = slice(None)


@dataclass(frozen=True)
class Signal:
    """A few views on a device. A correction changes `readings`, (channels, views, rows, columns), in place.

    They are -ln(I/I0), and say themselves which rays are measurements (validity.py). `channels` are their numbers.
    """

    backend: Backend
    readings: Array
    channels: range
    at: Place
    removed: dict[int, Array] = field(default_factory=dict)
    """For each channel that has any: what was subtracted from I/I0, whose noise remains."""

    def of_channel(self, index: int) -> Signal:
        own = slice(index, index + 1)
        return Signal(self.backend, self.readings[own], self.channels[own], self.at, self.removed)

    def table(self, values: Any) -> Array:
        return self.backend.upload(np.asarray(values), self.readings.dtype)

    def of_cells(self, values: Any) -> Array:
        """From an array that ends in the whole detector's (rows or 1, columns or 1)."""
        values, cells = np.atleast_2d(values), zip(self.at[1:], np.atleast_2d(values).shape[-2:], strict=True)
        own = values[..., *(part if size > 1 else slice(None) for part, size in cells)]
        return self.table(np.broadcast_to(own, (*values.shape[:-2], *self.readings.shape[2:])))

    def run(self, kernel: type[LineKernel], **arguments: Any) -> None:
        _, views, rows, columns = self.readings.shape
        arguments |= {"views": views, "rows": rows, "columns": columns, "readings": self.readings}
        self.backend.bind(kernel(**arguments), self.readings.dtype)()


class Effect(Protocol):
    """One that goes only one way has only that method."""

    def forward(self, true: Floats) -> Floats:
        """I/I0 after the effect, from I/I0 before it: on the host, and for the whole detector."""

    def correct(self, signal: Signal) -> None:
        """The inverse of `forward`, as kernels, for any place on the detector."""


def fixed_point(step: Callable[[Floats], Floats], start: Floats) -> Floats:
    """The forward model of an effect that is stated by its correction. `step` must contract."""
    for _ in range(200):
        start, last = step(start), start
        if np.allclose(start, last, rtol=1e-13, atol=1e-15, equal_nan=True):
            break
    return start
