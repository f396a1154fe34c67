"""The paper's Algorithm 1: the nonlinear Kaczmarz method for any system of equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.errors import InputError, frozen_array, number, one_of, whole
from nkm_gpu.solvers.per_ray.ray_model import RAY_STRATEGIES
from nkm_gpu.solvers.selection import NEGLIGIBLE, check_theta, warn_of_idle_rule

Vector = NDArray[np.float64]

SYSTEM_STRATEGIES = RAY_STRATEGIES[1:]


@dataclass(frozen=True, eq=False)
class Solution:
    x: Vector
    stop_reason: str
    """One of "tolerance", "step limit", "zero gradient" (no unsolved row can move x) and "divergence"."""
    rows: NDArray[np.intp]
    """The row of each step."""
    residual: float
    """The largest |F_j(x)|."""

    @property
    def converged(self) -> bool:
        return self.stop_reason == "tolerance"


def _choose(strategy: str, residuals: Vector, previous: int, theta: float, random: np.random.Generator) -> int:
    sizes = np.abs(residuals)
    if strategy == "weighted-random":
        weights = (sizes / sizes.max()) ** 2
        return int(random.choice(sizes.size, p=weights / weights.sum()))
    if strategy != "max-residual":
        allowed = (
            residuals >= NEGLIGIBLE * sizes.max() if strategy == "positive" else sizes >= theta * math.hypot(*sizes)
        )
        if (rows := np.flatnonzero(allowed)).size:
            return int(rows[np.searchsorted(rows, previous, side="right") % rows.size])
    return int(sizes.argmax())


def solve_system(
    functions: Sequence[Callable[[Vector], float]],
    gradients: Sequence[Callable[[Vector], ArrayLike]],
    start: ArrayLike,
    *,
    strategy: str = "max-residual",
    tolerance: float = 1e-12,
    max_steps: int = 10_000,
    theta: float | None = None,
    seed: int = 0,
    callback: Callable[[int, Vector], object] | None = None,
) -> Solution:
    """Solves F_j(x) = 0 by projecting on one row's tangent plane at a time, until every |F_j| <= `tolerance`.

    `strategy` is "max-residual", "cyclic", "positive", "theta", "random" or "weighted-random" (docs/methods.md).
    A row whose gradient is zero is passed over until x has moved. `callback(row, x)` follows each step.

    Examples
    --------
    >>> functions = [lambda x: x[0] ** 2 - 4, lambda x: x[0] * x[1] - 6]
    >>> gradients = [lambda x: [2 * x[0], 0], lambda x: [x[1], x[0]]]
    >>> found = nkm.solve_system(functions, gradients, [1.0, 1.0])
    >>> found.x.round(6).tolist()
    [2.0, 3.0]
    """
    for name, given in {"functions": functions, "gradients": gradients}.items():
        if not isinstance(given, Sequence) or not all(map(callable, given)):
            raise InputError(f"{name} must be a list with a function for each row.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the row and x, not {callback!r}.")
    count, x = len(functions), frozen_array("start", start, 1)
    if not count or len(gradients) != count:
        raise InputError(f"There are {count} functions and {len(gradients)} gradients. Give one of each for every row.")
    one_of("strategy", strategy, SYSTEM_STRATEGIES)
    tolerance, max_steps = number("tolerance", tolerance, least=0), whole("max_steps", max_steps)
    level = check_theta(theta, count) or 1 / math.sqrt(count)
    random = np.random.default_rng(whole("seed", seed, least=0))

    warn_of_idle_rule(strategy, theta, seed)

    def evaluate(point: Vector) -> Vector:
        return np.array([function(point) for function in functions], np.float64).reshape(count)

    if not np.isfinite(residuals := evaluate(x)).all():
        raise InputError(f"Function {np.isfinite(residuals).argmin()} is not finite at the start. Start elsewhere.")
    rows: list[int] = []
    stuck, row, reason, valid = np.zeros(count, bool), -1, "tolerance", (x, residuals)
    # The blind strategies need one row a step, so they look at all rows only once an epoch.
    blind = strategy in ("cyclic", "random")
    while np.abs(residuals).max() > tolerance:
        movable = np.where(stuck, 0.0, residuals)
        if len(rows) == max_steps or np.abs(movable).max() <= tolerance:
            reason = "step limit" if len(rows) == max_steps else "zero gradient"
            break
        for _ in range(min(count if blind else 1, max_steps - len(rows))):
            if blind:
                row = (row + 1) % count if strategy == "cyclic" else int(random.integers(count))
            else:
                row = _choose(strategy, movable, row, level, random)
            gradient = np.asarray(gradients[row](x), np.float64)
            if gradient.shape != x.shape:
                raise InputError(f"Gradient {row} has shape {gradient.shape}, but x has shape {x.shape}.")
            if (length := math.hypot(*gradient)) == 0:
                stuck[row] = True
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                moved = x - np.float64(functions[row](x) if blind else residuals[row]) / length * (gradient / length)
            stuck &= np.array_equal(moved, x)
            x = moved
            if not np.isfinite(x).all():
                break
            rows.append(row)
            if callback:
                callback(row, x.copy())
        if not (np.isfinite(x).all() and np.isfinite(residuals := evaluate(x)).all()):
            reason = "divergence"
            break
        valid = x, residuals
    return Solution(valid[0].copy(), reason, np.array(rows, np.intp), float(np.abs(valid[1]).max()))
