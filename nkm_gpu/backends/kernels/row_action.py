"""Steps on one ray at a time, and the residuals that steer them.

Spectral kernels have one datum for each ray, and linear ones a basis line integral for each material. NaN masks a ray.
Steps are taken in the whitened metric, and `unwhiten` has a matrix for each slice.
"""

from __future__ import annotations

import enum

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel, Long, Struct, reads, writes
from nkm_gpu.backends.kernels.common import Layout, Spectra
from nkm_gpu.backends.kernels.per_ray import Strategy
from nkm_gpu.backends.kernels.projection import Rows, SweepKernel

RAYS, SLICES, IMAGE = "sweep.rows.rays", "sweep.layout.slices", "sweep.layout.size"


class Selection(enum.IntEnum):
    """Which of the visited rows are stepped on."""

    EVERY_ROW = 0
    POSITIVE_ROWS = 1


class StepRule(Struct):
    """The length and direction of Kaczmarz steps, and the rows that take them.

    Rows are taken to have a squared norm of at least `least_norm`. A step may be at most `obliquity` times as long as
    the orthogonal one.
    """

    materials: int
    slices: int
    selection: Selection
    least_norm: float
    obliquity: float
    unwhiten: Array = reads("materials", "materials", "slices")
    relaxation: Array = reads("slices")


class SpectralKernel(SweepKernel):
    spectra: Spectra
    data: Array = reads(RAYS, SLICES)
    residuals: Array = writes(RAYS, SLICES)

    @property
    def ray_cost(self) -> float:
        return super().ray_cost + 30 * self.spectra.bins


class LinearKernel(SweepKernel):
    data: Array = reads(RAYS, "materials", SLICES)
    residuals: Array = writes(RAYS, SLICES)


class MeasureSpectral(SpectralKernel):
    """residuals = data - h(A image). Items are waves."""

    image: Array = reads(IMAGE)


class MeasureLinear(LinearKernel):
    """residuals = |data - A image|. Items are waves."""

    image: Array = reads(IMAGE)


class SpectralStep(SpectralKernel):
    """The paper's step on each ray, in the whitened metric. Items are waves."""

    rule: StepRule
    image: Array = writes(IMAGE)


class OwnMetricStep(SpectralKernel):
    """A step in each ray's own metric (G'G)^-1, with G the Jacobian of all channels at that ray. Items are waves."""

    rule: StepRule
    image: Array = writes(IMAGE)


class LinearStep(LinearKernel):
    """The linear Kaczmarz step on each ray, for all materials at once. Items are waves."""

    rule: StepRule
    image: Array = writes(IMAGE)


class WeightedKernel(SpectralKernel):
    """Residuals are in standard deviations. With `photon_variance`, 1 / photons, the readings are fitted as counts."""

    outlier: float
    unwhiten: Array = reads("materials", "materials", SLICES)
    variance: Array = reads(RAYS, SLICES)
    photon_variance: Array | None = reads(RAYS, SLICES)


class SpectralProximalStep(WeightedKernel):
    """Replaces each ray's dual by the proximal step of its weighted misfit. Items are waves.

    Past `outlier` standard deviations the misfit grows linearly.
    """

    duals: Array = writes(RAYS, "materials", SLICES)
    image: Array = writes(IMAGE)


class SpectralProbe(WeightedKernel):
    """Back-projects column `probe` of each ray's curvature into `column`. Items are waves.

    One past the last column is the ray's steepest descent.
    """

    probe: int
    image: Array = reads(IMAGE)
    column: Array = writes(IMAGE)


class LinearProximalStep(LinearKernel):
    """As SpectralProximalStep, for basis line integrals with a covariance. Items are waves."""

    outlier: float
    unwhiten: Array = reads("materials", "materials", SLICES)
    covariance: Array = reads(RAYS, "materials", "materials", SLICES)
    duals: Array = writes(RAYS, "materials", SLICES)
    image: Array = writes(IMAGE)


class ForecastSize(enum.IntEnum):
    """The rays in a run of a column and the words that hold it, the SIMD vectors in a block, and the rays in a band."""

    RUN_LENGTH = 4
    RUN_WORDS = 5
    BAND_RAYS = 32768
    BLOCK_VECTORS = 8


class Forecasts(Struct):
    """A forecast of each ray's residual, and the matrix by columns that keeps it up to date.

    A ray's record holds its forecast, how far it has travelled, and its curvature and gradient as last evaluated.
    `rounding` is the relative error of a step's forecast; `own_rounding` turns that of storing one into travel.
    """

    materials: int
    rays: Long
    pixels: Long
    bands: int
    run_count: Long
    farthest: float
    rounding: float
    own_rounding: float
    column_starts: Array = reads("column_bounds", element="long long")
    runs: Array = reads("run_count", ForecastSize.RUN_WORDS, element="unsigned short")
    overlaps: Array = writes(ForecastSize.BAND_RAYS + ForecastSize.RUN_LENGTH, element="float")
    records: Array = writes("rays", "fields", element="float")
    block_uppers: Array = writes("most_blocks", element="float")
    block_lowers: Array = writes("most_blocks", element="float")
    block_squares: Array = writes("most_blocks", element="float")
    loosest: Array = writes(1, element="float")

    @property
    def column_bounds(self) -> int:
        return self.bands * self.pixels + 1

    @property
    def fields(self) -> int:
        return 3 + self.materials

    @property
    def most_blocks(self) -> int:
        return self.rays // ForecastSize.BLOCK_VECTORS


class ResidualRule(Kernel):
    """Steps by a rule that needs every residual before each step, on one slice. Items are steps.

    `spread_weights` are the spectra, weighted so that their mean bounds the model's curvature.
    """

    seed: Long
    steps: Long
    strategy: Strategy
    theta: float
    relaxation: float
    layout: Layout
    rows: Rows
    spectra: Spectra
    forecasts: Forecasts
    spread_weights: Array = reads("spectra.count", "spectra.bins")
    data: Array = reads("rows.rays")
    row_pixels: Array = writes("rows.longest", element="int")
    row_lengths: Array = writes("rows.longest", element="float")
    chosen: Array = writes("rows.rays", element="int")
    image: Array = writes("layout.pixels", "materials")

    @property
    def items(self) -> int:
        return self.steps

    @property
    def cost(self) -> float:
        return 20 * self.rows.rays + 8 * self.rows.longest * self.forecasts.run_count / self.layout.pixels

    @property
    def materials(self) -> int:
        return self.layout.materials

    @property
    def sequential(self) -> bool:
        return True
