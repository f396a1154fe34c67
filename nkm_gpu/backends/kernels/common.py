"""What several rooms share: sizes, the layout of images, tables of spectra, and sums over rays."""

from __future__ import annotations

import enum

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel, Long, Struct, reads, writes


class Size(enum.IntEnum):
    """WIDEST is the most lanes in a SIMD vector, CHUNK the rays in one partial sum, STATISTICS the sums of `Reduce`,
    and STAGED_BYTES the most that a GPU block copies to its shared memory.
    """

    WIDEST = 16
    CHUNK = 2048
    STATISTICS = 2
    STAGED_BYTES = 16384


class MostMaterials(enum.IntEnum):
    """Unrolled code for many materials takes minutes to compile, so on a CPU only the first few are tuned."""

    TUNED_MATERIALS = 4
    ANY_MATERIALS = 8


class Layout(Struct):
    """Images are (slices / lanes, depth, height, pitch, materials, lanes); per-ray arrays are (rays, ..., slices)."""

    slices: int
    lanes: int
    materials: int
    depth: int
    height: int
    width: int
    pitch: int
    pixels: Long

    @property
    def size(self) -> int:
        return self.slices * self.pixels * self.materials


class Lattice(Struct):
    """Any layout of images, as lines along its inner axis. Strides are in elements.

    Each of the `groups` holds a separate image, or with `inner_is_slices`, one at each place along the inner axis.
    Lines with a stride of 1 are padded to whole SIMD vectors.

    `occupied` is each line's first and end place. Outside them images are zero, and kernels neither look nor write.
    Each slice of a stack also has its own first and end along the middle axis, `occupied_in_slices`.
    """

    materials: int
    groups: int
    outer: int
    middle: int
    inner: int
    inner_is_slices: bool
    inner_stride: int
    material_stride: int
    middle_stride: Long
    outer_stride: Long
    group_stride: Long
    occupied: Array | None = reads("outer", "middle", 2, element="int")
    occupied_in_slices: Array | None = reads("outer", 2, "inner")

    @property
    def size(self) -> int:
        return self.groups * self.group_stride

    @property
    def slices_in_line(self) -> int:
        return self.inner if self.inner_is_slices else 1

    @property
    def slices(self) -> int:
        return self.groups * self.slices_in_line


class Spectra(Struct):
    """A row of weights for each channel or column, with the bins padded to WIDEST.

    `extents` are the bins that carry weight. `partners` are all channels' spectra for the same ray, this one first.
    """

    materials: int
    bins: int
    count: int
    channels: int
    rays: int
    attenuation: Array = reads("materials", "bins")
    weights: Array = reads("count", "bins")
    extents: Array = reads("count", 2, element="int")
    partners: Array = reads("count", "channels", element="int")
    of_ray: Array = reads("rays", element="int")


class RayTables(Struct):
    """Spectra for matched rays. Ray i takes column i % columns; the columns wrap round to fill the stride.

    `unwhiten` maps whitened steps to materials, and `typical` is the attenuation on a typical ray. `ranges` are
    how much each material's attenuation differs between the bins.
    """

    materials: int
    bins: int
    channels: int
    columns: int
    stride: int
    attenuation: Array = reads("materials", "bins")
    weights: Array = reads("channels", "bins", "stride")
    unwhiten: Array = reads("materials", "materials")
    typical: Array = reads("materials")
    ranges: Array = reads("materials")

    @property
    def cost(self) -> int:
        return self.bins * (20 + 2 * self.materials * self.channels)


class ImageKernel(Kernel):
    """Items are the lattice's lines."""

    lattice: Lattice

    @property
    def items(self) -> int:
        return self.lattice.groups * self.lattice.outer * self.lattice.middle

    @property
    def cost(self) -> float:
        return 30 * self.lattice.inner * self.lattice.materials

    @property
    def materials(self) -> int:
        return self.lattice.materials


class CopySlices(ImageKernel):
    """Copies the slices whose `chosen` is not zero. Items are lines."""

    chosen: Array = reads("lattice.slices")
    source: Array = reads("lattice.size")
    target: Array = writes("lattice.size")


class ClearUnoccupied(ImageKernel):
    """Sets an image to zero outside the lattice's occupied places. Items are lines."""

    image: Array = writes("lattice.size")


class Reduce(Kernel):
    """For each slice: the sum of squares, and that of the positive values.

    Items are CHUNKs of the values.
    """

    count: Long
    slices: int
    values: Array = reads("count", "slices")
    partial_sums: Array = writes("items", Size.STATISTICS, "slices")

    @property
    def items(self) -> int:
        return -(-self.count // Size.CHUNK)

    @property
    def cost(self) -> float:
        return 8 * Size.CHUNK * self.slices
