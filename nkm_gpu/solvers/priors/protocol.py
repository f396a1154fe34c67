"""What a prior is given, and what it must do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.projection.images import ImageSpace


@dataclass(frozen=True, kw_only=True)
class PriorContext:
    """The solver's side of a prior. Images are laid out by `space`, which can `unpack` and `pack` them."""

    space: ImageSpace
    center: Array
    """The proximal step's input: where the data have just moved the image."""
    image: Array
    """Where the proximal step goes."""
    whiten: NDArray[np.float64]
    """W, (slices, materials, materials): it maps g/cm3 to units of one pixel's noise."""
    background: int
    """The material that is most like water."""
    scale: float
    """The user's `regularization`."""
    constrain: Launch
    """Projects `image`, or a range of its lines, on the bounds and the support."""
    lacks_spectra: bool = False
    """Whether too few spectra see a part of the object, so that the prior alone decides the mixture there."""


class Prior(Protocol):
    """A prior whose class sets `is_postprocessed` has its agents refitted and its overshoots corrected at the end."""

    emphasis: ClassVar[float]
    """Mixtures that the spectra hardly tell apart get this much more of the prior than their noise alone asks for.
    Otherwise the grid's error at sharp edges ends up in them, as opposite rims in two basis images.
    """
    most_subsets: ClassVar[int]
    """The most proximal steps that are worth taking in an epoch."""
    state: dict[str, Array]
    """What it carries from one step to the next; checkpoints keep these arrays."""

    def __init__(self, context: PriorContext) -> None: ...

    def proximal_step(self, step: NDArray[np.float64]) -> None:
        """Moves `image` toward the f that minimises step * penalty(f) + |W (f - center)|^2 / 2, then constrains it.

        There is a step for each slice.
        """
