"""The small systems of matched rays. Items are rays."""

from __future__ import annotations

import enum
from typing import Any

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.base import Kernel, Long, reads, writes
from nkm_gpu.backends.kernels.common import RayTables


class Status(enum.IntEnum):
    """Why a ray's solve ended. The paths of every ray are finite.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> (nkm.decompose([[2.0, np.nan], [1.7, 1.7]], spectra, ["water", "bone"]).status == nkm.Status.CONVERGED).tolist()
    [True, False]
    """

    CONVERGED = 0
    """Within the tolerance; with more spectra than materials, of the best fit."""
    ITERATION_LIMIT = 1
    """Out of steps. The paths are the best found."""
    NO_SOLUTION = 2
    """No step lowers the residual, as when noise takes the data out of the model's range."""
    INVALID_DATA = 3
    """NaN, infinity or no photons in air. The paths are zero."""
    STARVED = 4
    """Too few photons: zero counts were taken as half a count, or an insignificant negative path was held back."""

    # CuPy compares its arrays with plain integers only. With this priority it hands the comparison over.
    __array_priority__ = 1000
    __hash__ = int.__hash__

    def __eq__(self, other: Any) -> Any:
        return other == int(self) if hasattr(other, "shape") else int(self) == other

    def __ne__(self, other: Any) -> Any:
        return other != int(self) if hasattr(other, "shape") else int(self) != other


class InterimStatus(enum.IntEnum):
    """A status that no caller sees: the fitted inverse has left this ray to the full solver."""

    PENDING = len(Status)


class Strategy(enum.IntEnum):
    """Which row a step takes; BLOCK takes all of a ray's rows at once."""

    BLOCK = 0
    CYCLIC = 1
    POSITIVE = 2
    THETA = 3
    MAX_RESIDUAL = 4
    RANDOM = 5
    WEIGHTED_RANDOM = 6

    @classmethod
    def named(cls, name: str) -> Strategy:
        return cls[name.upper().replace("-", "_")]


class Restarts(enum.IntEnum):
    """Which rays are solved again from other starts: none, those that failed, or all that keep a residual."""

    NO_RESTARTS = 0
    RESTART_FAILED = 1
    RESTART_INEXACT = 2


class FitSize(enum.IntEnum):
    """The terms of the polynomials for the middle and the width of the fitted band."""

    ENVELOPE = 5


class RayKernel(Kernel):
    rays: Long
    model: RayTables

    @property
    def items(self) -> int:
        return self.rays

    @property
    def cost(self) -> float:
        return self.model.cost

    @property
    def materials(self) -> int:
        return self.model.materials


class Evaluate(RayKernel):
    """The model at `paths`: those of its values, gradients and covariance that are asked for.

    The covariance is that of the paths, given the data's `variance`.
    """

    paths: Array = reads("model.materials", "rays")
    variance: Array | None = reads("model.channels", "rays")
    values: Array | None = writes("model.channels", "rays")
    gradients: Array | None = writes("model.channels", "model.materials", "rays")
    covariance: Array | None = writes("model.materials", "model.materials", "rays")


class Decompose(RayKernel):
    """Solves each ray. `paths` holds the start, and then the solution.

    With `start_inside`, the start is instead a mixture of positive paths that matches the readings.
    """

    seed: Long
    photon_period: Long
    strategy: Strategy
    restarts: Restarts
    start_inside: bool
    max_steps: int
    pending_only: bool
    mask_failures: bool
    tolerance: float
    theta: float
    data: Array = reads("model.channels", "rays")
    photons: Array | None = reads("model.channels", "photon_period")
    paths: Array = writes("model.materials", "rays")
    status: Array = writes("rays", element="unsigned char")

    @property
    def cost(self) -> float:
        return self.model.cost * (min(self.max_steps, 2) if self.strategy == Strategy.BLOCK else self.max_steps / 2)


class FittedInverse(Kernel):
    """A polynomial inverse of a 2 x 2 model over a band of the data plane; solvers/per_ray/inverse_fit.py makes it."""

    rays: Long
    along: int
    across: int
    trusted: bool
    shift: float
    scale: float
    origin: float
    shear: float
    envelope: Array = reads(2, FitSize.ENVELOPE)
    coefficients: Array = reads("along", "across", 2)
    data: Array = reads(2, "rays")
    paths: Array = writes(2, "rays")
    status: Array = writes("rays", element="unsigned char")

    @property
    def items(self) -> int:
        return self.rays

    @property
    def cost(self) -> float:
        return self.along * self.across / 2
