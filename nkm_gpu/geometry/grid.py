"""The image grid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError, length, number, real_array, whole


@dataclass(frozen=True, init=False)
class Grid:
    """The images' grid. Row 0 is at the top (+y) and slice 0 at the bottom (-z).

    Parameters
    ----------
    shape
        (y, x), (z, y, x), or one number for a square.
    pixel_size, slice_thickness
        In cm. Pixels are square, and slices as thick unless given.
    center
        The grid's (x, y) or (x, y, z) from the rotation axis, in cm.

    Examples
    --------
    >>> nkm.Grid((2, 3), 0.5).coordinates()[0].tolist()
    [-0.5, 0.0, 0.5]
    """

    shape: tuple[int, ...]
    pixel_size: float
    slice_thickness: float
    center: tuple[float, float, float]

    def __init__(
        self,
        shape: int | Sequence[int],
        pixel_size: float,
        *,
        slice_thickness: float | None = None,
        center: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        sizes = list(shape) if isinstance(shape, Iterable) and getattr(shape, "shape", None) != () else [shape, shape]
        if len(sizes) not in (2, 3) or real_array("A grid's center", center).shape not in ((2,), (3,)):
            raise InputError(
                f"A grid's shape must be (y, x) or (z, y, x), and its center (x, y) or (x, y, z); got {shape}."
            )
        pixel_size = length("pixel_size", pixel_size)
        thickness = pixel_size if slice_thickness is None else length("slice_thickness", slice_thickness)
        object.__setattr__(self, "shape", tuple(whole("A grid's size", size) for size in sizes))
        object.__setattr__(self, "pixel_size", pixel_size)
        object.__setattr__(self, "slice_thickness", thickness)
        object.__setattr__(self, "center", tuple(number("A grid's center", at) for at in (*center, 0.0)[:3]))

    @property
    def extent(self) -> tuple[int, int, int]:
        """Pixels along x, y and z."""
        return self.shape[-1], self.shape[-2], self.shape[0] if len(self.shape) == 3 else 1

    @property
    def steps(self) -> NDArray[np.float64]:
        """The signed cm from one index to the next along x, y and z."""
        return np.array([self.pixel_size, -self.pixel_size, self.slice_thickness])

    def coordinates(self) -> tuple[NDArray[np.float64], ...]:
        """The x, y and z of the pixel centers, in cm."""
        return tuple(
            at + (np.arange(count) - (count - 1) / 2) * step
            for at, count, step in zip(self.center, self.extent, self.steps, strict=True)
        )

    def with_slices(self, count: int | None) -> Grid:
        """The same plane as a stack of `count`, or alone."""
        shape = self.shape[-2:] if count is None else (count, *self.shape[-2:])
        return Grid(shape, self.pixel_size, slice_thickness=self.slice_thickness, center=self.center)
