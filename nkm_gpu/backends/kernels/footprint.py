"""Projection by footprints, and steps on passes of views. Items are places in an order of views, or passes over it.

A slice is stored as (y, materials, x), and its views as (1, values, columns). A stack or a volume is stored as
(y, x, materials, z), and its views as (columns, values, rows). The last axis is padded to whole SIMD vectors.
"""

from __future__ import annotations

import enum

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel, Struct, reads, writes
from nkm_gpu.backends.kernels.common import Lattice, RayTables, Size

CELLS = "views.count", "views.lines", "views.line_length"
IMAGE = "views.lattice.size"
PASS = "most_views", "views.lines", "views.line_length"
# A GPU's instructions for each material of a voxel and view, one way, and for each bin of a cell (docs/gpu.md).
VOXEL_COST, BIN_COST = 32, 12
# Those of them that a CPU takes in the time of one of the operations that costs are counted in.
LANES_AND_PORTS = 16


class Depth(enum.IntEnum):
    """What lies along z: nothing, independent slices, or a volume that the rays cross."""

    SLICE = 0
    STACK = 1
    VOLUME = 2


class ViewEntry(enum.IntEnum):
    """A view's row of the table of geometry. Pixel (x, y) spans x to x + 1, and cell u spans u to u + 1.

    With sideways = SIDEWAYS . (x, y, 1) and depth = DEPTH_TERMS . (x, y, 1), a point meets the detector at
    u = COLUMN_ZERO + COLUMN_SCALE sideways / depth, or the arctangent of that ratio if IS_CURVED, and at
    v = ROW_ZERO + ROW_SCALE (z - SOURCE_Z) / distance, where the distance is `depth`, or the radius if IS_CURVED.
    The grid is cut into slabs along x if ALONG_X and otherwise along y; u grows along them if ORIENTATION is 1.
    """

    SIDEWAYS = 0
    DEPTH_TERMS = 3
    COLUMN_ZERO = 6
    COLUMN_SCALE = 7
    ROW_ZERO = 8
    ROW_SCALE = 9
    SOURCE_Z = 10
    IS_CURVED = 11
    ALONG_X = 12
    ORIENTATION = 13
    CHANNEL = 14
    VIEW_ENTRIES = 15


class CouplingEntry(enum.IntEnum):
    """What each cell of a pass leaves for the damping, before its step's value for each material."""

    COUPLING = 0
    RESPONSE = 1
    RAY_LENGTH = 2
    COUPLING_ENTRIES = 3


class Views(Struct):
    """All channels' views, padded to one detector. `tangents` are sideways / depth at each half column.

    `largest_ratio` bounds the rows that one voxel covers, and the voxels that one row does. With `magnified`, a
    2D back-projection is also weighted by ROW_SCALE / distance, as FBP's must be. The rows' norms are those on a
    `whole` grid that this one was cut out of, at its pixel (`whole_x`, `whole_y`).
    """

    lattice: Lattice
    depth: Depth
    width: int
    height: int
    slices: int
    count: int
    channels: int
    columns: int
    rows: int
    lines: int
    line_length: int
    order_size: int
    pixel: float
    thickness: float
    largest_ratio: float
    magnified: bool
    whole_x: int
    whole_y: int
    whole_width: int
    whole_height: int
    geometry: Array = reads("count", ViewEntry.VIEW_ENTRIES)
    tangents: Array = reads("channels", 2, "edges")
    order: Array = reads("order_size", element="int")

    @property
    def edges(self) -> int:
        return self.columns + Size.WIDEST


class ViewKernel(Kernel):
    views: Views

    @property
    def items(self) -> int:
        return self.views.order_size

    @property
    def materials(self) -> int:
        return self.views.lattice.materials

    @property
    def voxel_cost(self) -> float:
        """Of one view, one way."""
        return VOXEL_COST * self.views.lattice.size

    @property
    def cell_cost(self) -> float:
        """Of all of one view's cells."""
        return 200 * self.views.lines * self.views.line_length

    @property
    def cost(self) -> float:
        return (self.voxel_cost + self.cell_cost) / LANES_AND_PORTS


class ProjectViews(ViewKernel):
    """paths = A image."""

    image: Array = reads(IMAGE)
    paths: Array = writes(*CELLS, "materials")


class ScaleByLengths(ViewKernel):
    """Multiplies each cell's values by its ray's length within a slab of voxels."""

    values: Array = writes(*CELLS, "materials")

    @property
    def voxel_cost(self) -> float:
        return 0


class BackprojectViews(ViewKernel):
    """image += A' values, for values that have been scaled by their rays' lengths."""

    values: Array = reads(*CELLS, "materials")
    image: Array = writes(IMAGE)


class ViewStep(ViewKernel):
    """Projects a pass of views, takes a proximal step for each of their rays, and back-projects the steps together.

    Pass p is the order from `pass_starts[p]` up to the next. A ray's share of its view's A A' 1, over `relaxation`,
    stands in for its row's squared norm. Without `duals` the steps are plain Kaczmarz ones. `outside` are paths through
    what lies beyond the grid. `squares` adds up squared residuals, in standard deviations, and `changes` is room for a
    pass's steps. They go into `stepped`, which is as a rule the `image` itself.

    With room for `couplings`, what the views of a pass share is damped (footprint/damping.h). `crowding` is the share
    of them that meet in a voxel, and `smoothing` is a length in columns.
    """

    passes: int
    most_views: int
    outlier: float
    relaxation: float
    crowding: float
    smoothing: float
    pass_starts: Array = reads("pass_bounds", element="int")
    unwhiten: Array = reads("materials", "materials", "views.lattice.slices")
    outside: Array | None = reads(*CELLS, "materials")
    duals: Array | None = writes(*CELLS, "materials")
    squares: Array = writes(*PASS)
    changes: Array = writes(*PASS, "materials")
    couplings: Array | None = writes(*PASS, "coupling_values")
    image: Array = reads(IMAGE)
    stepped: Array = writes(IMAGE)

    @property
    def items(self) -> int:
        return self.passes

    @property
    def pass_bounds(self) -> int:
        return self.passes + 1

    @property
    def coupling_values(self) -> int:
        return self.materials + CouplingEntry.COUPLING_ENTRIES

    @property
    def cost(self) -> float:
        return self.most_views * (2 * self.voxel_cost + self.cell_cost) / LANES_AND_PORTS


class ReadingsStep(ViewStep):
    """A step on the readings of the channels that each view holds `together`.

    `extents` are the bins that carry weight in each channel. `photon_variance` is 1 / photons, for every view or for
    one view of each beam; with it the readings are fitted as counts. If `probe` is not negative, that column of each
    ray's curvature is back-projected in place of a step; one past the last is the ray's steepest descent. Rays that
    are over `steepest` times as sensitive to a material as a typical one then count as if they were that many times.
    """

    together: int
    photon_views: int
    probe: int
    steepest: float
    model: RayTables
    extents: Array = reads("model.channels", 2, element="int")
    data: Array = reads(*CELLS, "together")
    variance: Array = reads(*CELLS, "together")
    photon_variance: Array | None = reads("photon_views", *CELLS[1:], "together")

    @property
    def cell_cost(self) -> float:
        return (
            super().cell_cost + BIN_COST * self.together * self.model.bins * self.views.lines * self.views.line_length
        )


class SpectralViewStep(ReadingsStep):
    """A step on each view's readings of one channel."""


class JointViewStep(ReadingsStep):
    """A step on all channels of each view, which share their rays.

    What a `variance` has over `least_variance` is the error at an edge, which has this `correlation` between channels.
    """

    correlation: float
    least_variance: Array | None = reads("together", "views.lattice.slices")


class LinearViewStep(ViewStep):
    """A step on each view's basis line integrals."""

    data: Array = reads(*CELLS, "materials")
    covariance: Array = reads(*CELLS, "materials", "materials")
