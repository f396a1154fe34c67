"""A system of equations on a device: rows, data and spectra, and the kernels that act on them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import Reduce, Size, Spectra
from nkm_gpu.backends.kernels.projection import Sweep
from nkm_gpu.backends.kernels.row_action import (
    LinearProximalStep,
    LinearStep,
    MeasureLinear,
    MeasureSpectral,
    OwnMetricStep,
    SpectralProbe,
    SpectralProximalStep,
    SpectralStep,
    StepRule,
)
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import every_ray


class Sums(NamedTuple):
    """Over the rays of each slice."""

    squares: NDArray[np.float64]
    positive_squares: NDArray[np.float64]


def _spectra(space: TracedSpace, rows: RowSet, model: SpectralModel) -> Spectra:
    backend, block = space.backend, Size.WIDEST
    padding = (0, -model.energies.size % block)
    weights = np.pad(np.concatenate(model.weights), ((0, 0), padding))
    used = weights > 0
    first, end = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    # Loads need no alignment, so a whole number of vectors may begin at any bin.
    length = -(-(end - first) // block) * block
    first = np.maximum(0, end - length)
    counts = [len(table) for table in model.weights]
    starts = np.cumsum([0, *counts[:-1]])
    partners, of_ray = [], []
    for channel, beam in enumerate(rows.beams):
        place = (np.arange(counts[channel]) + 0.5) / counts[channel]
        others = np.roll(np.arange(model.channels), -channel)
        partners.append(np.stack([starts[other] + (place * counts[other]).astype(int) for other in others], axis=1))
        of_column = (starts[channel] + np.arange(beam.columns) % counts[channel]).astype(np.int32)
        of_ray.append(np.tile(of_column, beam.views * (beam.rows or 1)))
    return Spectra(
        materials=space.materials,
        bins=weights.shape[1],
        count=len(weights),
        channels=model.channels,
        rays=rows.count,
        attenuation=backend.upload(np.pad(model.attenuation, ((0, 0), padding), mode="edge"), space.real),
        weights=backend.upload(weights, space.real),
        extents=backend.upload(np.stack([first, first + length], axis=1), np.int32),
        partners=backend.upload(np.concatenate(partners), np.int32),
        of_ray=backend.upload(np.concatenate(of_ray), np.int32),
    )


def sums(space: TracedSpace, values: Array) -> Sums:
    """Over an array whose last axis is slices."""
    slices = values.shape[-1]
    count = values.size // slices
    partial_sums = space.backend.zeros((-(-count // Size.CHUNK), Size.STATISTICS, slices), space.real)
    space.run(Reduce(count=count, slices=slices, values=values, partial_sums=partial_sums))
    # Summed along a contiguous axis, so that a slice's total does not depend on how many others there are.
    by_chunk = np.ascontiguousarray(np.moveaxis(space.backend.download(partial_sums), 0, -1), np.float64)
    return Sums(*by_chunk.sum(axis=-1))


class Equations(ABC):
    """`data` and `variance` are laid out by `by_ray`. Every kernel leaves the rays' residuals in `residuals`."""

    def __init__(self, space: TracedSpace, rows: RowSet, data: Array, variance: Array | None = None) -> None:
        self.space, self.rows, self.data, self.variance = space, rows, data, variance
        self.residuals = self.per_ray()

    def per_ray(self, count: int = 1) -> Array:
        return self.space.backend.zeros((self.rows.count, count, self.space.slices), self.space.real)

    def residual_norm(self) -> NDArray[np.float64]:
        return np.sqrt(sums(self.space, self.residuals).squares)

    def data_norm(self) -> NDArray[np.float64]:
        """Of the positive data, which leaves out the masked."""
        return np.sqrt(sums(self.space, self.data).positive_squares)

    @abstractmethod
    def measure(self, image: Array) -> None:
        """Sets every ray's residual."""

    @abstractmethod
    def step(self, sweep: Sweep, image: Array, rule: StepRule, *, own_metric: bool = False) -> Kernel:
        """Kaczmarz steps. With `own_metric`, each ray whitens its step by its own Jacobian."""

    @abstractmethod
    def proximal_step(self, sweep: Sweep, image: Array, duals: Array, unwhiten: Array, outlier: float) -> Kernel:
        """Steps that replace each ray's dual. They need the `variance`."""


class SpectralEquations(Equations):
    """One equation h(A f) = g for each ray."""

    def __init__(
        self,
        space: TracedSpace,
        rows: RowSet,
        data: Array,
        model: SpectralModel,
        variance: Array | None = None,
        photon_variance: Array | None = None,
    ) -> None:
        super().__init__(space, rows, data, variance)
        self.photon_variance = photon_variance
        self.model, self.spectra = model, _spectra(space, rows, model)

    def measure(self, image: Array) -> None:
        sweep = every_ray(self.space, self.rows)
        self.space.run(
            MeasureSpectral(sweep=sweep, spectra=self.spectra, data=self.data, residuals=self.residuals, image=image)
        )

    def step(self, sweep: Sweep, image: Array, rule: StepRule, *, own_metric: bool = False) -> Kernel:
        kind = OwnMetricStep if own_metric else SpectralStep
        return kind(sweep=sweep, spectra=self.spectra, data=self.data, residuals=self.residuals, rule=rule, image=image)

    def _weighted(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("spectra", "data", "residuals", "variance", "photon_variance")}

    def proximal_step(self, sweep: Sweep, image: Array, duals: Array, unwhiten: Array, outlier: float) -> Kernel:
        return SpectralProximalStep(
            sweep=sweep, outlier=outlier, unwhiten=unwhiten, duals=duals, image=image, **self._weighted()
        )

    def probe(self, sweep: Sweep, image: Array, unwhiten: Array, outlier: float, probe: int, column: Array) -> Kernel:
        return SpectralProbe(
            sweep=sweep, outlier=outlier, unwhiten=unwhiten, probe=probe, image=image, column=column, **self._weighted()
        )


class LinearEquations(Equations):
    """A f = z for each ray and material, with z the basis line integrals and `variance` their covariance."""

    def measure(self, image: Array) -> None:
        sweep = every_ray(self.space, self.rows)
        self.space.run(MeasureLinear(sweep=sweep, data=self.data, residuals=self.residuals, image=image))

    def step(self, sweep: Sweep, image: Array, rule: StepRule, *, own_metric: bool = False) -> Kernel:
        # The Jacobian is the identity, so every metric gives the same step.
        return LinearStep(sweep=sweep, data=self.data, residuals=self.residuals, rule=rule, image=image)

    def proximal_step(self, sweep: Sweep, image: Array, duals: Array, unwhiten: Array, outlier: float) -> Kernel:
        assert self.variance is not None
        return LinearProximalStep(
            sweep=sweep,
            data=self.data,
            residuals=self.residuals,
            outlier=outlier,
            unwhiten=unwhiten,
            covariance=self.variance,
            duals=duals,
            image=image,
        )
