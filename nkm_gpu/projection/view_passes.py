"""The order in which an epoch visits the views, and which of them step together in one pass over the image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.protocol import pieces
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import detector_height, share_of_directions, views_of_a_voxel
from nkm_gpu.geometry.grid import Grid

# That meet in a voxel. Fewer gain little, are damped too weakly where two face one another, and make a helix swing.
FEWEST_VIEWS, MOST_VIEWS = 4, 16
# Parallel views that lie an angle a apart overlap pi / (a n) times in the n-th Chebyshev mode across the grid (Logan
# and Shepp). The damping halves at the 8th mode, and bounds that overlap for views at least this far apart.
CLOSEST_ANGLE, HALVING_MODE = math.radians(6), 8
LEAST_DIRECTIONS = 0.9
GOLDEN = (5**0.5 - 1) / 2


def views_at_once(beam: Beam) -> int:
    """How many may follow one another in the golden order before two that meet in a voxel look too nearly alike."""
    if share_of_directions([beam]) < LEAST_DIRECTIONS:
        return 1
    origin, center = beam.frames().swapaxes(0, 1)[:2]
    rays, period = center * beam.divergent - origin, math.pi * (1 + beam.divergent)
    angles, height = np.arctan2(rays[:, 1], rays[:, 0]), detector_height(beam)
    for lag in range(1, MOST_VIEWS):
        later = np.roll(np.arange(beam.views), round(lag * GOLDEN * beam.views))
        apart = np.abs((angles[later] - angles + period / 2) % period - period / 2)
        if (apart[np.abs(center[later, 2] - center[:, 2]) < height] < CLOSEST_ANGLE).any():
            return lag
    return MOST_VIEWS


class ViewPasses:
    """An epoch is rounds of one pass for each beam, so that what a step for one spectrum leaves, the next takes up.

    The number of rounds is a multiple of `subsets`. Without `subsets`, or where that cannot be, each view is a round.
    """

    def __init__(self, beams: Sequence[Beam], grid: Grid, subsets: int | None) -> None:
        self._counts, self._singly = [beam.views for beam in beams], ViewOrder(beams)
        allowed, most = min(map(views_at_once, beams)) if subsets else 1, max(self._counts)
        self.rounds = (subsets or 1) * math.ceil(most / (subsets or 1) / allowed)
        self.most_views, self.in_round = math.ceil(most / self.rounds), len(beams)
        # A helix's views bunch a little more than on average.
        self.crowding = min(1.0, 1.5 * max(views_of_a_voxel(beam) / beam.views for beam in beams))
        if self.most_views * self.crowding < FEWEST_VIEWS or min(self._counts) < self.rounds:
            self.rounds, self.most_views, self.in_round = sum(self._counts), 1, 1
            self.starts = np.arange(self.rounds + 1)
        else:
            sizes = np.diff(np.outer(np.arange(self.rounds + 1), self._counts) // self.rounds, axis=0)
            self.starts = np.append(0, np.cumsum(sizes))
        self._phases = (
            [int(nearest_views([beam, beams[0]])[beam.views]) for beam in beams] if self.most_views > 1 else []
        )
        spacing = max(beam.ray_spacing for beam in beams) or grid.pixel_size
        self.smoothing = min(grid.extent[:2]) * grid.pixel_size / spacing / (2 * HALVING_MODE)

    @property
    def count(self) -> int:
        return self.rounds * self.in_round

    def order(self, random: np.random.Generator) -> NDArray[np.intp]:
        if self.most_views == 1:
            return self._singly.spread(random)
        start, firsts = random.random(), np.cumsum([0, *self._counts])
        turns = [
            np.searchsorted(np.arange(self.rounds + 1) * n // self.rounds, np.arange(n), "right") for n in self._counts
        ]
        views = [
            first + (golden_order(start, n) + phase) % n
            for first, n, phase in zip(firsts, self._counts, self._phases, strict=False)
        ]
        return np.concatenate(views)[np.argsort(np.concatenate(turns), kind="stable")]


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
