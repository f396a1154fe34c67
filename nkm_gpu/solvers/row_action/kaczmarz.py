"""Solves the equations as they stand: the paper's Algorithm 3, and linear Kaczmarz for the two-step method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.row_action import Selection, StepRule
from nkm_gpu.physics.model import whitening
from nkm_gpu.solvers.iteration import Iteration, Report
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.row_action.equations import Equations, SpectralEquations, sums
from nkm_gpu.solvers.row_action.strategies import STRATEGIES, Stepping

TOLERANCE = {"float32": 5e-7, "float64": 2e-14}
# A step in a ray's own metric is oblique in the common one, and such steps can amplify one another, most of all from
# a cold start. So their length is bounded, by a multiple of the orthogonal step's that grows with each epoch.
OBLIQUITY_GROWTH, MOST_OBLIQUITY = 1.3, 4.0
# Rays that only clip a corner would turn their rounding or noise into huge steps. In pixels.
SHORTEST_ROW = 0.5
# Residual ratios from one epoch to the next: over the first the epoch is undone, over the second steps shrink.
BLOW_UP, STALL = 2.0, 0.99
# A valid first epoch through a thick object can show nearly 100 times the data, while some paths are negative.
COLD_RESIDUAL = 200.0
# Steps halve when an epoch is undone, and grow back by this factor with each good one.
RECOVERY = 1.15
# Stagnation is less than this gain on the best residual, in this many epochs.
LEAST_GAIN, PATIENCE = 0.01, 4


@dataclass(frozen=True)
class KaczmarzOptions:
    strategy: str = "waves"
    plain: bool = False
    relaxation: float | None = None
    tolerance: float | None = None
    theta: float | None = None
    seed: int = 0


class Kaczmarz(Iteration):
    """Unless `plain`, steps are taken in a whitened material basis and the residual is watched.

    `jacobians` is (slices, channels, materials) at a typical ray of each slice.
    """

    on_host = (*Iteration.on_host, "relaxation", "step_scale", "previous", "best", "idle")

    def __init__(
        self,
        equations: Equations,
        image: Array,
        jacobians: NDArray[np.float64],
        options: KaczmarzOptions,
        constraints: Constraints,
    ) -> None:
        super().__init__(equations.space, image, options.seed)
        self.equations = equations
        space, self.options, self.constraints = self.space, options, constraints
        self.tolerance = TOLERANCE[space.real.name] if options.tolerance is None else options.tolerance
        whitened = isinstance(equations, SpectralEquations) and not options.plain
        unwhiten = whitening(jacobians.swapaxes(1, 2) @ jacobians)[1]
        self.unwhiten = space.per_slice(
            unwhiten if whitened else np.broadcast_to(np.eye(space.materials), unwhiten.shape)
        )
        self.relaxation = np.full(space.slices, options.relaxation or 1.0)
        self.trusted, self.start = image.copy(), space.zeros()
        self.arrays |= {"trusted": self.trusted, "residuals": equations.residuals}
        self.previous, self.best = np.full(space.slices, COLD_RESIDUAL), np.full(space.slices, np.inf)
        self.step_scale = np.ones(space.slices)
        self.idle = np.zeros(space.slices, int)
        self.scale = np.maximum(equations.data_norm(), 1e-30)
        if self._image_sizes().any():
            equations.measure(image)
            self.previous = np.fmax(self.previous, equations.residual_norm() / self.scale)
        self.least_norm = 0.0 if options.plain else (SHORTEST_ROW * space.grid.pixel_size) ** 2
        stepping = Stepping(equations, image, whitened, options.relaxation or 1.0, options.theta)
        self.strategy = STRATEGIES[options.strategy](stepping)

    def step(self, report: Report) -> tuple[float, float]:
        space, was_running = self.space, self.running
        self.start[...] = self.image
        rule = StepRule(
            materials=space.materials,
            slices=space.slices,
            selection=Selection.EVERY_ROW,
            least_norm=self.least_norm,
            obliquity=min(OBLIQUITY_GROWTH ** min(self.epoch, 100), MOST_OBLIQUITY),
            unwhiten=self.unwhiten,
            relaxation=space.per_slice(self.relaxation * self.step_scale),
        )
        self.strategy.epoch(self.random(), rule, report)
        self.constraints.clip(space, self.image)
        self.epoch += 1
        residual = self.equations.residual_norm() / self.scale
        self._judge(residual)
        worst = float(np.minimum(self.previous, 1e30)[was_running].max())
        return worst, worst

    def _judge(self, residual: NDArray[np.float64]) -> None:
        plain = self.options.plain
        valid = np.isfinite(residual) & np.isfinite(self._image_sizes())
        failed = ~valid if plain else ~(valid & (residual <= BLOW_UP * self.previous))
        # An epoch's residuals vouch for the image that it started from, not for the one that it left.
        self.space.assign(self.trusted, self.start, ~failed)
        self.space.assign(self.image, self.trusted, failed)
        if not plain:
            stalled = ~failed & (residual > STALL * self.previous) & (self.epoch > 1)
            self.relaxation = self.relaxation * np.where(stalled, 0.7, 1.0)
            self.step_scale = np.minimum(1, self.step_scale * np.where(failed, 0.5, RECOVERY))
        self.previous = np.where(failed, self.previous, residual)
        gained = ~failed & (residual < (1 - LEAST_GAIN) * self.best)
        self.best, self.idle = np.where(gained, residual, self.best), np.where(gained, 0, self.idle + ~failed)
        self.finish("divergence", failed & (plain | (self.step_scale < 1e-3)))
        if self.tolerance > 0:
            self.finish("tolerance", ~failed & (residual <= self.tolerance))
            self.finish("stagnation", self.idle >= PATIENCE * (4 if plain else 1))

    def _image_sizes(self) -> NDArray[np.float64]:
        space = self.equations.space
        return np.concatenate([sums(space, self.image[group]).squares for group in range(self.image.shape[0])])
