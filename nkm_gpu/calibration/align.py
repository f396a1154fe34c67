"""Fits a scan's geometry to its data."""

from __future__ import annotations

import collections
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from nkm_gpu.calibration.axis import RESIDUAL_LIMITS, axis_by_residual, center_of_mass_axis, shows_an_object
from nkm_gpu.calibration.registration import axis_and_roll, channel_shifts
from nkm_gpu.data.scan import Channel, Scan, as_frames, as_scan
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam
from nkm_gpu.geometry.field_of_view import is_helical
from nkm_gpu.geometry.resampling import changed, moved, rolled, with_offset
from nkm_gpu.inspection.opposing_rays import (
    CLEARLY_BETTER,
    UNRELATED,
    OpposingRays,
    Pose,
    Refined,
    axis_column,
    pose_of,
)
from nkm_gpu.inspection.regression import pooled
from nkm_gpu.inspection.sampling import downsampled, sampled_rows
from nkm_gpu.inspection.validity import as_taken
from nkm_gpu.projection.fbp import angular_coverage
from nkm_gpu.values import digest

log = logging.getLogger(__name__)

# Large enough to keep every column of most detectors; cone beams are binned further.
ALIGN_PLANE_LIMITS, ALIGN_CONE_LIMITS = (1440, 2100), (360, 520)
# A change is made if it is this many standard errors, and moves some ray by this many columns.
SIGNIFICANT, LEAST_CHANGE = 3.0, 0.1
# Channels on one detector keep a common axis unless theirs differ by more columns than this.
SAME_AXIS = 0.4
SHORTEST_ARC = math.radians(145)


class PoseEstimate(NamedTuple):
    pose: Pose
    offset_error: float
    roll_error: float
    sure_of_direction: bool


def _require_long_enough(beam: CircularBeam, name: str) -> None:
    """Over a shorter arc, a wrong axis looks just like an object in another place."""
    if (arc := angular_coverage(beam.angles, 2 * math.pi)[2]) < SHORTEST_ARC:
        raise InputError(
            f"The axis of {name} cannot be found from its arc of {math.degrees(arc):.0f} degrees. Find it on a scan of "
            "at least half a turn with the same setup, and give it on import (--axis)."
        )


def _estimate(channel: Channel, name: str, *, axis_only: bool) -> PoseEstimate:
    given = cast(CircularBeam, channel.geometry)
    frames = as_frames(channel.sinogram)
    slices = None if given.rows else np.arange(frames.shape[1])[sampled_rows(frames.shape[1])]
    small = downsampled(channel, slices, ALIGN_CONE_LIMITS if given.rows else ALIGN_PLANE_LIMITS)
    beam = small.geometry
    assert isinstance(beam, CircularBeam)
    refusal = InputError(
        f"The axis of {name} cannot be found: no place for it makes the views agree. It takes an attenuating object "
        f"and the right angles."
    )
    if not shows_an_object(small.sinogram):
        raise refusal
    rays, start = OpposingRays(small.sinogram, beam), pose_of(beam)
    starts = [start, start._replace(direction=-1)] if beam.divergent and not axis_only else [start]
    with_roll = not axis_only and (beam.rows or 0) >= 4 and rays.can_tell
    if not beam.divergent and not rays.full_turn and (column := center_of_mass_axis(small.sinogram, beam)) is not None:
        candidates = [(Refined(Pose(((beam.columns - 1) / 2 - column) * beam.pitch), 0.0, 0.0), 0.0)]
    elif rays.can_tell:
        fits = [rays.refine(rays.search(pose), with_roll=with_roll) for pose in starts]
        candidates = [(fit, rays.misfit(fit.pose)) for fit in fits]
    else:
        _require_long_enough(beam, name)
        error = 0.2 * beam.pitch * max(1, beam.columns / RESIDUAL_LIMITS[1])
        candidates = [
            (Refined(pose, error, 0.0), misfit) for pose, misfit in (axis_by_residual(small, start) for start in starts)
        ]
    misfits = [misfit for _, misfit in candidates]
    sure = min(misfits) < CLEARLY_BETTER * max(misfits)
    (pose, offset_error, roll_error), misfit = candidates[int(np.argmin(misfits)) if sure else 0]
    if misfit > UNRELATED:
        raise refusal
    return PoseEstimate(pose._replace(offset=pose.offset - beam.offset + given.offset), offset_error, roll_error, sure)


def _pooled(estimates: Sequence[PoseEstimate], pitch: float) -> list[PoseEstimate]:
    """One estimate for channels that share a detector, unless they clearly disagree."""
    directions = {estimate.pose.direction for estimate in estimates if estimate.sure_of_direction}
    offsets, errors = np.transpose([(estimate.pose.offset, estimate.offset_error) for estimate in estimates])
    if len(directions) > 1 or np.ptp(offsets) > max(SAME_AXIS * pitch, SIGNIFICANT * math.sqrt(2) * errors.max()):
        return list(estimates)
    weights = 1 / (errors**2 + (0.02 * pitch) ** 2)
    offset, roll, offset_error, roll_error = np.average(
        [(*e.pose[:2], e.offset_error, e.roll_error) for e in estimates], axis=0, weights=weights
    ).tolist()
    return [
        PoseEstimate(Pose(offset, roll, min(directions, default=1)), offset_error, roll_error, bool(directions))
    ] * len(estimates)


def _aligned_beam(beam: CircularBeam, estimate: PoseEstimate, always: bool) -> tuple[CircularBeam, list[str]]:
    old, new, changes = pose_of(beam), estimate.pose, []
    if new.direction < 0:
        beam = changed(beam, angles=-beam.angles)
        changes.append("reversed the direction of rotation")
    if abs(new.roll - old.roll) > max(SIGNIFICANT * estimate.roll_error, 2 * LEAST_CHANGE * 2 / beam.columns):
        beam = changed(beam, roll=new.roll)
        changes.append(
            f"turned the detector's roll from {math.degrees(old.roll):.2f} to {math.degrees(new.roll):.2f} degrees"
        )
    if always or abs(new.offset - old.offset) > max(SIGNIFICANT * estimate.offset_error, LEAST_CHANGE * beam.pitch):
        beam = changed(beam, offset=new.offset)
        changes.append(
            f"moved the axis from column {axis_column(beam, old.offset):.2f} to column "
            f"{axis_column(beam, new.offset):.2f}"
        )
    return beam, changes


def _on_circles(channels: list[Channel], taken: Sequence[Channel], axis_only: bool) -> list[tuple[Beam, list[str]]]:
    """By opposing rays, which also tell the direction of rotation."""
    estimates = [_estimate(channel, f"channel {index}", axis_only=axis_only) for index, channel in enumerate(taken)]
    detectors, found = collections.defaultdict(list), {}
    for index, channel in enumerate(channels):
        detectors[digest({name: value for name, value in vars(channel.geometry).items() if name != "angles"})].append(
            index
        )
    for members in detectors.values():
        shared = _pooled([estimates[index] for index in members], channels[members[0]].geometry.cell_size[1])
        for index, estimate in zip(members, shared, strict=True):
            found[index] = _aligned_beam(cast(CircularBeam, channels[index].geometry), estimate, axis_only)
    return [found[index] for index in range(len(channels))]


def _on_any_orbit(channels: list[Channel], taken: Sequence[Channel], axis_only: bool) -> list[tuple[Beam, list[str]]]:
    """By the residuals of small reconstructions. Channels whose axes agree share one estimate."""
    fits = [axis_and_roll(channel, with_roll=not axis_only) for channel in taken]
    if np.ptp([offset.size for offset, _ in fits]) < SAME_AXIS:
        fits = [(pooled(fit[0] for fit in fits), pooled(fit[1] for fit in fits))] * len(fits)
    found = []
    for index, (channel, (offset, roll)) in enumerate(zip(channels, fits, strict=True)):
        beam, changes = channel.geometry, []
        if not offset.error < 1:
            raise InputError(
                f"The axis of channel {index} cannot be found. It takes an attenuating object, seen over half a turn."
            )
        if roll.significance > SIGNIFICANT and abs(roll.size) * beam.columns / 2 > 2 * LEAST_CHANGE:
            beam = rolled(beam, roll.size)
            changes.append(f"turned the detector's roll by {math.degrees(roll.size):+.2f} degrees")
        if axis_only or (offset.significance > SIGNIFICANT and abs(offset.size) > LEAST_CHANGE):
            beam = with_offset(beam, offset.size)
            changes.append(f"moved the axis by {-offset.size:+.2f} columns")
        found.append((beam, changes))
    return found


def aligned(scan: Scan, *, axis_only: bool = False) -> tuple[Scan, list[str]]:
    """The aligned scan, and a sentence for each channel that changed. `axis_only` always takes the fitted axis."""
    channels = list(as_scan(scan).channels)
    are_circles = all(isinstance(each.geometry, CircularBeam) and not is_helical(each.geometry) for each in channels)
    taken = as_taken(scan).channels
    beams, changes = zip(*(_on_circles if are_circles else _on_any_orbit)(channels, taken, axis_only), strict=True)
    channels = [
        replace(channel, geometry=beam) if said else channel
        for channel, beam, said in zip(channels, beams, changes, strict=True)
    ]
    shifts = channel_shifts(list(as_taken(Scan(channels)).channels)) if len(channels) > 1 and not axis_only else []
    for index, shift in enumerate(shifts):
        if shift.any():
            channels[index] = replace(channels[index], geometry=moved(channels[index].geometry, -shift))
            changes[index].append(
                f"followed the object, which had moved by ({', '.join(f'{at:.3g}' for at in shift)}) cm"
            )
    sentences = [f"Channel {index}: {', and '.join(said)}." for index, said in enumerate(changes) if said]
    return replace(scan, channels=tuple(channels)), sentences


def align(scan: Scan) -> Scan:
    """Fits each channel's rotation axis, a cone beam's roll, and how far the object moved between the channels.

    What the data do not clearly contradict is left as it is, and each change is logged as a warning. A circular fan or
    cone also has its direction of rotation checked. That of a parallel beam cannot be told: the wrong one gives a
    mirror image.

    Parameters
    ----------
    scan
        With any beams, helices and vectors among them.

    Returns
    -------
    Scan
        The same sinograms with the fitted geometry.

    Examples
    --------
    >>> beam = nkm.FanBeam(np.arange(120) * np.pi / 60, 101, 0.5, 50, 90)
    >>> head, grid, spectra = nkm.forbild(64), nkm.Grid(64, 0.4), [nkm.Spectrum.tube(80)]
    >>> scan = nkm.simulate(head, grid, ["water", "bone"], spectra, beam, axis_error=3)
    >>> round(nkm.align(scan).channels[0].geometry.offset / beam.pitch)
    -3
    """
    scan, sentences = aligned(scan)
    for sentence in sentences:
        log.warning("%s", sentence)
    if not sentences:
        log.info("The geometry agrees with the data, and was left as it is.")
    return scan
