"""Traced rays and their waves, and filtered back-projection."""

from __future__ import annotations

import enum

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel, Long, Struct, reads, writes
from nkm_gpu.backends.kernels.common import Layout


class RowKind(enum.IntEnum):
    """Where the rows of the projection matrix come from."""

    TRACED_2D = 0
    TRACED_3D = 1
    SPARSE = 2


class BeamKind(enum.IntEnum):
    """Parallel rays, or divergent ones on a flat or a curved detector."""

    PARALLEL = 0
    FLAT = 1
    CURVED = 2


class Rows(Struct):
    """The rows of the projection matrix: traced from `lines` and `spans` (see tracer.h), or stored as CSR."""

    kind: RowKind
    rays: int
    line_size: int
    longest: int
    entries: Long
    lines: Array | None = reads("rays", "line_size")
    spans: Array | None = reads("rays", 3, element="int")
    starts: Array | None = reads("row_bounds", element="long long")
    pixels: Array | None = reads("entries", element="int")
    lengths: Array | None = reads("entries")

    @property
    def row_bounds(self) -> int:
        return self.rays + 1

    @property
    def cost(self) -> int:
        return 8 * self.longest


class Sweep(Struct):
    """The order in which a kernel visits rays. Wave w is order[waves[w][0]:waves[w][1]].

    The rays of a wave share no pixel, or else the sweep is `serial` and one worker takes them in turn. Without an
    `order`, rays come by their numbers.
    """

    layout: Layout
    rows: Rows
    serial: bool
    wave_count: int
    widest_wave: int
    order_size: int
    waves: Array = reads("wave_count", 2, element="int")
    order: Array | None = reads("order_size", element="int")


class SweepKernel(Kernel):
    """Visits the rays of a sweep. Items are waves."""

    sweep: Sweep

    @property
    def items(self) -> int:
        return self.sweep.wave_count

    @property
    def materials(self) -> int:
        return self.sweep.layout.materials

    @property
    def sequential(self) -> bool:
        return True

    @property
    def ray_cost(self) -> float:
        return self.sweep.rows.cost * self.materials

    @property
    def cost(self) -> float:
        return self.ray_cost * self.sweep.layout.slices * self.sweep.widest_wave


class Project(SweepKernel):
    """paths = A image. Items are waves."""

    image: Array = reads("sweep.layout.size")
    paths: Array = writes("sweep.rows.rays", "materials", "sweep.layout.slices")


class Backproject(SweepKernel):
    """image += A' values. Items are waves."""

    values: Array = reads("sweep.rows.rays", "materials", "sweep.layout.slices")
    image: Array = writes("sweep.layout.size")


class BackprojectFiltered(Kernel):
    """The weighted back-projection of FBP and FDK. Items are image rows, and lengths are in detector columns.

    `cone` interpolates between the detector's rows; otherwise each row is a slice.
    """

    beam: BeamKind
    cone: bool
    images: int
    views: int
    rows: int
    padded: int
    depth: int
    height: int
    pitch: int
    left: float
    top: float
    bottom: float
    pixel: float
    thickness: float
    field_radius: float
    source_to_axis: float
    source_to_detector: float
    column_zero: float
    row_zero: float
    row_scale: float
    directions: Array = reads("views", 2)
    filtered: Array = reads("images", "views", "rows", "padded")
    image: Array = writes("images", "depth", "height", "pitch")

    @property
    def items(self) -> int:
        return self.images * self.depth * self.height

    @property
    def cost(self) -> float:
        return 10 * self.views * self.pitch


class HostKernel(Kernel):
    """Plans a scan on the host, for either device."""


class AimRays(HostKernel):
    """The lines and spans of one beam's rays. Items are views.

    `vectors` are the source or direction, and the detector's center, column, row and sag, in grid indices. `along`
    are each column's multiples of the column and sag vectors. `extent` and `spacing` are along x, y and z.
    """

    views: int
    rows: int
    columns: int
    dimensions: int
    divergent: bool
    line_size: int
    extent: Array = reads(3, element="int")
    spacing: Array = reads(3, element="double")
    vectors: Array = reads("views", 5, 3, element="double")
    along: Array = reads("columns", 2, element="double")
    lines: Array = writes("views", "rows", "columns", "line_size")
    spans: Array = writes("views", "rows", "columns", 3, element="int")

    @property
    def items(self) -> int:
        return self.views

    @property
    def cost(self) -> float:
        return 200 * self.rows * self.columns


class FindWaves(HostKernel):
    """Sorts each view's rays into waves. Items are views.

    From each view's start, `order` has its rays by wave and then -1 for each that misses the grid, and `wave_sizes`
    has the waves' sizes and then zeros.
    """

    views: int
    layout: Layout
    rows: Rows
    view_starts: Array = reads("view_bounds", element="int")
    order: Array = writes("rows.rays", element="int")
    wave_sizes: Array = writes("rows.rays", element="int")
    entry_counts: Array = writes("rows.rays", element="int")
    squared_norms: Array = writes("rows.rays")

    @property
    def view_bounds(self) -> int:
        return self.views + 1

    @property
    def items(self) -> int:
        return self.views

    @property
    def cost(self) -> float:
        return self.rows.cost * self.rows.rays / self.views + self.layout.pixels


class ListEntries(HostKernel):
    """Writes the rows out as a CSR matrix. Items are rays."""

    entries: Long
    layout: Layout
    rows: Rows
    starts: Array = reads("rows.row_bounds", element="long long")
    pixels: Array = writes("entries", element="int")
    lengths: Array = writes("entries")

    @property
    def items(self) -> int:
        return self.rows.rays

    @property
    def cost(self) -> float:
        return self.rows.cost
