"""The order in which an epoch visits the views."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.protocol import pieces
from nkm_gpu.geometry.beams import Beam

GOLDEN = (5**0.5 - 1) / 2


def golden_order(start: float, count: int) -> NDArray[np.intp]:
    """From `start`, a share of the way, so that any run of the numbers covers all of them evenly."""
    return np.argsort(np.argsort(np.mod(start + np.arange(count) * GOLDEN, 1), kind="stable"))


class ViewOrder:
    """Each channel's nearest views follow one another.

    Together they fix all materials along those rays, so a step for one spectrum is not left to amplify the next.
    """

    def __init__(self, beams: Sequence[Beam]) -> None:
        self._companions, self._leaders = nearest_views(beams), beams[0].views

    def shuffled(self, random: np.random.Generator) -> NDArray[np.intp]:
        return np.argsort(random.permutation(self._companions.size)[self._companions], kind="stable")

    def spread(self, random: np.random.Generator) -> NDArray[np.intp]:
        turn_of_view = np.argsort(golden_order(random.random(), self._leaders))
        return np.argsort(turn_of_view[self._companions], kind="stable")


def nearest_views(beams: Sequence[Beam]) -> NDArray[np.intp]:
    """For each view of each beam, the view of the first beam that looks from most nearly the same place."""
    origins = [beam.frames()[:, 0] for beam in beams]
    origins = [origin / np.linalg.norm(origin, axis=1, keepdims=True) for origin in origins]
    nearest = [np.arange(beams[0].views)]
    for beam, origin in zip(beams[1:], origins[1:], strict=True):
        for first, end in pieces(0, beam.views, 256):
            cosines = np.einsum("ik,kj->ij", origin[first:end], origins[0].T.copy())
            nearest.append((cosines if beam.divergent else np.abs(cosines)).argmax(axis=1))
    return np.concatenate(nearest)
