"""The start stage: a first image, and any metal that it shows."""

from __future__ import annotations

from dataclasses import dataclass

from nkm_gpu.backends.arrays import Array
from nkm_gpu.corrections.metal import find_metal
from nkm_gpu.planning.problem import Problem
from nkm_gpu.projection.images import FootprintSpace, ImageSpace
from nkm_gpu.starts.fbp import can_start_from_fbp, fbp_start
from nkm_gpu.starts.rough import start_round_metal


@dataclass(frozen=True)
class Start:
    """The solver takes `image` over. It is packed by `space`."""

    space: ImageSpace
    image: Array
    metal: Array | None
    is_cold: bool


def start(problem: Problem, initial: Array | None = None, coarse: Array | None = None) -> Start | None:
    """`initial` is the user's, on the grid that was asked for. A zoom has its `coarse` images. FBP needs no start."""
    if problem.plan.method.by_fbp:
        return None
    space, solved, image, metal = problem.space(), problem.region, None, None
    if problem.plan.method.adapts and isinstance(space, FootprintSpace):
        if can_start_from_fbp(problem.beams, problem.outline.widest):
            image, metal = fbp_start(problem, space)
        # Rough steps from zero would overshoot on the rays that graze so small a grid.
        if image is None and coarse is not None:
            image = space.pack(coarse)
            metal = find_metal(problem.model, space, image)
        if image is None:
            image, metal = start_round_metal(problem, space)
    if initial is not None:
        images = problem.backend.upload(solved.taken_from(initial), space.real)
        image = space.pack(images if image is None else solved.inlaid(space.unpack(image), images))
    if image is not None:
        space.clear_unoccupied(image)
    return Start(space, space.zeros() if image is None else image, metal, image is None)
