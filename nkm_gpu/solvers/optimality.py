"""How far an iteration is from the optimality conditions, and how long its next step should be.

With the metric M of the steps, an epoch of step t moves the images by t M^-1 times the objective's gradient. Newton's
step for that gradient, H^-1 M (change) / t, is how far they still have to go, and the same change tells how far the
duals lag. So the distance is H^-1 M (change) / sqrt(t), as in the norm in which a primal-dual method contracts. It is
taken in each basis image's own noise, as an RMS over the object, and the largest counts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.prior import ImageChange
from nkm_gpu.backends.protocol import whole_vectors
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.values import Floats

# The images are then within about a tenth of a pixel's noise of the minimum, and means over a few pixels within a
# hundredth.
TOLERANCE = 0.07
# Steps that are too short move the images the same way in each epoch, and steps that are too long make them jitter,
# with a cosine of -1/2 between one change and the next. On eleven scenes (complete and sparse, planes, cones and
# helices) the best fixed step lay between these limits, with a cosine near the last number.
FIRST_STEP, SHORTEST_STEP, LONGEST_STEP, STEP_GROWTH, BEST_COSINE = 8.0, 0.5, 24.0, 5.0, 0.25
# A run whose steps are longer than the first ends with an epoch of the second. On four helices that halved the
# difference between runs in two orders of the views.
CALM_STEP, SETTLING_STEP = 4.0, 1.0
# In epochs. Nine in ten of the surveys' scans are done by then.
LONG_RUN = 20
# In standard deviations: a residual that is still over this after half a long run is the data's own error.
CONSISTENT = 4.0
# Views for each pixel of the object's width, from which on more views did not speed the iteration up.
FULL_SAMPLING = 2 / 3
# Past this the prior alone moves the finest detail, too slowly to wait for.
MOST_OVERSAMPLING = 2.0
# Where the images swing about, the change is small at each turn. So the distance falls by no more than this in an
# epoch.
FASTEST_FALL = 0.4
# Changes that keep their direction add up like a geometric series, whose ratio is taken to be at most this.
LARGEST_RATIO = 2 / 3
# In a large volume the change is measured on one line in this many, which shares no factor with a usual width.
VOLUME_SKIP, FEWEST_LINES = 13, 200
# Air and metal count this much, so that an image of nothing else still has a distance.
OUTSIDE_WEIGHT = 0.02
# In a pixel's noise. A few pixels that keep moving far, as on the rim of metal, must not speak for all.
MOST_COUNTED = 2.0


class Watched(NamedTuple):
    """The pixels that matter: those in a box along x, y and z, whose `attenuations` . values lie between two limits."""

    first: tuple[int, ...]
    end: tuple[int, ...]
    attenuations: Floats
    lightest: Floats
    """For each slice."""
    densest: float


class EpochChange(NamedTuple):
    """For each slice."""

    distance: Floats
    cosine: Floats


def completeness(views: float, width: float) -> float:
    """The root of the share of an object, so many pixels wide, that the views of a voxel determine.

    The rest is left to the prior, which moves it more slowly than a pixel's own curvature suggests.
    """
    return math.sqrt(np.clip(views / max(width, 1) / FULL_SAMPLING, 0.1, 1))


def oversampling(ray_spacing: float, pixel_size: float) -> float:
    """How much less noise pixels have than their curvature says, if they are too fine for the rays to tell apart."""
    return float(np.clip(ray_spacing / pixel_size, 1, MOST_OVERSAMPLING)) ** 1.5


def inconsistency(residual: Floats, epoch: int) -> Floats:
    """How many times their stated noise the data are off, as with a wrong axis. The images are no better than that."""
    return np.maximum(1, 1 + (residual - CONSISTENT) * (epoch >= LONG_RUN / 2))


def leeway(truncation: float) -> float:
    """Truncated views leave a smooth error unmeasured, so the images creep from the start to the prior's guess.

    On three bodies that guess was five times worse than the start's, so the run does not wait for it.
    """
    return 1 + 2 * truncation


class StepSchedule(NamedTuple):
    first: float
    shortest: float
    longest: float
    calm: float
    settling: float

    @classmethod
    def of(cls, completeness: float, relaxation: float) -> StepSchedule:
        """With few views the duals follow slowly, and long steps would make the images swing about."""
        longest = max(FIRST_STEP, LONGEST_STEP * completeness)
        return cls(*(relaxation * step for step in (FIRST_STEP, SHORTEST_STEP, longest, CALM_STEP, SETTLING_STEP)))

    def after(self, steps: Floats, progress: EpochChange, epoch: int) -> Floats:
        """Under a prior that is not convex, long steps can swing for ever. So in a long run their limit falls."""
        longest = max(self.calm, self.longest * min(1, LONG_RUN / epoch))
        return np.clip(steps * STEP_GROWTH ** (progress.cosine - BEST_COSINE), self.shortest, longest)


class Optimality:
    """`information` is H for a typical pixel, and M is `whiten`' `whiten`."""

    def __init__(self, space: ImageSpace, information: Floats, whiten: Floats, watched: Watched, image: Array) -> None:
        lattice, backend, materials = space.lattice, space.backend, space.materials
        covariance = np.linalg.inv(information)
        deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        box = np.array([[0] * 3, [lattice.outer, lattice.middle, lattice.inner]])
        y, x = space.plane_axes
        for axis, index in zip((x, y, 3 - x - y), range(len(space.grid.shape)), strict=False):
            box[:, axis] = watched.first[index], watched.end[index]
        self._space, in_box = space, int(np.prod(box[1, :2] - box[0, :2]))
        skip = VOLUME_SKIP if len(space.grid.shape) == 3 and in_box > VOLUME_SKIP * FEWEST_LINES else 1
        lines = -(-in_box // skip)
        shape = lattice.groups * lines, materials, whole_vectors(lattice.inner)
        self.state = {name: backend.zeros(shape, space.real) for name in ("earlier image", "earlier change")}
        self._sums = backend.zeros((lattice.groups, lines, materials + 4, lattice.slices_in_line), space.real)
        self._measure = space.bind(
            ImageChange(
                lattice=lattice,
                lines=lines,
                skip=skip,
                most_counted=MOST_COUNTED,
                outside_weight=OUTSIDE_WEIGHT,
                densest=watched.densest,
                lightest=space.per_slice(watched.lightest),
                attenuations=backend.upload(watched.attenuations, space.real),
                box=backend.upload(box, np.int32),
                whiten=space.per_slice(whiten),
                to_distance=space.per_slice(covariance @ whiten.swapaxes(1, 2) / deviations[..., None]),
                image=image,
                earlier=self.state["earlier image"],
                earlier_change=self.state["earlier change"],
                sums=self._sums,
            )
        )
        self._measure()

    def after_epoch(self, steps: Floats) -> EpochChange:
        self._measure()
        sums = self._space.backend.download(self._sums).sum(axis=1, dtype=np.float64)
        *squares, weights, product, now, before = sums.swapaxes(0, 1).reshape(sums.shape[1], -1)
        distance = np.sqrt(np.max(squares, axis=0) / np.maximum(weights, 1e-30) / steps)
        cosine = product / np.sqrt(np.maximum(now * before, 1e-60))
        return EpochChange(distance / (1 - np.clip(cosine, 0, LARGEST_RATIO)), cosine)
