"""The options of a reconstruction, checked, and what "auto" comes to for a scan."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nkm_gpu.backends import check_device
from nkm_gpu.errors import InputError, number, one_of, suggestion, whole
from nkm_gpu.solvers.per_ray import RAY_STRATEGIES
from nkm_gpu.solvers.rows import PROJECTORS
from nkm_gpu.solvers.strategies import EXACT_RULES, STRATEGIES, check_theta

PRECISIONS = ("float32", "float64")
MOST_THREADS = 1024
DEFAULT_EPOCHS = 60

Limit = float | None


def check_threads(threads: Any) -> int | None:
    return None if threads is None else whole("threads", threads, most=MOST_THREADS)


def check_seed(seed: Any) -> int:
    return whole("seed", seed, least=0, most=2**53)


def _check_bounds(bounds: Any) -> tuple[tuple[Limit, Limit], ...]:
    table = np.array(bounds, dtype=object)
    if table.ndim not in (1, 2) or table.shape[-1] != 2:
        raise InputError(f"bounds must be (low, high), or one such pair for each material, not {bounds!r}.")
    pairs = []
    for pair in np.atleast_2d(table):
        low, high = (
            None if v is None or v == end else number("A bound", v)
            for v, end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low is not None and high is not None and low > high:
            raise InputError(f"The lower bound {low:g} is over the upper bound {high:g}. Swap them.")
        pairs.append((low, high))
    return tuple(pairs)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`reconstruct` documents the fields."""

    method: str = "auto"
    regularization: float | str = "auto"
    inversion: str = "kaczmarz"
    solver: str = "safeguarded"
    strategy: str = "auto"
    theta: float | None = None
    relaxation: float | None = None
    tolerance: float | None = None
    max_epochs: int = DEFAULT_EPOCHS
    noise: float | None = None
    bounds: tuple[tuple[Limit, Limit], ...] | None = None
    projector: str = "exact"
    precision: str = "float32"
    device: str = "auto"
    threads: int | None = None
    seed: int = 0
    check_data: bool = True

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Settings:
        """None stands for an option's default."""
        known = [field.name for field in fields(cls)]
        for name in options.keys() - known:
            raise InputError(f"There is no option {name!r}.{suggestion(name, known)}")
        return cls(**{name: value for name, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", "one-step", "two-step"))
        one_of("inversion", self.inversion, ("kaczmarz", "fbp"))
        one_of("solver", self.solver, ("safeguarded", "plain"))
        one_of("strategy", self.strategy, dict.fromkeys(["auto", *STRATEGIES, *RAY_STRATEGIES]))
        one_of("projector", self.projector, PROJECTORS)
        one_of("precision", self.precision, PRECISIONS)
        check_device(self.device)
        checked: dict[str, Any] = {
            "max_epochs": whole("max_epochs", self.max_epochs),
            "threads": check_threads(self.threads),
            "seed": check_seed(self.seed),
            "theta": check_theta(self.theta, 1),
            "check_data": bool(self.check_data),
        }
        if not (isinstance(self.regularization, str) and self.regularization == "auto"):
            checked["regularization"] = number("regularization, unless 'auto',", self.regularization, least=0)
        if self.tolerance is not None:
            checked["tolerance"] = number("tolerance", self.tolerance, least=0)
        if self.noise is not None:
            checked["noise"] = number("noise", self.noise, least=1e-9)
        if self.relaxation is not None:
            checked["relaxation"] = number("relaxation", self.relaxation, above=0)
        if self.bounds is not None:
            checked["bounds"] = _check_bounds(self.bounds)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def resolved(self, matched: bool, materials: Sequence[Any]) -> Settings:
        """With no "auto" left but the device."""
        method = self.method
        if method == "auto":
            wants_two = self.inversion == "fbp" or self.strategy == "block"
            method = "two-step" if wants_two or (matched and self.strategy in ("auto", *RAY_STRATEGIES)) else "one-step"
        if method == "two-step" and not matched:
            raise InputError(
                "The two-step method needs the same rays in every channel, and these channels' geometries differ. "
                "Use method='one-step'."
            )
        if method == "one-step" and self.inversion == "fbp":
            raise InputError("inversion='fbp' is the second step of the two-step method. Use method='two-step'.")
        strategy = self.strategy
        if strategy == "auto":
            strategy = "waves" if method == "one-step" else "max-residual" if self.solver == "plain" else "block"
        one_of(f"The {method} method's strategy", strategy, STRATEGIES if method == "one-step" else RAY_STRATEGIES)
        plain_only = strategy in EXACT_RULES if method == "one-step" else strategy != "block"
        solver = "plain" if plain_only else self.solver

        no_prior = self.inversion == "fbp" or (method == "one-step" and (solver, strategy) != ("safeguarded", "waves"))
        regularization = float(not no_prior) if self.regularization == "auto" else self.regularization
        if no_prior and regularization:
            raise InputError("FBP, plain NKM and the paper's strategies have no prior. Use regularization=0 with them.")
        if not regularization and (self.relaxation or 1) >= 2:
            raise InputError(
                f"Without a prior, relaxation must be under 2, not {self.relaxation:g}: longer steps diverge."
            )
        if self.bounds and self.inversion == "fbp":
            raise InputError("FBP cannot keep to bounds. Use inversion='kaczmarz'.")
        if self.bounds and len(self.bounds) not in (1, len(materials)):
            raise InputError(f"There are {len(self.bounds)} pairs of bounds for {len(materials)} materials.")
        return replace(self, method=method, strategy=strategy, solver=solver, regularization=regularization)
