"""Readings in air that are not zero: a flat field at another exposure, or a source whose flux changes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from nkm_gpu.data.finding import Finding, mended
from nkm_gpu.data.scan import Channel, as_frames
from nkm_gpu.inspection.air import LEAST_OFFSET, air_at_ends
from nkm_gpu.inspection.regression import SIGNIFICANT
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.values import Floats

# As a share of a typical reading.
NOTABLE_LEVELS = 0.01


def _smoothed(levels: Floats, error: float) -> Floats:
    """Only the cosines that stand out from the noise are kept."""
    from scipy.fft import dct, idct

    amplitudes = dct(levels, norm="ortho")
    amplitudes[1:] *= np.abs(amplitudes[1:]) > 3.5 * error
    return np.asarray(idct(amplitudes, norm="ortho"))


def air_offsets(channel: Channel, gain_uncertainty: float = 0.0) -> Floats | None:
    """What each view reads in air, if air is in view and that is not zero. `channel` has a few rows of all views."""
    ends, count = air_at_ends(as_frames(channel.sinogram), gain_uncertainty), channel.geometry.views
    if ends is None or (views := np.flatnonzero(ends.are_air.any(axis=0))).size < count / 2:
        return None
    counts = ends.are_air.sum(axis=0)[views]
    offsets = np.interp(np.arange(count), views, (ends.levels * ends.are_air).sum(axis=0)[views] / counts)
    error = ends.noise * np.sqrt(np.mean(1 / counts) / ends.strips.shape[-1])
    offsets = _smoothed(offsets, error)
    # The edge elements' own gains would pass for an offset, so it must stand out from their spread.
    departures = zip(ends.strips - ends.levels[..., None], ends.are_air, strict=True)
    by_element = np.hstack([strip[is_air].mean(axis=0) for strip, is_air in departures if is_air.any()])
    of_gains = max(by_element.std(), gain_uncertainty) / np.sqrt(by_element.size)
    if offsets.std() > LEAST_OFFSET + 2 * of_gains:
        return offsets
    is_off = abs(offsets.mean()) > LEAST_OFFSET + 3 * of_gains + SIGNIFICANT * error / np.sqrt(views.size)
    return np.full(count, offsets.mean()) if is_off else None


def flux_findings(offsets: Sequence[Floats | None]) -> Iterator[Finding]:
    for index, own in enumerate(offsets):
        if own is not None and (drift := float(np.ptp(own))):
            yield mended("flux-drift", f"The flux of channel {index} changes by {drift:.1%} over the scan.", drift)
        elif own is not None:
            yield mended("air-level", f"Channel {index} reads {own[0]:+.3f} in air, and not 0.", own[0])


def levels_left(evidence: ResultEvidence) -> Iterator[Finding]:
    """An error that all of a view's rays share, in its thinnest third as much as elsewhere."""
    for index, (readings, residuals) in enumerate(
        zip(evidence.central_readings, evidence.central_residuals, strict=True)
    ):
        if len(residuals) < 8 or residuals[0].size < 24:
            continue
        flat = residuals.reshape(len(residuals), -1)
        order = np.argsort((readings - residuals).reshape(len(residuals), -1))
        thirds = [part.mean(axis=1) for part in np.array_split(np.take_along_axis(flat, order, 1), 3, axis=1)]
        shared, differing = np.std(np.mean(thirds, axis=0)), np.std(thirds[2] - thirds[0])
        if shared > max(NOTABLE_LEVELS * float(evidence.noise[index].level.mean()), 2 * differing):
            yield Finding(
                code="flux-drift",
                cause=(
                    f"The views of channel {index} still differ in flux by {shared:.1%}, and too little air is in view "
                    "to correct that."
                ),
                size=float(shared),
                unit="of the flux",
                remedy="Give a flat field for each view, or keep air in view at the detector's ends.",
            )
            return
