"""Solves the equations as they stand, a view at a time."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.errors import InputError
from nkm_gpu.solvers.block.view_misfit import ViewMisfit
from nkm_gpu.solvers.iteration import Iteration, Report
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.row_action.kaczmarz import LEAST_GAIN, PATIENCE, STALL, TOLERANCE, KaczmarzOptions


class BlockKaczmarz(Iteration):
    """The misfit must have unit variances. `data_norm` and `unwhiten` are for each slice."""

    on_host = (*Iteration.on_host, "relaxation", "previous", "best", "idle")

    def __init__(
        self,
        misfit: ViewMisfit,
        image: Array,
        unwhiten: NDArray[np.float64],
        data_norm: NDArray[np.float64],
        options: KaczmarzOptions,
        constraints: Constraints,
    ) -> None:
        super().__init__(misfit.space, image, options.seed)
        self.misfit, self.unwhiten, self.constraints = misfit, unwhiten, constraints
        self.scale = np.maximum(data_norm, 1e-30)
        self.tolerance = TOLERANCE[self.space.real.name] if options.tolerance is None else options.tolerance
        self.relaxation = options.relaxation or 1.0
        self.previous, self.best = np.full(self.space.slices, np.inf), np.full(self.space.slices, np.inf)
        self.idle = np.zeros(self.space.slices, int)

    def step(self, report: Report) -> tuple[float, float]:
        was_running = self.running
        self.misfit.begin_epoch(self.random())
        self.misfit.plain_steps(self.image, self.unwhiten, self.relaxation)()
        self.constraints.clip(self.space, self.image)
        self.epoch += 1
        residual = self.misfit.residual_norm() / self.scale
        if not np.isfinite(residual[was_running]).all():
            raise InputError(
                "The images overflow. Lower the relaxation, or use projector='exact', which undoes such steps."
            )
        if (residual > STALL * self.previous)[was_running].all():
            self.relaxation *= 0.7
        gained = residual < (1 - LEAST_GAIN) * self.best
        self.previous, self.best = residual, np.where(gained, residual, self.best)
        self.idle = np.where(gained, 0, self.idle + 1)
        if self.tolerance > 0:
            self.finish("tolerance", residual <= self.tolerance)
            self.finish("stagnation", self.idle >= PATIENCE)
        worst = float(residual[was_running].max())
        return worst, worst
