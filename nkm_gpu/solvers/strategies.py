"""Which rows an epoch of Algorithm 3 takes, and in what order. An epoch is as many steps as there are rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nkm_gpu.backends.protocol import Array
from nkm_gpu.backends.signatures import constant
from nkm_gpu.errors import InputError, number
from nkm_gpu.solvers.equations import RUN, Equations, runs

# Strategy 1 gives way once the positive residuals are under this share of the whole.
NEGLIGIBLE = 0.01
# The greedy variant takes the rows whose residual reaches their RMS, less a little for rounding.
# A higher bar converges more slowly.
GREEDY_LEVEL = 0.99
MOST_REFRESHES = 32


def check_theta(theta: Any, rows: int) -> float | None:
    if theta is not None and number("theta", theta, above=0) > (1 + 1e-9) / math.sqrt(rows):
        raise InputError(
            f"theta must be at most 1/sqrt({rows}) = {1 / math.sqrt(rows):.3g}, or no row need meet the rule."
        )
    return None if theta is None else float(theta)


@dataclass(frozen=True)
class Stepping:
    """What a strategy acts on. `options` are fields of `RowAction`."""

    equations: Equations
    image: Array
    residuals: Array
    relaxation: float
    theta: float | None
    options: dict[str, Any]


class Strategy(Protocol):
    def epoch(self, random: np.random.Generator, **options: Any) -> None:
        """Takes an epoch of steps, and leaves recent residuals behind."""


class ShuffledWaves:
    """Views in random order, each as waves. Taking a view's waves together keeps the image in each core's cache."""

    def __init__(self, stepping: Stepping) -> None:
        self.stepping, self.equations, self.backend = stepping, stepping.equations, stepping.equations.space.backend
        self.waves = self.equations.rows.waves
        self.order = self.backend.upload(self.waves.order, np.int32)

    def epoch(self, random: np.random.Generator, **options: Any) -> None:
        spans = self.waves.of_views(self.equations.rows.shuffled_views(random))[0]
        self.sweep(spans, self.order, int(np.diff(spans).max()), **options)

    def sweep(self, spans: Any, order: Array, widest: int, **options: Any) -> None:
        on = self.stepping
        spans = self.backend.upload(spans, np.int32)
        self.equations.bind(on.image, spans, widest, order=order, residuals=on.residuals, **on.options | options)()

    def in_turn(self, rays: Any, **options: Any) -> None:
        self.sweep(runs(rays.size), self.backend.upload(rays, np.int32), min(RUN, rays.size), serial=True, **options)

    def refresh(self) -> None:
        self.equations.measure(self.stepping.image, self.stepping.residuals)


class Cyclic(ShuffledWaves):
    def epoch(self, random: np.random.Generator, **options: Any) -> None:
        self.in_turn(np.flatnonzero(self.waves.tap_counts), **options)


class UniformRandom(ShuffledWaves):
    def __init__(self, stepping: Stepping) -> None:
        super().__init__(stepping)
        # An epoch misses a third of the rows, which must not count as solved.
        self.refresh()

    def epoch(self, random: np.random.Generator, **options: Any) -> None:
        self.in_turn(random.choice(self.waves.order, self.waves.order.size), **options)


class Positive(ShuffledWaves):
    """Strategies 1 and 2: every row is visited, and stepped on if its residual is positive.

    Those steps alone end where no residual is positive, which need not be a solution. So once the positive ones are
    negligible, an epoch steps on every row.
    """

    def epoch(self, random: np.random.Generator, **options: Any) -> None:
        self.refresh()
        sums = self.equations.sums(self.stepping.residuals)
        spent = (sums.positive_squares < NEGLIGIBLE**2 * sums.squares).all()
        super().epoch(random, filter=constant("EVERY_ROW" if spent else "POSITIVE_ROWS"), **options)


class Greedy(ShuffledWaves):
    """Refreshes all residuals at once and steps on the large ones, several times an epoch. Not the exact rule.

    Large means for its own channel. By one common measure each pass would take a single spectrum's rows, and undo
    the last pass.
    """

    def epoch(self, random: np.random.Generator, **options: Any) -> None:
        space, residuals, rows = self.equations.space, self.stepping.residuals, self.waves.order.size
        steps, threshold = 0.0, space.per_slice(GREEDY_LEVEL)
        for _ in range(MOST_REFRESHES):
            self.refresh()
            for first, end in itertools.pairwise(self.equations.rows.channel_starts):
                count = max(1, np.count_nonzero(self.waves.tap_counts[first:end]))
                rms = math.sqrt(self.equations.sums(residuals[first:end]).squares.max() / count)
                residuals[first:end] = residuals[first:end] * (1 / max(rms, 1e-30))
            large = self.equations.sums(residuals, threshold).large.min()
            super().epoch(random, filter=constant("LARGE_ROWS"), threshold=threshold, **options)
            steps += large
            if steps + large / 2 >= rows:
                break
        self.refresh()


class ResidualRule:
    """The rules that look at every residual before every step (kernels/residual_rule.h). One slice at a time."""

    def __init__(self, stepping: Stepping, rule: str) -> None:
        equations, space = stepping.equations, stepping.equations.space
        backend, rows = space.backend, equations.rows
        assert equations.model is not None and space.slices == 1
        columns = rows.matrix(padded=True).tocsc()
        padded = -(-rows.count // constant("WIDEST")) * constant("WIDEST")
        self.stepping, self.steps = stepping, rows.waves.order.size
        self.chosen = backend.zeros(rows.count, np.int32)
        self.cost = 100 * rows.count + 4 * columns.nnz**2 / (rows.count * columns.shape[1])
        self.arguments = {
            "entries": columns.nnz,
            "padded": padded,
            "strategy": constant(rule),
            "theta": stepping.theta or 1 / math.sqrt(rows.count),
            "relaxation": stepping.relaxation,
            "layout": space.layout,
            "rows": rows.on(backend),
            "spectra": equations.spectra,
            "column_starts": backend.upload(columns.indptr, np.int64),
            "column_rays": backend.upload(columns.indices, np.int32),
            "column_lengths": backend.upload(columns.data, space.real),
            "spread": backend.upload(np.ptp(equations.model.attenuation, axis=1), space.real),
            "data": equations.data,
            "chosen": self.chosen,
            "image": stepping.image,
            **{name: backend.zeros(padded, space.real) for name in ("residuals", "bounds")},
            **{name: backend.zeros(padded * space.materials, space.real) for name in ("gradients", "drift")},
        }

    def epoch(self, random: np.random.Generator, **options: Any) -> None:
        on, space = self.stepping, self.stepping.equations.space
        seed = int(random.integers(2**62))
        space.backend.bind("ResidualRule", space.real, self.cost, seed=seed, **self.arguments)(0, self.steps)
        on.equations.measure(on.image, on.residuals)


STRATEGIES: dict[str, Callable[[Stepping], Strategy]] = {
    "waves": ShuffledWaves,
    "cyclic": Cyclic,
    "random": UniformRandom,
    "positive": Positive,
    "greedy": Greedy,
    "max-residual": lambda stepping: ResidualRule(stepping, "max-residual"),
    "theta": lambda stepping: ResidualRule(stepping, "theta"),
    "weighted-random": lambda stepping: ResidualRule(stepping, "weighted-random"),
}
# These take the paper's plain step, on spectral equations only.
EXACT_RULES = ("max-residual", "theta", "weighted-random")
# The rows that these take do not depend on the data, so slices can go together.
BLIND = ("waves", "cyclic", "random")
