"""Basis images as the kernels hold them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from nkm_gpu.backends.protocol import Array, Backend
from nkm_gpu.geometry.grid import Grid


def layout_of(grid: Grid, materials: int = 1, slices: int = 1, lanes: int = 1) -> dict[str, int]:
    """`Layout` of arguments.h. Rows are padded to an odd length, or a column's pixels would fight for one cache set."""
    width, height, depth = grid.extent
    pitch = width + (9 - width) % 16
    shape = {"depth": depth, "height": height, "width": width, "pitch": pitch, "pixels": depth * height * pitch}
    return {"slices": slices, "lanes": lanes, "materials": materials, **shape}


class ImageSpace:
    """`count` independent images on one grid, on a device.

    `slices` is `count` rounded up to whole SIMD vectors; the spare ones repeat the last image.
    """

    def __init__(
        self, backend: Backend, real: DTypeLike, grid: Grid, materials: int, count: int, *, interleave: bool = True
    ) -> None:
        self.backend, self.real, self.grid, self.materials, self.count = backend, np.dtype(real), grid, materials, count
        self.lanes = backend.lanes(real, materials, count) if interleave else 1
        self.slices = -(-count // self.lanes) * self.lanes
        self.layout = layout_of(grid, materials, self.slices, self.lanes)
        self.rows = self.layout["depth"] * self.layout["height"]
        self.row_cost = 100 * self.layout["width"] * materials * self.lanes

    def zeros(self, per_pixel: int | None = None, dtype: DTypeLike | None = None) -> Array:
        shape = (self.slices // self.lanes, self.rows, self.layout["pitch"], per_pixel or self.materials, self.lanes)
        return self.backend.zeros(shape, dtype or self.real)

    def pack(self, images: Array, dtype: DTypeLike | None = None) -> Array:
        """From (materials, count, *grid.shape)."""
        width = self.layout["width"]
        source = self.backend.upload(images, dtype or self.real).reshape(-1, self.count, self.rows, width)
        packed = self.zeros(source.shape[0], dtype)
        for index in range(self.slices):
            image = source[:, min(index, self.count - 1)]
            packed[index // self.lanes, :, :width, :, index % self.lanes] = image.transpose(1, 2, 0)
        return packed

    def unpack(self, packed: Array) -> Array:
        """A new (materials, count, *grid.shape)."""
        images = packed[:, :, : self.layout["width"]].transpose(3, 0, 4, 1, 2).copy()
        return images.reshape(self.materials, self.slices, *self.grid.shape)[:, : self.count]

    def pad(self, per_slice: ArrayLike) -> Any:
        """Host values for each of `count` images, repeated for the spare slices."""
        return np.asarray(per_slice)[np.minimum(np.arange(self.slices), self.count - 1)]

    def per_slice(self, values: ArrayLike) -> Array:
        """Uploads one number, or (slices, ...) with the slices moved last."""
        values = np.full(self.slices, values) if np.ndim(values) == 0 else np.asarray(values)
        return self.backend.upload(np.moveaxis(values, 0, -1), self.real)

    def assign(self, target: Array, source: Array, where: ArrayLike) -> None:
        """Copies the slices that `where` marks."""
        chosen = np.broadcast_to(where, self.slices)
        if chosen.all():
            target[...] = source
        elif chosen.any():
            factors = {"keep": self.per_slice(~chosen), "take": self.per_slice(chosen)}
            self.backend.bind(
                "Blend", self.real, self.row_cost, layout=self.layout, source=source, target=target, **factors
            )()
