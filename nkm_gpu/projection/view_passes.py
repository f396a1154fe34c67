"""Which views step together, in one pass over the image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import detector_height, share_of_directions, views_of_a_voxel
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.view_order import GOLDEN, ViewOrder, golden_order, nearest_views

# That meet in a voxel. Fewer gain little, are damped too weakly where two face one another, and make a helix swing.
FEWEST_VIEWS, MOST_VIEWS = 4, 16
# Parallel views that lie an angle a apart overlap pi / (a n) times in the n-th Chebyshev mode across the grid (Logan
# and Shepp). The damping halves at the 8th mode, and bounds that overlap for views at least this far apart.
CLOSEST_ANGLE, HALVING_MODE = math.radians(6), 8
LEAST_DIRECTIONS = 0.9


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
