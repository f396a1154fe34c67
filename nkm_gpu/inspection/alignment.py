"""A rotation axis or a direction of rotation that opposing rays contradict."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Channel, altered, as_frames
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import CircularBeam
from nkm_gpu.geometry.field_of_view import is_helical
from nkm_gpu.inspection.opposing_rays import CLEARLY_BETTER, UNRELATED, OpposingRays, Pose, pose_of
from nkm_gpu.inspection.sampling import CENTRAL_ROWS, downsampled
from nkm_gpu.inspection.scan_evidence import ScanEvidence

# The most views and columns, and pairs of rays that are looked at.
LIMITS, PAIRS = (240, 520), 2500
# Another pose is believed if it leaves this share of the misfit, and moves the axis by this many columns.
BETTER, LEAST_SHIFT = 0.7, 0.75
REMEDY = "Run nkm-gpu align (nkm.align), or correct the geometry."


def _downsampled(channel: Channel) -> Channel:
    channel = altered(channel, photons=None)
    if channel.geometry.rows:
        return downsampled(channel, None, LIMITS)
    slices = as_frames(channel.sinogram).shape[1]
    return downsampled(
        channel, np.unique(np.linspace(0, slices - 1, CENTRAL_ROWS + 2).round().astype(np.intp)[1:-1]), LIMITS
    )


def _better_pose(rays: OpposingRays, given: Pose) -> Pose | None:
    def misfit(pose: Pose) -> float:
        return rays.misfit(pose, count=PAIRS)

    directions = (1, -1) if rays.beam.divergent else (1,)
    nearby = [given._replace(offset=given.offset + shift * rays.beam.pitch) for shift in (-1, 1)]
    own = misfit(given)
    if own <= min(map(misfit, [*nearby, given._replace(direction=directions[-1])])) and own < UNRELATED:
        return None
    fits = [rays.search(given._replace(direction=direction)) for direction in directions]
    best = fits[-1] if misfit(fits[-1]) < CLEARLY_BETTER * misfit(fits[0]) else fits[0]
    return (
        best
        if misfit(best) < min(BETTER * own, UNRELATED) or (best.direction < 0 and misfit(best) < UNRELATED)
        else None
    )


def misalignment(evidence: ScanEvidence) -> Iterator[Finding]:
    """The channel with the widest field speaks for those that share its detector."""
    seen = set()
    for index, beam in enumerate(evidence.beams):
        if (
            not isinstance(beam, CircularBeam)
            or is_helical(beam)
            or (beam.columns, beam.offset) in seen
            or min(beam.views, beam.columns) < 24
        ):
            continue
        seen.add((beam.columns, beam.offset))
        try:
            small = _downsampled(evidence.central_rows.channels[index])
        except InputError:
            continue
        assert isinstance(small.geometry, CircularBeam)
        rays, given = OpposingRays(small.sinogram, small.geometry), pose_of(small.geometry)
        if not (rays.can_tell and evidence.outline.shadows[index].columns.any()):
            continue
        if (pose := _better_pose(rays, given)) is None:
            continue
        if pose.direction < 0:
            yield Finding(
                code="direction",
                cause=f"Channel {index} turned the other way: opposing rays agree better with its angles reversed.",
                size=rays.misfit(given, count=PAIRS) / rays.misfit(pose, count=PAIRS),
                unit="times the misfit",
                remedy=REMEDY,
            )
        shift = (given.offset - pose.offset) / beam.pitch
        if abs(shift) * beam.pitch > LEAST_SHIFT * small.geometry.pitch:
            yield axis_finding(index, shift)


def axis_finding(channel: int, columns: float) -> Finding:
    cause = f"The rotation axis of channel {channel} lies {columns:+.1f} columns from where its geometry has it."
    return Finding(code="axis", cause=cause, size=columns, unit="columns", remedy=REMEDY)
