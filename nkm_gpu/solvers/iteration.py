"""What the iterative solvers share: epochs, stopping slice by slice, and saved state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.errors import InputError
from nkm_gpu.projection.images import ImageSpace

# From best to worst; a stack reports the worst of its slices.
REASONS = ("direct", "tolerance", "stagnation", "epoch limit", "callback", "divergence")
RUNNING = -1

# Takes the share of the current epoch that is done.
Report = Callable[[float], None]


def unreported(share: float) -> None:
    pass


class Epoch(NamedTuple):
    """One line of a history. For a stack, the worst slice's values."""

    epoch: int
    residual: float
    """As the rays were visited: relative to the data, or with a prior, in standard deviations."""
    change: float
    """What the tolerance is compared with: the residual, or with a prior, the distance from the minimum in noise."""
    seconds: float


class Iteration(ABC):
    """Every slice has its own step sizes and ends in its own time, so its result does not depend on its neighbours."""

    tolerance: float
    measure = "residual over the data"
    """What the tolerance is for."""

    # With `arrays`, the attributes that make up the state between two epochs.
    on_host: ClassVar[tuple[str, ...]] = ("epoch", "reasons")

    def __init__(self, space: ImageSpace, image: Array, seed: int) -> None:
        self.space, self.backend, self.image, self.seed = space, space.backend, image, seed
        self.arrays: dict[str, Array] = {"image": image}
        self._finished: dict[str, Array] = {}
        self.keep_when_finished("image")
        self.reasons = np.full(self.space.slices, RUNNING)
        self.epoch = 0

    def keep_when_finished(self, name: str) -> None:
        # A lone image is not touched once it has finished, so it needs no copy.
        if self.space.slices > 1:
            self._finished[name] = self.arrays[f"finished {name}"] = self.space.zeros()

    def as_finished(self, name: str) -> Array:
        """One of the `arrays`, with each slice as it was when it finished."""
        if name not in self._finished:
            return self.arrays[name]
        self.space.assign(self._finished[name], self.arrays[name], self.running)
        return self._finished[name]

    @abstractmethod
    def step(self, report: Report) -> tuple[float, float]:
        """Runs one epoch. Returns the residual and the change."""

    @property
    def running(self) -> NDArray[np.bool_]:
        return self.reasons == RUNNING

    def random(self) -> np.random.Generator:
        """The same for an epoch whether or not the run was interrupted before it."""
        return np.random.default_rng([self.seed, self.epoch])

    def finish(self, reason: str, where: NDArray[np.bool_] | bool = True, *, again: bool = False) -> None:
        """With `again`, this reason also replaces that of slices which met the tolerance."""
        ending = (self.running | (again & (self.reasons == REASONS.index("tolerance")))) & where
        for name, finished in self._finished.items():
            self.space.assign(finished, self.arrays[name], ending)
        self.reasons[ending] = REASONS.index(reason)

    def images(self) -> Array:
        """(materials, count, *grid.shape) as they stand."""
        return self.space.unpack(self.as_finished("image"))

    def finishing(self, *, last: bool) -> Callable[[], Array]:
        """A function that makes the packed images ready for the user. It holds no more of the solver than it needs.

        After the `last` one has been called the iteration must not go on.
        """
        image = self.as_finished("image")
        return lambda: image

    def state(self) -> dict[str, NDArray[Any]]:
        saved = {name: self.backend.download(array) for name, array in self.arrays.items()}
        return saved | {name: np.asarray(getattr(self, name)) for name in self.on_host}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        for name, array in self.arrays.items():
            if name not in state or state[name].shape != array.shape:
                raise InputError(
                    "The checkpoint was made on another kind of device. Resume it there, or start again with "
                    "--overwrite."
                )
            array[...] = self.backend.upload(state[name], array.dtype)
        for name in self.on_host:
            setattr(self, name, np.array(state[name]) if np.ndim(state[name]) else state[name].item())
