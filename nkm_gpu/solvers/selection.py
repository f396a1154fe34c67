"""What the paper's row-selection rules share, in all three of its algorithms."""

from __future__ import annotations

import math

from nkm_gpu.errors import InputError, number, warn_idle

# Strategy 1 gives way once the positive residuals are under this share of the whole.
NEGLIGIBLE = 0.01


def check_theta(theta: object, rows: int) -> float | None:
    if theta is None:
        return None
    if (value := number("theta", theta, above=0)) > (1 + 1e-9) / math.sqrt(rows):
        raise InputError(
            f"theta must be at most 1/sqrt({rows}) = {1 / math.sqrt(rows):.3g}, or no row need meet the rule."
        )
    return value


def warn_of_idle_rule(strategy: str, theta: float | None, seed: int) -> None:
    if theta is not None and strategy != "theta":
        warn_idle("theta", "only strategy='theta' has one")
    if seed and "random" not in strategy:
        warn_idle("seed", f"strategy='{strategy}' draws no random numbers")
