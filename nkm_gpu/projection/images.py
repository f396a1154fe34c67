"""Basis images as the kernels hold them."""

from __future__ import annotations

import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import ClearUnoccupied, CopySlices, Lattice, Layout
from nkm_gpu.backends.kernels.footprint import Depth
from nkm_gpu.backends.protocol import Backend, Launch, copy_into, pieces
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


class ImageSpace(ABC):
    """`count` independent images on one grid, on a device.

    `slices` is `count` rounded up to whole SIMD vectors; the spare ones repeat the last image.
    """

    lattice: Lattice

    def __init__(self, backend: Backend, real: DTypeLike, grid: Grid, materials: int, count: int) -> None:
        self.backend, self.real, self.grid, self.materials, self.count = backend, np.dtype(real), grid, materials, count

    @property
    def slices(self) -> int:
        return self.lattice.slices

    @property
    @abstractmethod
    def axis_weights(self) -> tuple[float, float, float]:
        """A pixel's width over its size along the lattice's outer, middle and inner axes; 0 where there is no space."""

    @property
    @abstractmethod
    def plane_axes(self) -> tuple[int, int]:
        """Which of the lattice's axes are y and x."""

    @abstractmethod
    def zeros(self) -> Array: ...

    @abstractmethod
    def pack(self, images: Array) -> Array:
        """From (materials, count, *grid.shape). One image stands for all materials."""

    @abstractmethod
    def unpack(self, packed: Array) -> Array:
        """A new (materials, count, *grid.shape)."""

    def bind(self, kernel: Kernel) -> Launch:
        return self.backend.bind(kernel, self.real)

    def run(self, kernel: Kernel) -> None:
        self.bind(kernel)()

    def run_in_bands(self, launches: Sequence[Launch]) -> None:
        """As if in turn, for kernels over lines that read no farther than the next plane of the outer axis.

        Each follows a plane behind the one before, so that a band of the images is still in the cache for all.
        """
        lattice, planes = self.lattice, self.lattice.groups * self.lattice.outer
        band = self.backend.cached_bytes / (lattice.outer_stride * self.real.itemsize)
        ends = planes + len(launches)
        for begin, end in pieces(0, ends, min(band, ends)):
            for lag, launch in enumerate(launches):
                launch(*(min(max(plane - lag, 0), planes) * lattice.middle for plane in (begin, end)))

    def pad(self, per_slice: ArrayLike) -> NDArray[Any]:
        """Host values for each of `count` images, repeated for the spare slices."""
        return np.asarray(per_slice)[np.minimum(np.arange(self.slices), self.count - 1)]

    def per_slice(self, values: ArrayLike) -> Array:
        """Uploads one number, or (slices, ...) with the slices moved last."""
        values = np.full(self.slices, values) if np.ndim(values) == 0 else np.asarray(values)
        return self.backend.upload(np.moveaxis(values, 0, -1), self.real)

    def copying(self, target: Array, source: Array, where: ArrayLike = True) -> Callable[[], None]:
        """Of the slices that `where` marks."""
        if self.lattice.occupied is None and np.all(where):
            return functools.partial(copy_into, self.backend, target, source)
        chosen = self.per_slice(np.broadcast_to(where, self.slices))
        return self.bind(CopySlices(lattice=self.lattice, chosen=chosen, source=source, target=target))

    def assign(self, target: Array, source: Array, where: ArrayLike) -> None:
        if np.any(where):
            self.copying(target, source, where)()

    def clear_unoccupied(self, image: Array) -> None:
        if self.lattice.occupied is not None:
            self.run(ClearUnoccupied(lattice=self.lattice, image=image))


class TracedSpace(ImageSpace):
    """For kernels that follow one ray: a pixel's materials, and `lanes` slices of each, lie together."""

    def __init__(self, backend: Backend, real: DTypeLike, grid: Grid, materials: int, count: int) -> None:
        super().__init__(backend, real, grid, materials, count)
        lanes = self.lanes = backend.lanes(real, materials, count)
        layout = self.layout = layout_of(grid, materials, -(-count // lanes) * lanes, lanes)
        self._rows, pixel = layout.depth * layout.height, materials * lanes
        row = layout.pitch * pixel
        if lanes > 1:
            sizes, strides = (layout.height, layout.width, lanes), (row, pixel, 1)
        elif len(grid.shape) == 3:
            sizes, strides = (layout.depth, layout.height, layout.width), (layout.height * row, row, pixel)
        else:
            sizes, strides = (layout.height, 1, layout.width), (row, 0, pixel)
        self.lattice = _lattice(materials, layout.slices // lanes, sizes, strides, lanes, inner_is_slices=lanes > 1)

    @property
    def axis_weights(self) -> tuple[float, float, float]:
        if len(self.grid.shape) == 3:
            return self.grid.pixel_size / self.grid.slice_thickness, 1, 1
        return (1, 1, 0) if self.lanes > 1 else (1, 0, 1)

    @property
    def plane_axes(self) -> tuple[int, int]:
        return (1, 2) if len(self.grid.shape) == 3 else (0, 1) if self.lanes > 1 else (0, 2)

    def zeros(self) -> Array:
        shape = (self.slices // self.lanes, self._rows, self.layout.pitch, self.materials, self.lanes)
        return self.backend.zeros(shape, self.real)

    def pack(self, images: Array) -> Array:
        width = self.layout.width
        source = self.backend.upload(images, self.real).reshape(-1, self.count, self._rows, width)
        packed = self.zeros()
        for index in range(self.slices):
            image = source[:, min(index, self.count - 1)]
            packed[index // self.lanes, :, :width, :, index % self.lanes] = image.transpose(1, 2, 0)
        return packed

    def unpack(self, packed: Array) -> Array:
        images = packed[:, :, : self.layout.width].transpose(3, 0, 4, 1, 2).copy()
        return images.reshape(self.materials, self.slices, *self.grid.shape)[:, : self.count]


class FootprintSpace(ImageSpace):
    """For kernels that take a view at a time: (y, materials, x) for a slice, and otherwise (y, x, materials, z).

    If the grid was cut out of a `whole` one, steps on views are those that would be taken there.
    """

    def __init__(
        self, backend: Backend, real: DTypeLike, grid: Grid, materials: int, count: int, whole: Grid | None = None
    ) -> None:
        super().__init__(backend, real, grid, materials, count)
        self.whole = whole or grid
        width, height, depth = grid.extent
        self.depth = Depth.VOLUME if len(grid.shape) == 3 else Depth.STACK if count > 1 else Depth.SLICE
        self._filled = width if self.depth == Depth.SLICE else depth * count
        line = self.padded(self._filled)
        if self.depth == Depth.SLICE:
            self._shape: tuple[int, ...] = (height, materials, line)
            sizes, strides = (height, 1, width), (materials * line, 0, 1)
        else:
            self._shape = (height, width, materials, line)
            sizes = (height, width, line if self.depth == Depth.STACK else depth)
            strides = (width * materials * line, materials * line, 1)
        self.lattice = _lattice(materials, 1, sizes, strides, line, inner_is_slices=self.depth == Depth.STACK)

    def occupying(self, marked: NDArray[np.bool_], blocks: Sequence[NDArray[np.intp]] | None = None) -> FootprintSpace:
        """With images that are zero but in each line's run from its first marked pixel to its last.

        `marked` is (slices, y, x). It may be coarser, with `blocks` as each slice's, y's and x's index in it. Lines run
        along z in a volume, and otherwise along x.
        """
        of_z, of_y, of_x = blocks or [np.arange(size) for size in marked.shape]
        in_slices = None
        if self.depth == Depth.VOLUME:
            runs = np.searchsorted(of_z, _runs(marked.transpose(1, 2, 0)))[np.ix_(of_y, of_x)]
        else:
            runs = np.searchsorted(of_x, _runs(marked))[np.ix_(self.pad(of_z), of_y)]
        if self.depth == Depth.STACK:
            in_slices, x = runs.transpose(1, 2, 0), np.arange(of_x.size)[:, None]
            runs = _runs((x >= in_slices[:, :1]) & (x < in_slices[:, 1:]))
        return self._with_runs(runs, in_slices)

    def within(self, other: FootprintSpace) -> FootprintSpace:
        """With only those pixels occupied that also are in another space of the same shape."""

        def common(own: Array | None, others: Array | None, axis: int) -> NDArray[Any] | None:
            given = [self.backend.download(runs) for runs in (own, others) if runs is not None]
            if not given:
                return None
            firsts, ends = np.moveaxis(np.array(given), axis + 1, 0)
            first, end = firsts.max(axis=0), ends.min(axis=0)
            return np.stack([first * (first < end), end * (first < end)], axis)

        own, others = self.lattice, other.lattice
        return self._with_runs(
            common(own.occupied, others.occupied, 2), common(own.occupied_in_slices, others.occupied_in_slices, 1)
        )

    def _with_runs(self, runs: NDArray[Any] | None, in_slices: NDArray[Any] | None) -> FootprintSpace:
        space = copy.copy(self)
        space.lattice = dataclasses.replace(
            self.lattice,
            occupied=None if runs is None else self.backend.upload(runs, np.int32),
            occupied_in_slices=None if in_slices is None else self.backend.upload(in_slices, self.real),
        )
        return space

    def padded(self, length: int) -> int:
        lanes = self.backend.vector_width(self.real)
        return -(-length // lanes) * lanes

    @property
    def axis_weights(self) -> tuple[float, float, float]:
        if self.depth == Depth.VOLUME:
            return 1, 1, self.grid.pixel_size / self.grid.slice_thickness
        return (1, 1, 0) if self.depth == Depth.STACK else (1, 0, 1)

    @property
    def plane_axes(self) -> tuple[int, int]:
        return (0, 2) if self.depth == Depth.SLICE else (0, 1)

    def zeros(self) -> Array:
        return self.backend.zeros(self._shape, self.real)

    def as_images(self, packed: Array) -> Array:
        """A view, (materials, slices of the stack or the volume, y, x)."""
        filled = packed[..., : self._filled]
        return filled.transpose(1, 0, 2)[:, None] if self.depth == Depth.SLICE else filled.transpose(2, 3, 0, 1)

    def pack(self, images: Array) -> Array:
        packed = self.zeros()
        target = self.as_images(packed)
        copy_into(self.backend, target, self.backend.upload(images, self.real).reshape(-1, *target.shape[1:]), axis=2)
        self.fill_spare(packed)
        return packed

    def fill_spare(self, packed: Array) -> None:
        """For images or views."""
        if self.depth == Depth.STACK:
            packed[..., self.count :] = packed[..., self.count - 1 : self.count]

    def unpack(self, packed: Array) -> Array:
        source = self.as_images(packed)
        images = self.backend.zeros(source.shape, self.real)
        copy_into(self.backend, images, source, axis=2)
        return images.reshape(self.materials, self.count, *self.grid.shape)


def _runs(marked: NDArray[np.bool_]) -> NDArray[np.intp]:
    """(..., 2): the first marked place along the last axis and the end of the last, or zeros."""
    ends = marked.argmax(axis=-1), marked.shape[-1] - marked[..., ::-1].argmax(axis=-1)
    return np.stack(ends, axis=-1) * marked.any(axis=-1, keepdims=True)


def _lattice(
    materials: int,
    groups: int,
    sizes: tuple[int, int, int],
    strides: tuple[int, int, int],
    material_stride: int,
    *,
    inner_is_slices: bool,
) -> Lattice:
    return Lattice(
        materials=materials,
        groups=groups,
        outer=sizes[0],
        middle=sizes[1],
        inner=sizes[2],
        inner_is_slices=inner_is_slices,
        inner_stride=strides[2],
        material_stride=material_stride,
        middle_stride=strides[1],
        outer_stride=strides[0],
        group_stride=sizes[0] * strides[0],
        occupied=None,
        occupied_in_slices=None,
    )
