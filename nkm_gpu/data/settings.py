"""The options of a reconstruction. Each is declared once, here, for `reconstruct`, configs and flags."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal, TypedDict, cast

import numpy as np

from nkm_gpu.backends.selection import check_device
from nkm_gpu.data.options import Option, above, at_least, choice, declared
from nkm_gpu.errors import InputError, check_flag, number, one_of, whole
from nkm_gpu.projection.line_integrals import PROJECTORS
from nkm_gpu.solvers.per_ray.ray_model import RAY_STRATEGIES
from nkm_gpu.solvers.priors import PRIORS
from nkm_gpu.solvers.priors.denoiser import Denoiser
from nkm_gpu.solvers.row_action.strategies import EXACT_RULES, STRATEGIES
from nkm_gpu.solvers.selection import check_theta

PRECISIONS = ("float32", "float64")
MOST_THREADS = 1024
DEFAULT_MATERIALS = ("water", "bone")

Limits = tuple[float | None, float | None]


def check_threads(threads: object) -> int | None:
    return None if threads is None else whole("threads", threads, most=MOST_THREADS)


def check_seed(seed: object) -> int:
    return whole("seed", seed, least=0, most=2**53)


def _check_bounds(bounds: object) -> tuple[Limits, ...]:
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


def _check_regularization(name: str, value: object) -> float | str:
    is_auto = isinstance(value, str) and value == "auto"
    return "auto" if is_auto else number(f"{name}, unless 'auto',", value, least=0)


class Settings(TypedDict, total=False):
    """Keyword options of `reconstruct`. After `with_defaults` every key is present."""

    method: Annotated[
        str,
        Option(
            "auto",
            choice(["auto", "one-step", "two-step"]),
            "two-step decomposes matched rays and then inverts; one-step takes any rays; auto is one-step with a "
            "prior, and otherwise two-step where it can.",
        ),
    ]
    regularization: Annotated[
        float | Literal["auto"],
        Option(
            "auto",
            _check_regularization,
            "auto sets the prior from the noise, a number scales that, and 0 solves the equations as they stand.",
        ),
    ]
    prior: Annotated[
        str | Denoiser,
        Option(
            "auto",
            lambda name, value: value if callable(value) else one_of(name, value, ["auto", *PRIORS]),
            "The penalty on the images, or in Python a denoiser. auto is contrast-huber, or joint-huber if a projector "
            "of single rays was asked "
            "for.",
        ),
    ]
    postprocess: Annotated[
        bool,
        Option(
            True,
            check_flag,
            "After contrast-huber, refit the agents and correct overshoots. Without, the minimum is returned.",
        ),
    ]
    skip_air: Annotated[
        bool,
        Option(True, check_flag, "Leave the air round the object at zero, where the data show nothing. It is faster."),
    ]
    max_epochs: Annotated[int, Option(60, whole, "The most passes over the rays.")]
    tolerance: Annotated[
        float | None,
        Option(
            None,
            at_least(0),
            "With a prior, stop this near the minimum, in units of noise (0.07). Without, stop at this relative "
            "residual. "
            "0 never stops early.",
        ),
    ]
    inversion: Annotated[
        str, Option("kaczmarz", choice(["kaczmarz", "fbp"]), "The second of two steps: kaczmarz or fbp.")
    ]
    solver: Annotated[
        str, Option("safeguarded", choice(["safeguarded", "plain"]), "safeguarded, or plain for the paper's steps.")
    ]
    strategy: Annotated[
        str,
        Option(
            "auto",
            choice(dict.fromkeys(["auto", *STRATEGIES, *RAY_STRATEGIES])),
            "The order of the rows: cyclic, positive, theta, max-residual, random, weighted-random; block; waves, "
            "greedy.",
        ),
    ]
    theta: Annotated[
        float | None,
        Option(None, lambda _, value: check_theta(value, 1), "The theta rule's share of the residual's norm."),
    ]
    relaxation: Annotated[float | None, Option(None, above(0), "Scales the steps.")]
    noise: Annotated[
        float | None,
        Option(
            None, at_least(1e-9), "The sinograms' standard deviation, in place of what the photons or the data imply."
        ),
    ]
    bounds: Annotated[
        Limits | Sequence[Limits] | None,
        Option(
            None,
            lambda _, value: _check_bounds(value),
            "(low, high) in g/cm3, or a pair for each material; None leaves a side open. As a flag LOW:HIGH, such as "
            "0: for no negative values.",
        ),
    ]
    projector: Annotated[
        str,
        Option(
            "auto",
            choice(["auto", *PROJECTORS]),
            "footprint has rays with width and steps on a view at a time; exact traces lines; astra-line, astra-strip "
            "and astra-linear are ASTRA's rows. auto is footprint with a prior or FBP, and otherwise exact.",
        ),
    ]
    precision: Annotated[str, Option("float32", choice(PRECISIONS), "float32 or float64.")]
    device: Annotated[str, Option("auto", lambda _, value: check_device(value), "auto, cpu or cuda[:N].")]
    threads: Annotated[
        int | None, Option(None, lambda _, value: check_threads(value), "All usable cores unless given.")
    ]
    seed: Annotated[int, Option(0, lambda _, value: check_seed(value), "Of the random order, or of simulated noise.")]
    check_data: Annotated[bool, Option(True, check_flag, "Look for the usual mistakes in the data.")]


def resolved(settings: Settings, matched: bool, materials: int) -> Settings:
    """The settings for one scan, with no "auto" left but the device and an unused prior."""
    method, strategy, solver = settings["method"], settings["strategy"], settings["solver"]
    by_fbp = settings["inversion"] == "fbp"
    if method == "auto":
        # Decomposing each ray first is biased by noise, so under a prior it is done only when asked for.
        is_plain = solver == "plain" or settings["regularization"] == 0
        can_take_two = matched and (strategy in RAY_STRATEGIES or (strategy == "auto" and is_plain))
        method = "two-step" if by_fbp or strategy == "block" or can_take_two else "one-step"
    one_step = method == "one-step"
    if not one_step and not matched:
        raise InputError(
            "The two-step method needs the same rays in every channel, and these channels' geometries differ. "
            "Use method='one-step'."
        )
    if one_step and by_fbp:
        raise InputError("inversion='fbp' is the second step of the two-step method. Use method='two-step'.")
    if strategy == "auto":
        strategy = "waves" if one_step else "max-residual" if solver == "plain" else "block"
    one_of(f"The {method} method's strategy", strategy, STRATEGIES if one_step else RAY_STRATEGIES)
    if strategy in EXACT_RULES if one_step else strategy != "block":
        solver = "plain"

    no_prior = by_fbp or (one_step and (solver, strategy) != ("safeguarded", "waves"))
    regularization = float(not no_prior) if settings["regularization"] == "auto" else settings["regularization"]
    if no_prior and regularization:
        raise InputError("FBP, plain NKM and the paper's strategies have no prior. Use regularization=0 with them.")
    if not regularization and (relaxation := settings["relaxation"] or 1) >= 2:
        raise InputError(f"Without a prior, relaxation must be under 2, not {relaxation:g}: longer steps diverge.")
    if (bounds := settings["bounds"]) and by_fbp:
        raise InputError("FBP cannot keep to bounds. Use inversion='kaczmarz'.")
    if bounds and len(bounds) not in (1, materials):
        raise InputError(f"There are {len(bounds)} pairs of bounds for {materials} materials.")
    projector, prior = settings["projector"], settings["prior"]
    if projector == "footprint" and one_step and no_prior:
        raise InputError("Plain NKM and the paper's strategies step on single rays. Use projector='exact' with them.")
    if projector == "auto":
        projector = "footprint" if regularization or by_fbp else "exact"
    if prior == "auto" and regularization:
        prior = "contrast-huber" if projector == "footprint" else "joint-huber"
    return settings | Settings(
        method=method, strategy=strategy, solver=solver, regularization=regularization, projector=projector, prior=prior
    )


def idle_options(settings: Settings) -> Iterator[tuple[str, str]]:
    """The options of resolved settings that were changed from their defaults to no effect, and why."""
    by_fbp, has_prior = settings["inversion"] == "fbp", bool(settings["regularization"])
    draws_rays = "random" in settings["strategy"]
    reasons = {
        "theta": settings["strategy"] != "theta" and "only strategy='theta' has one",
        "noise": not has_prior and "it weighs the data against a prior, and there is none",
        "postprocess": not getattr(PRIORS.get(str(settings["prior"])), "is_postprocessed", False)
        and "only contrast-huber has that",
        "skip_air": not (has_prior and settings["projector"] == "footprint") and "the air is solved for anyway",
        "prior": not has_prior and "regularization is 0",
        **dict.fromkeys(("max_epochs", "tolerance", "relaxation"), by_fbp and "FBP does not iterate"),
        "seed": by_fbp and not draws_rays and "nothing is random in FBP",
    }
    for name, reason in reasons.items():
        if reason and cast(Mapping[str, object], settings)[name] != declared(Settings)[name][1].default:
            yield name, str(reason)
