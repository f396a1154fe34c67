"""Rays that follow one line in opposite directions must read alike, whatever the spectrum and the air level.

The ray at view angle t and fan angle g is met again at t + pi - 2 g and -g. That fixes the rotation axis, a fan's
direction of rotation, and a cone beam's roll. Off the source's plane it holds only nearly.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.geometry.beams import CircularBeam, ConeBeam, FanBeam
from nkm_gpu.values import Floats

SAMPLES = 24_000
# The share of them that must have been measured from both sides.
LEAST_MEASURED = 0.02
# How far this many sectors of the scan disagree shows how sure an estimate is.
SECTORS = 8
# Rows further from the source's plane than this slope are left out.
STEEPEST_ROW = 0.1
# The axis is sought this far from the middle, as a share of the detector's width.
FARTHEST_AXIS = 0.45
# At a misfit over this no axis explains the data. A direction is taken if it leaves this share of the other's misfit.
UNRELATED, CLEARLY_BETTER = 0.5, 0.85
LARGEST_ROLL = math.radians(6)


class Pose(NamedTuple):
    """What opposing rays can tell of a circular beam. `direction` is -1 to reverse its angles."""

    offset: float
    roll: float = 0.0
    direction: int = 1


def pose_of(beam: CircularBeam) -> Pose:
    return Pose(beam.offset, beam.roll if isinstance(beam, ConeBeam) else 0.0)


def axis_column(beam: CircularBeam, offset: float) -> float:
    return (beam.columns - 1) / 2 - offset / beam.pitch


class Pairs(NamedTuple):
    """Sampled lines: their two readings, their places along the scan from 0 to 1, and whether both were measured."""

    first: Floats
    second: Floats
    place: Floats
    measured: NDArray[np.bool_]


class Refined(NamedTuple):
    """A pose, with the standard errors of its offset and roll."""

    pose: Pose
    offset_error: float
    roll_error: float


@functools.cache
def _random_places() -> Floats:
    return np.random.default_rng(0).random((3, SAMPLES))


class OpposingRays:
    """`frames` is (views, rows, columns) and finite. A stack's rows are just more samples."""

    def __init__(self, frames: Floats, beam: CircularBeam) -> None:
        from scipy.ndimage import gaussian_filter

        self.beam = beam
        wrapped, order = np.unique(np.mod(beam.angles, 2 * math.pi).round(9), return_index=True)
        gaps = np.diff(wrapped, append=wrapped[0] + 2 * math.pi)
        self._step = float(np.median(gaps))
        # The views are unrolled to begin after the widest gap.
        first = (int(gaps.argmax()) + 1) % gaps.size
        self._start, self.full_turn = wrapped[first], bool(gaps.max() < 3.5 * self._step)
        self._angles = np.mod(np.roll(wrapped, -first) - self._start, 2 * math.pi)
        # Interpolation smooths noise most between cells, which would draw the fit there were the data not smooth
        # already.
        self._frames = gaussian_filter(
            frames[np.roll(order, -first)], (0, 0.7 * (beam.rows is not None), 1.2), mode="nearest"
        )
        if self.full_turn:
            self._angles = np.append(self._angles, 2 * math.pi)
            self._frames = np.concatenate([self._frames, self._frames[:1]])
        self._spread = self._frames[:: max(1, len(self._frames) // 8)].std()
        self._random = _random_places()
        self.can_tell = min(self._angles.size, beam.columns) >= 8 and (
            self.full_turn or self._pairs(pose_of(beam), SAMPLES // 8).measured.mean() > LEAST_MEASURED
        )

    def _read(self, angles: Floats, across: Floats, up: Floats, pose: Pose) -> Floats:
        """At places on a detector without roll, in cm from the central ray; `up` counts a stack's slices."""
        from scipy.ndimage import map_coordinates

        beam = self.beam
        if isinstance(beam, ConeBeam):
            cosine, sine = math.cos(pose.roll), math.sin(pose.roll)
            across, up = across * cosine + up * sine, up * cosine - across * sine
            up = (up - beam.row_offset) / beam.row_pitch + (beam.rows - 1) / 2
        columns = across / beam.pitch + axis_column(beam, pose.offset)
        below = np.clip(np.searchsorted(self._angles, angles) - 1, 0, self._angles.size - 2)
        share = (angles - self._angles[below]) / (self._angles[below + 1] - self._angles[below])
        frames, places = (self._frames, [up, columns]) if self._frames.shape[1] > 1 else (self._frames[:, 0], [columns])
        if self.full_turn:
            return map_coordinates(frames, [below + share, *places], order=1, mode="nearest")
        # The ends of a short scan are extrapolated.
        lower, upper = (
            map_coordinates(frames, [view, *places], order=1, mode="nearest") for view in (below, below + 1)
        )
        return lower + share * (upper - lower)

    def _pairs(self, pose: Pose, count: int = SAMPLES) -> Pairs:
        beam, (along, side, height) = self.beam, self._random[:, :count]
        across = (2 * side - 1) * ((beam.columns - 1) / 2 * beam.pitch - abs(pose.offset))
        turn = np.full(count, math.pi)
        if isinstance(beam, FanBeam):
            relative = across / beam.source_to_detector
            turn -= 2 * pose.direction * (relative if beam.curved else np.arctan(relative))
        up = np.floor(height * self._frames.shape[1])
        if isinstance(beam, ConeBeam):
            positions, steepest = beam.row_positions(), STEEPEST_ROW * beam.source_to_detector
            middle = np.clip(0, positions[0], positions[-1])
            low, high = max(positions[0], middle - steepest), min(positions[-1], middle + steepest)
            up = low + height * (high - low)
        if self.full_turn:
            first = along * 2 * math.pi
            second = np.mod(first + turn, 2 * math.pi)
            return Pairs(self._read(first, across, up, pose), self._read(second, -across, up, pose), along, along >= 0)
        # Half a turn of views stops one step short of its own opposite, so its two ends are extrapolated to meet.
        spare = self._angles[-1] - turn
        kept = spare > -1.3 * self._step
        first = np.where(spare > 0, along * spare, spare / 2)
        readings = self._read(first, across, up, pose), self._read(first + turn, -across, up, pose)
        return Pairs(*readings, along if spare.mean() > self._step else np.abs(2 * side - 1), kept)

    def misfit(self, pose: Pose, *, count: int = SAMPLES) -> float:
        """The RMS difference between opposing rays over the readings' own spread; about 1 if they are unrelated."""
        first, second, _, kept = self._pairs(pose, count)
        if kept.sum() < 20:
            return 1.0
        difference, spread = (first - second)[kept], np.std(np.concatenate([first[kept], second[kept]]))
        # Where only air is compared, the spread of all the data keeps the ratio from looking good.
        floor = 0.05 * self._spread + 1e-12
        return float(np.sqrt((np.mean(difference**2) + floor**4 / (spread**2 + floor**2)) / (2 * spread**2 + floor**2)))

    def search(self, pose: Pose) -> Pose:
        """The best axis anywhere on the detector, to about a column."""
        reach = FARTHEST_AXIS * self.beam.columns * self.beam.pitch
        step = max(1.0, self.beam.columns / 100) * self.beam.pitch
        candidates = [pose, *(pose._replace(offset=offset) for offset in np.arange(-reach, reach, step))]
        best = min(candidates, key=lambda candidate: self.misfit(candidate, count=SAMPLES // 12))
        finer = [best._replace(offset=best.offset + shift) for shift in np.linspace(-step, step, 9)]
        return min(finer, key=lambda candidate: self.misfit(candidate, count=SAMPLES // 6))

    def refine(self, pose: Pose, *, with_roll: bool = False) -> Refined:
        """Gauss-Newton on the differences between opposing rays."""
        # A unit of roll moves the detector's edge by one column.
        units = np.diag([self.beam.pitch, 2 / self.beam.columns])[: 1 + with_roll]

        def moved(steps: Floats) -> Pose:
            offset, roll = steps @ units + pose[:2]
            return pose._replace(offset=float(offset), roll=float(np.clip(roll, -LARGEST_ROLL, LARGEST_ROLL)))

        def differences(steps: Floats) -> Floats:
            pairs = self._pairs(moved(steps))
            return pairs.first - pairs.second

        for _ in range(30):
            first, second, place, measured = self._pairs(pose)
            slopes = measured * np.array(
                [(differences(step) - differences(-step)) / 0.6 for step in 0.3 * np.eye(len(units))]
            )
            # Each ray's own influence on the estimate.
            influence = -np.linalg.pinv(slopes @ slopes.T) @ (slopes * (first - second))
            steps = np.clip(influence.sum(axis=1), -2, 2)
            pose = moved(steps)
            if np.abs(steps).max() < 0.005:
                break
        by_sector = np.array([np.bincount((place * SECTORS).astype(int), each, SECTORS + 1) for each in influence])
        offset_error, roll_error = np.sqrt((by_sector**2).sum(axis=1) * SECTORS / (SECTORS - 1)) @ units
        return Refined(pose, float(offset_error), float(roll_error))
