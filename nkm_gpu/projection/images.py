"""Basis images as the kernels hold them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import CopySlices, Layout
from nkm_gpu.backends.protocol import Backend, Launch
from nkm_gpu.geometry.grid import Grid


def layout_of(grid: Grid, materials: int = 1, slices: int = 1, lanes: int = 1) -> Layout:
    """Rows are padded to an odd length, or a column's pixels would fight for one cache set."""
    width, height, depth = grid.extent
    pitch = width + (9 - width) % 16
    return Layout(
        slices=slices,
        lanes=lanes,
        materials=materials,
        depth=depth,
        height=height,
        width=width,
        pitch=pitch,
        pixels=depth * height * pitch,
    )


class ImageSpace:
    """`count` independent images on one grid, on a device.

    `slices` is `count` rounded up to whole SIMD vectors; the spare ones repeat the last image.
    """

    def __init__(self, backend: Backend, real: DTypeLike, grid: Grid, materials: int, count: int) -> None:
        self.backend, self.real, self.grid, self.materials, self.count = backend, np.dtype(real), grid, materials, count
        self.lanes = backend.lanes(real, materials, count)
        self.slices = -(-count // self.lanes) * self.lanes
        self.layout = layout_of(grid, materials, self.slices, self.lanes)
        self.rows = self.layout.depth * self.layout.height

    def bind(self, kernel: Kernel) -> Launch:
        return self.backend.bind(kernel, self.real)

    def run(self, kernel: Kernel) -> None:
        self.bind(kernel)()

    def zeros(self, per_pixel: int | None = None, dtype: DTypeLike | None = None) -> Array:
        shape = (self.slices // self.lanes, self.rows, self.layout.pitch, per_pixel or self.materials, self.lanes)
        return self.backend.zeros(shape, dtype or self.real)

    def pack(self, images: Array, dtype: DTypeLike | None = None) -> Array:
        """From (materials, count, *grid.shape)."""
        width = self.layout.width
        source = self.backend.upload(images, dtype or self.real).reshape(-1, self.count, self.rows, width)
        packed = self.zeros(source.shape[0], dtype)
        for index in range(self.slices):
            image = source[:, min(index, self.count - 1)]
            packed[index // self.lanes, :, :width, :, index % self.lanes] = image.transpose(1, 2, 0)
        return packed

    def unpack(self, packed: Array) -> Array:
        """A new (materials, count, *grid.shape)."""
        images = packed[:, :, : self.layout.width].transpose(3, 0, 4, 1, 2).copy()
        return images.reshape(self.materials, self.slices, *self.grid.shape)[:, : self.count]

    def pad(self, per_slice: ArrayLike) -> NDArray[Any]:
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
            self.run(CopySlices(layout=self.layout, chosen=self.per_slice(chosen), source=source, target=target))
