"""The small systems of matched rays (the paper's Algorithm 2), and the model that they invert."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.common import RayTables, Size
from nkm_gpu.backends.kernels.per_ray import Decompose, Evaluate, Restarts, Strategy
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.physics.model import SpectralModel, whitening

RAY_STRATEGIES = ("block", "cyclic", "positive", "theta", "max-residual", "random", "weighted-random")
RAY_TOLERANCE = {"float32": 1e-5, "float64": 1e-13}
BLOCK_STEPS, ROW_STEPS = 60, 20_000
# Soft photons make narrow, curved valleys for rays through almost nothing.
SOFT_BLOCK_STEPS = 300
# The first steps from zero are taken on a model with this many bins. It gives only a start, never an answer.
COARSE_BINS = 20


@dataclass(frozen=True)
class RayOptions:
    strategy: str = "block"
    tolerance: float | None = None
    max_steps: int | None = None
    theta: float | None = None
    seed: int = 0
    restart: bool = True
    """Whether a doubtful block solve is tried again from other starts."""
    deepest_valley: bool = True
    """Whether a ray that converged with a residual is doubtful. Its neighbours may then end in different valleys."""
    mask_failures: bool = False
    """NaN for the paths of unsolved rays, which is how row action is told to pass them over."""


class RayModel:
    """A spectral model on a device. Arrays are (channels or materials, rays), and ray i is in column i % columns."""

    def __init__(self, backend: Backend, model: SpectralModel, real: DTypeLike) -> None:
        self.backend, self.model, self.real = backend, model, np.dtype(real)
        self.materials, bins = model.attenuation.shape
        self.columns = max(len(weights) for weights in model.weights)
        stride = self.columns + Size.WIDEST if self.columns > 1 else 1
        weights = np.stack([table[np.arange(stride) % len(table)].T for table in model.weights])
        jacobian = model.usual_jacobian
        self._soft = model.is_soft
        self.tables = RayTables(
            materials=self.materials,
            bins=bins,
            channels=model.channels,
            columns=self.columns,
            stride=stride,
            attenuation=backend.upload(model.attenuation, real),
            weights=backend.upload(weights, real),
            typical=backend.upload(jacobian.mean(axis=0), real),
            ranges=backend.upload(np.ptp(model.attenuation, axis=1), real),
            unwhiten=backend.upload(whitening(jacobian.T @ jacobian)[1], real),
        )

    @functools.cached_property
    def _coarse(self) -> RayModel | None:
        if self.tables.bins <= 3 * COARSE_BINS or self.materials > self.model.channels or self._soft:
            return None
        return RayModel(self.backend, self.model.coarse(COARSE_BINS), self.real)

    def _evaluation(self, paths: Array) -> Evaluate:
        """With nothing asked for yet."""
        return Evaluate(
            rays=paths.shape[-1],
            model=self.tables,
            paths=paths,
            variance=None,
            values=None,
            gradients=None,
            covariance=None,
        )

    def values(self, paths: Array) -> Array:
        values = self.backend.zeros((self.model.channels, paths.shape[-1]), self.real)
        self.backend.bind(replace(self._evaluation(paths), values=values), self.real)()
        return values

    def gradients(self, paths: Array) -> Array:
        gradients = self.backend.zeros((self.model.channels, *paths.shape), self.real)
        self.backend.bind(replace(self._evaluation(paths), gradients=gradients), self.real)()
        return gradients

    def covariance(self, paths: Array, variance: Array) -> Array:
        """The inverse of G' diag(1 / variance) G for each ray."""
        covariance = self.backend.zeros((self.materials, *paths.shape), self.real)
        self.backend.bind(replace(self._evaluation(paths), variance=variance, covariance=covariance), self.real)()
        return covariance

    def tolerance(self, options: RayOptions) -> float:
        return RAY_TOLERANCE[self.real.name] if options.tolerance is None else options.tolerance

    def solve(
        self,
        data: Array,
        options: RayOptions,
        *,
        photons: Array | None = None,
        paths: Array | None = None,
        status: Array | None = None,
    ) -> tuple[Array, Array]:
        """Paths and statuses.

        `paths` is a start (NaN for none), overwritten; given a `status`, only PENDING rays are solved.
        `photons` is (channels, period), repeating along the rays.
        """
        rays, block = data.shape[-1], options.strategy == "block"
        block_steps = SOFT_BLOCK_STEPS if self._soft else BLOCK_STEPS
        steps = (block_steps if block else ROW_STEPS) if options.max_steps is None else options.max_steps
        pending_only, start_inside = status is not None, self._soft and paths is None
        restarts = Restarts.RESTART_INEXACT if self._soft and options.deepest_valley else Restarts.RESTART_FAILED
        if paths is None and block and options.max_steps is None and self._coarse:
            paths = self._coarse.solve(
                data, RayOptions(tolerance=3e-4, max_steps=12, mask_failures=True, restart=False), photons=photons
            )[0]
        paths = self.backend.zeros((self.materials, rays), self.real) if paths is None else paths
        status = self.backend.zeros(rays, np.uint8) if status is None else status
        kernel = Decompose(
            rays=rays,
            seed=options.seed,
            photon_period=1 if photons is None else photons.shape[-1],
            strategy=Strategy.named(options.strategy),
            restarts=restarts if block and options.restart else Restarts.NO_RESTARTS,
            start_inside=start_inside,
            max_steps=steps,
            pending_only=pending_only,
            mask_failures=options.mask_failures,
            tolerance=self.tolerance(options),
            theta=options.theta or 1 / math.sqrt(self.model.channels),
            model=self.tables,
            data=data,
            photons=photons,
            paths=paths,
            status=status,
        )
        self.backend.bind(kernel, self.real)()
        return paths, status
