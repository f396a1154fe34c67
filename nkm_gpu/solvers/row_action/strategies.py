"""Which rows an epoch of Algorithm 3 takes, and in what order. An epoch is as many steps as there are rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.projection import Sweep
from nkm_gpu.backends.kernels.row_action import Selection, StepRule
from nkm_gpu.projection.traced import one_by_one, sweep_of
from nkm_gpu.solvers.iteration import Report
from nkm_gpu.solvers.row_action.equations import Equations, SpectralEquations, sums
from nkm_gpu.solvers.row_action.exact_rule import residual_rule, run_epoch
from nkm_gpu.solvers.selection import NEGLIGIBLE

# More refreshes in an epoch cost as many passes over the rays, and gain little.
REFRESHES = 10


@dataclass(frozen=True)
class Stepping:
    """What a strategy acts on."""

    equations: Equations
    image: Array
    own_metric: bool
    relaxation: float
    theta: float | None


class RowStrategy(Protocol):
    def epoch(self, random: np.random.Generator, rule: StepRule, report: Report) -> None:
        """Takes an epoch of steps, and leaves recent residuals behind. A slow one reports how much of it is done."""


class ShuffledWaves:
    """Views in random order, each as waves. Taking a view's waves together keeps the image in each core's cache."""

    def __init__(self, stepping: Stepping) -> None:
        self.stepping, self.equations = stepping, stepping.equations
        self.space, self.rows = self.equations.space, self.equations.rows
        self.order = self.space.backend.upload(self.rows.waves.order, np.int32)

    def epoch(self, random: np.random.Generator, rule: StepRule, report: Report) -> None:
        spans = self.rows.waves.of_views(self.rows.order.shuffled(random))[0]
        self.step(sweep_of(self.space, self.rows, spans, self.order), rule)

    def step(self, sweep: Sweep, rule: StepRule) -> None:
        self.space.run(self.equations.step(sweep, self.stepping.image, rule, own_metric=self.stepping.own_metric))

    def refresh(self) -> None:
        self.equations.measure(self.stepping.image)


class Cyclic(ShuffledWaves):
    def epoch(self, random: np.random.Generator, rule: StepRule, report: Report) -> None:
        self.step(one_by_one(self.space, self.rows, np.flatnonzero(self.rows.tracing.entry_counts)), rule)


class UniformRandom(ShuffledWaves):
    def __init__(self, stepping: Stepping) -> None:
        super().__init__(stepping)
        # An epoch misses a third of the rows, which must not count as solved.
        self.refresh()

    def epoch(self, random: np.random.Generator, rule: StepRule, report: Report) -> None:
        rays = self.rows.tracing.waves.order
        self.step(one_by_one(self.space, self.rows, random.choice(rays, rays.size)), rule)


class Positive(ShuffledWaves):
    """Strategies 1 and 2: every row is visited, and stepped on if its residual is positive.

    Those steps alone end where no residual is positive, which need not be a solution. So once the positive ones are
    negligible, an epoch steps on every row.
    """

    def epoch(self, random: np.random.Generator, rule: StepRule, report: Report) -> None:
        self.refresh()
        totals = sums(self.space, self.equations.residuals)
        negligible = (totals.positive_squares < NEGLIGIBLE**2 * totals.squares).all()
        super().epoch(random, rule if negligible else replace(rule, selection=Selection.POSITIVE_ROWS), report)


class Greedy(ShuffledWaves):
    """Refreshes all residuals several times an epoch, and steps on rows drawn by their squared residuals.

    Not the exact rule. The very largest residuals belong to neighbouring rays, and after one step on them the rest
    would be wasted; drawing spreads the steps out.
    """

    def epoch(self, random: np.random.Generator, rule: StepRule, report: Report) -> None:
        rays = self.rows.tracing.waves.order
        count = -(-rays.size // REFRESHES)
        for _ in range(REFRESHES):
            self.refresh()
            squares = self.space.backend.download(self.equations.residuals)[rays, 0, 0].astype(np.float64) ** 2
            # The largest of these keys are a weighted sample without replacement.
            keys = squares / (random.exponential(size=rays.size) + 1e-300)
            drawn = rays[np.sort(np.argpartition(-keys, count - 1)[:count])]
            self.step(one_by_one(self.space, self.rows, random.permutation(drawn)), rule)
        self.refresh()


class ExactRule:
    """The rules that look at every residual before every step. One slice at a time."""

    def __init__(self, stepping: Stepping, name: str) -> None:
        assert isinstance(stepping.equations, SpectralEquations) and stepping.equations.space.slices == 1
        self.stepping, self.equations = stepping, stepping.equations
        self.kernel = residual_rule(self.equations, stepping.image, name, stepping.relaxation, stepping.theta)

    def epoch(self, random: np.random.Generator, rule: StepRule, report: Report) -> None:
        run_epoch(self.equations, self.kernel, int(random.integers(2**62)), report)
        self.equations.measure(self.stepping.image)


STRATEGIES: dict[str, Callable[[Stepping], RowStrategy]] = {
    "waves": ShuffledWaves,
    "cyclic": Cyclic,
    "random": UniformRandom,
    "positive": Positive,
    "greedy": Greedy,
    "max-residual": lambda stepping: ExactRule(stepping, "max-residual"),
    "theta": lambda stepping: ExactRule(stepping, "theta"),
    "weighted-random": lambda stepping: ExactRule(stepping, "weighted-random"),
}
# These take the paper's plain step, on spectral equations only.
EXACT_RULES = ("max-residual", "theta", "weighted-random")
# The rows that these take do not depend on the data, so slices can go together.
BLIND = ("waves", "cyclic", "random")
