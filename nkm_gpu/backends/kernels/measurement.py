"""The corrections of a scanner's effects. Each file of nkm_gpu/measurement/ has the equation that its kernel inverts.

Readings are -ln(I/I0), and are changed in place. A reading that is not finite is left as it is.
"""

from __future__ import annotations

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel, Long, reads, writes
from nkm_gpu.backends.kernels.projection import BeamKind


class LineKernel(Kernel):
    """Items are the lines of an array of (views, rows, columns), and each cell is worked on alone."""

    views: int
    rows: int
    columns: int

    @property
    def items(self) -> int:
        return self.views * self.rows

    @property
    def cost(self) -> float:
        return 100 * self.columns


class Screen(LineKernel):
    """Leaves only finite measurements, infinity for counts of zero, and NaN. Items are lines.

    The readings at or beyond `lowest` and `highest` are saturated. The flags are 0 where nothing was ever read.
    """

    lowest: float
    highest: float
    no_reading: float
    element_flags: Array = reads("rows", "columns")
    line_flags: Array = reads("items")
    readings: Array = writes("items", "columns")


class SubtractOffsets(LineKernel):
    """Items are lines."""

    by_cell: Array = reads("rows", "columns")
    by_view: Array = reads("views")
    readings: Array = writes("items", "columns")


class InvertReadout(LineKernel):
    """Items are lines."""

    floor: float
    gamma: float
    saturation: float
    readings: Array = writes("items", "columns")


class InvertPileUp(LineKernel):
    """`in_air` is what the formula makes of air, and `counts` is working space. Items are lines, in all bins."""

    bins: int
    shares: Array = reads("bins")
    transfer: Array = reads("bins", "bins", "bins")
    losses: Array = reads("bins")
    gains: Array = reads("bins")
    in_air: Array = reads("bins")
    counts: Array = writes("bins", "items", "columns")
    readings: Array = writes("bins", "items", "columns")

    @property
    def cost(self) -> float:
        return self.columns * self.bins * (100 + self.bins**2)


class SubtractPolynomial(LineKernel):
    """Takes a polynomial in the whitened readings off each channel. Items are lines, in all channels.

    It is the sum of some `patterns`, each times an element's amount of it, and has 10 terms, or 20 if it `is_cubic`.
    A missing reading is taken from the others along `slopes`, which move the whitened readings by `along` in all
    channels together. Without `slopes`, a ray that lacks a reading is left alone.
    """

    channels: int
    facets: int
    patterns: int
    is_cubic: bool
    center: Array = reads("channels")
    axes: Array = reads("channels", 3)
    limits: Array = reads(2, 3)
    hull: Array = reads("facets", 3)
    slopes: Array | None = reads("channels")
    along: Array = reads(3)
    coefficients: Array = reads("channels", "patterns", 20)
    amounts: Array | None = reads("patterns", "rows", "columns")
    readings: Array = writes("channels", "items", "columns")

    @property
    def cost(self) -> float:
        return self.columns * (4 * self.facets + 20 * self.channels * (1 + self.patterns))


class SubtractBrokenLine(LineKernel):
    """Takes off each row's factor times a broken line, which is level beyond its `knots`. Items are lines."""

    segments: int
    first_value: float
    knots: Array = reads("segments", 2)
    slopes: Array = reads("segments")
    row_factors: Array = reads("rows")
    readings: Array = writes("items", "columns")


class ScatterSource(LineKernel):
    """air T (-ln T), with T the measured transmission less `scatter` / `air`. Items are lines."""

    air: Array = reads("rows", "columns")
    readings: Array = reads("items", "columns")
    scatter: Array = reads("items", "columns")
    source: Array = writes("items", "columns")


class RemoveScatter(LineKernel):
    """Divides `scatter` by `air` in place, and takes it off the transmission. Items are lines."""

    air: Array = reads("rows", "columns")
    scatter: Array = writes("items", "columns")
    readings: Array = writes("items", "columns")


class MatrixProduct(LineKernel):
    """For each view, product = left right. Either factor may be one matrix for all views. Items are lines.

    `extents` are the first and end columns in which each row of the left one is not zero.
    """

    inner: int
    left_count: int
    right_count: int
    extents: Array | None = reads("rows", 2, element="int")
    left: Array = reads("left_count", "rows", "inner")
    right: Array = reads("right_count", "inner", "columns")
    product: Array = writes("items", "columns")

    @property
    def cost(self) -> float:
        return self.columns * self.inner


class RelaxFields(Kernel):
    """Moves each field that is `running` by `share` of the way to its update. Items are fields.

    It stops running once the way is under `tolerance` times its largest value.
    """

    count: Long
    size: int
    share: float
    tolerance: float
    updates: Array = reads("count", "size")
    fields: Array = writes("count", "size")
    running: Array = writes("count", element="int")

    @property
    def items(self) -> int:
        return self.count

    @property
    def cost(self) -> float:
        return 10 * self.size


class InterpolateCells(LineKernel):
    """Each cell of the target is a weighted sum of four of the same view's source. Items are the target's lines."""

    source_cells: int
    cells: Array = reads("rows", "columns", 4, element="int")
    shares: Array = reads("rows", "columns", 4)
    source: Array = reads("views", "source_cells")
    target: Array = writes("items", "columns")


class Weigh(LineKernel):
    """Gives each screened ray of one channel its variance, as measurement/variance.py states it. Items are lines.

    Each of the `slices` of a stack has its own three terms. A cone's rows share them, and are one another's neighbours.
    A ray with no photons in air is masked. `tally` counts the masked and the starved rays of each line.

    For a fit of the `counts`, the photons' term is left out, and its factor of exp(g) is the `photon_variance`. Only
    then is a count of zero kept, and only among few photons.
    """

    counts: bool
    slices: int
    photon_period: Long
    photons: Array = reads("photon_period")
    photon_factors: Array = reads("slices")
    floors: Array = reads("slices")
    edge_factors: Array = reads("slices")
    sinogram: Array = reads("items", "columns")
    removed_scatter: Array | None = reads("items", "columns")
    data: Array | None = writes("items", "columns")
    variance: Array | None = writes("items", "columns")
    photon_variance: Array | None = writes("items", "columns")
    tally: Array = writes("items", 2, element="int")


class BackprojectPoints(LineKernel):
    """FBP at a few points of many parallel slices, for the fit of rings. Items are the points, and cells the slices.

    `filtered` has the slices innermost. Lengths are in columns, and the rest is as in `BackprojectFiltered`.
    """

    beam: BeamKind
    angles: int
    padded: int
    source_to_axis: float
    source_to_detector: float
    column_zero: float
    points: Array = reads("items", 2)
    directions: Array = reads("angles", 2)
    filtered: Array = reads("angles", "padded", "columns")
    values: Array = writes("items", "columns")

    @property
    def cost(self) -> float:
        return self.angles * (30 + self.columns)


class SeparateSteps(Kernel):
    """Parts each slice's slopes into a few steps and the rest, as inspection/rings.py states it. Items are slices.

    The slopes are `circles` in each sector, and step k adds `shape` to those within `reach` of circle k. `steps` start
    as a guess. `system` is working space, whose last row is left holding the multipliers.
    """

    slices: int
    size: int
    circles: int
    reach: int
    rounds: int
    step_variance: float
    shape: Array = reads("taps")
    covariance: Array = reads("size", "size")
    noise: Array = reads("slices", "size")
    slopes: Array = reads("slices", "size")
    steps: Array = writes("slices", "circles")
    system: Array = writes("slices", "system_rows", "size")

    @property
    def taps(self) -> int:
        return 2 * self.reach + 1

    @property
    def system_rows(self) -> int:
        return self.size + 1

    @property
    def items(self) -> int:
        return self.slices

    @property
    def cost(self) -> float:
        return self.rounds * self.size**3 / 3
