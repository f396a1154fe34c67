"""Which of a scan's rays are measurements, from its raw values alone.

An element or a view that never reads anything is dead, and so is an element that is stuck. Many equal readings at an
end of the range are saturated. Empty views, and the detector's empty edges, are left out as if they had never
been taken.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import all_finite, beside, on_its_device, to_host
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Channel, Scan, as_frames
from nkm_gpu.data.scan_source import InMemory, ScanSource, everything, first_with_same_rays, frames_shape, view_blocks
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.corrections import Corrections, all_places
from nkm_gpu.inspection.regression import photon_noise
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.signal import Place
from nkm_gpu.measurement.validity import NO_READING, Screening, is_reading, stuck_cells
from nkm_gpu.physics.material import Material
from nkm_gpu.values import Floats

# Equal readings count from this share of the rays on, and from so many times those that share the next value.
LEAST_SHARE, PILED_UP = 0.005, 8


class Saturation(NamedTuple):
    """Readings at or beyond these are no measurements."""

    lowest: float = -math.inf
    highest: float = math.inf
    share: float = 0.0


def _piled_up(ordered: Floats) -> tuple[float, float]:
    """The share of the readings that equal the first, if they stand out, and the gap to the next value."""
    fewest = math.ceil(max(20, LEAST_SHARE * ordered.size))
    if ordered.size < fewest or ordered[fewest - 1] != ordered[0]:
        return 0.0, 0.0
    changes = np.flatnonzero(np.diff(ordered[: ordered.size * 9 // 10]))[:2] + 1
    if changes.size < 2 or changes[0] < PILED_UP * (changes[1] - changes[0]):
        return 0.0, 0.0
    return changes[0] / ordered.size, float(abs(ordered[changes[0]] - ordered[0]))


def _is_as_noisy_as_stated(channel: Channel, frames: Floats, lowest: float) -> bool:
    if channel.photons is None:
        return False
    lines = np.where(frames > lowest, frames, np.nan)
    return 0.7 < photon_noise(lines, 0.0) * float(np.median(channel.photons)) < 1.4


def _saturations(channels: Sequence[Channel]) -> list[Saturation]:
    """From a few whole views of each channel."""
    samples = [as_frames(channel.sinogram) for channel in channels]
    ordered = [np.sort(frames[np.isfinite(frames)]) for frames in samples]
    at_lowest = [_piled_up(values)[0] for values in ordered]
    # Air reads all alike in a simulation without noise too, so noise must show elsewhere.
    has_noisy_air = any(
        not share and values.size and values[values.size // 200] < -1e-4
        for share, values in zip(at_lowest, ordered, strict=True)
    )
    found = []
    for channel, frames, values, low_share in zip(channels, samples, ordered, at_lowest, strict=True):
        saturation = Saturation()
        high_share, gap = _piled_up(values[::-1])
        # Counts of a half, one and two are a factor of two apart, and may well be the commonest.
        if high_share and abs(gap - math.log(2)) > 0.01 and np.ptp(values) > 0:
            saturation = Saturation(highest=float(values[-1]), share=high_share)
        if low_share:
            is_tied = frames == values[0]
            # Noise that was clipped at the air level alternates with readings, and does no harm.
            is_solid = (is_tied[..., 1:] & is_tied[..., :-1]).sum() > 0.75 * is_tied.sum()
            if is_solid and (has_noisy_air or _is_as_noisy_as_stated(channel, frames, values[0])):
                saturation = saturation._replace(lowest=float(values[0]), share=saturation.share + low_share)
        found.append(saturation)
    return found


def _saturated(channel: int, saturation: Saturation) -> Finding:
    ends = " or ".join(f"{end:.4g}" for end in saturation[:2] if math.isfinite(end))
    return Finding(
        code="saturated",
        cause=(
            f"{saturation.share:.1%} of the rays of channel {channel} read exactly {ends}: its counters were full, or "
            "the data were clipped. Those rays were masked."
        ),
        size=saturation.share,
        unit="of the rays",
        remedy=(
            "If the flat field was saturated too, all values are wrong. Lower the exposure, or keep the unclipped data."
        ),
    )


@dataclass
class _Census:
    """Of one channel: the readings in each line, the elements that have any, and whether all others are NaN."""

    by_line: NDArray[np.int64]
    live_elements: NDArray[np.bool_]
    is_screened: bool = True

    def add(self, channel: Channel, views: slice) -> None:
        frames, has_photons = as_frames(channel.sinogram), channel.photons is None or bool(channel.photons.all())
        if has_photons and all_finite(frames, NO_READING):
            self.by_line[views], self.live_elements[...] = frames.shape[-1], True
            return
        with on_its_device(frames):
            reads = is_reading(frames)
            self.is_screened &= has_photons and int((reads | np.isnan(frames)).min()) == 1
            if not has_photons:
                reads = (reads.reshape(channel.sinogram.shape) & beside(frames, channel.photons > 0)).reshape(
                    frames.shape
                )
            self.by_line[views] = to_host(reads.sum(axis=2))
            self.live_elements |= to_host(reads.max(axis=0))


def _censuses(source: ScanSource) -> list[_Census]:
    shapes = [frames_shape(source, index) for index in range(len(source.beams))]
    found = [_Census(np.zeros(shape[:2], np.int64), np.zeros(shape[1:], bool)) for shape in shapes]
    for block in view_blocks(source):
        for census, channel, window in zip(found, source.read_windows(block).channels, block, strict=True):
            census.add(channel, cast(slice, window.views))
    return found


def _taken(censuses: Sequence[_Census], beams: Sequence[Beam], stay_matched: bool) -> tuple[Place, ...]:
    """Channels that are left with the same rays keep the same edges."""

    def extent(is_used: NDArray[np.bool_]) -> slice:
        return slice(int(is_used.argmax()), is_used.size - int(is_used[::-1].argmax()))

    views, places = [census.by_line.any(axis=1) for census in censuses], []
    groups = first_with_same_rays(beams)
    stay_matched = (
        stay_matched and len(set(groups)) == 1 and np.all(views, axis=0).sum() > np.any(views, axis=0).sum() / 2
    )
    for beam, group, own in zip(beams, groups, views, strict=True):
        alike = [k for k, other in enumerate(groups) if other == group and (stay_matched or (views[k] == own).all())]
        live = np.any([censuses[k].live_elements for k in alike], axis=0)
        rows = extent(live.any(axis=1) | (beam.rows is None))
        places.append(Place(np.flatnonzero(np.any([views[k] for k in alike], axis=0)), rows, extent(live.any(axis=0))))
    return tuple(places)


class Examined(NamedTuple):
    """`evidence` is of the corrected scan."""

    corrections: Corrections
    evidence: ScanEvidence
    findings: list[Finding]


def screen(
    backend: Backend,
    source: ScanSource,
    materials: Sequence[Material],
    grid: Grid | None = None,
    *,
    check_data: bool = True,
    stay_matched: bool = False,
    keeps_all: bool = False,
) -> Examined:
    """With `stay_matched`, channels that share their rays lose only the views that all of them lack, unless
    most of their views differ. If it `keeps_all`, nothing is left out.
    """
    censuses, findings = _censuses(source), list[Finding]()
    for index, census in enumerate(() if keeps_all else censuses):
        if not census.live_elements.any():
            raise InputError(f"Channel {index} has no usable ray: all are NaN, infinite or dead. Check its flat field.")
    taken = all_places(source) if keeps_all else _taken(censuses, source.beams, stay_matched)
    measured = [
        census.by_line[at.views, at.rows] / (at.columns.stop - at.columns.start)
        for census, at in zip(censuses, taken, strict=True)
    ]
    screenings = [Screening(census.live_elements.copy(), census.by_line > 0) for census in censuses]
    is_needed = [not census.is_screened for census in censuses]

    def decided() -> Examined:
        chain = Chain(
            screening=tuple(own if needed else None for own, needed in zip(screenings, is_needed, strict=True))
        )
        corrections = Corrections(taken, chain)
        return Examined(
            corrections, ScanEvidence(corrections.applied_to(backend, source), measured, materials, grid), findings
        )

    first, is_final = decided(), True
    channels = first.evidence.views.channels
    for index, saturation in enumerate(_saturations(channels) if check_data else [Saturation()] * len(channels)):
        stuck = stuck_cells(as_frames(channels[index].sinogram))
        screenings[index].live_elements[taken[index][1:]] &= ~stuck
        screenings[index] = replace(screenings[index], lowest=saturation.lowest, highest=saturation.highest)
        findings += [_saturated(index, saturation)] if saturation.share else []
        if saturation.share or stuck.any():
            is_needed[index], is_final = True, False
    return first if is_final else decided()


def as_taken(scan: Scan, *, stay_matched: bool = False) -> Scan:
    """Screened, and without its empty views, for fits that need every column in its place."""
    backend, source = CpuBackend(), InMemory(scan)
    corrections = screen(backend, source, (), check_data=False, stay_matched=stay_matched).corrections
    taken = (whole._replace(views=own.views) for whole, own in zip(all_places(source), corrections.taken, strict=True))
    screened = replace(corrections, taken=tuple(taken)).applied_to(backend, source)
    return screened.read_windows(everything(screened))
