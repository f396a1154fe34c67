"""The correct stage: flaws of the detector that the data themselves show, and the scan without them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import as_frames, sampled_rows
from nkm_gpu.data.scan_source import ByWholeViews, ScanSource, Window, row_blocks
from nkm_gpu.inspection.flat_field import FlatFieldErrors, WithoutErrors
from nkm_gpu.inspection.flux import air_offsets
from nkm_gpu.inspection.gains import gain_errors, gain_spread
from nkm_gpu.inspection.noise import dead_cells
from nkm_gpu.inspection.rings import can_fit_rings, refined_errors
from nkm_gpu.inspection.roll import padding_rays, upright_scan
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.inspection.validity import Saturation, saturations
from nkm_gpu.projection.upright import is_rolled, upright_beam
from nkm_gpu.values import Floats

# What a correction leaves of the gains' errors counts as noise, for the prior: this many times their spread.
LEFT_BY_SMOOTHING, LEFT_BY_FIT = 1.5, 0.75
# Their broad part cannot be told from the object. It left about 1300 HU times their spread over a typical reading, on
# six of the surveys' scans. So past this ratio it is worth a warning.
LEAVES_RINGS = 0.005
RINGS_LEFT = "The sharp ones are corrected, but in so thin an object broad ones remain. Take a new flat field."
UNCORRECTED = "The default projector and prior correct this; or take new flat fields."


@dataclass(frozen=True)
class Corrections:
    """With `upright`, rolled detectors are resampled; the cells that this adds are masked if `pads`."""

    errors: tuple[FlatFieldErrors, ...]
    findings: tuple[Finding, ...]
    upright: bool = False
    pads: bool = True

    def applied_to(self, source: ScanSource) -> ScanSource:
        if any(errors.by_cell is not None or errors.by_view is not None or errors.saturation for errors in self.errors):
            source = WithoutErrors(source, self.errors)
        if self.upright and any(map(is_rolled, source.beams)):
            beams = [upright_beam(beam) for beam in source.beams]
            source = ByWholeViews(source, lambda scan, _: upright_scan(scan, masked=self.pads), beams)
        return source

    def padding(self, source: ScanSource) -> int:
        return sum(map(padding_rays, source.beams)) if self.upright and self.pads else 0

    @property
    def uncertainties(self) -> list[float]:
        return [errors.gain_uncertainty for errors in self.errors]


def _finding(code: str, cause: str, size: float, *, corrected: bool) -> Finding:
    remedy, severity = (
        ("A reconstruction with the default settings corrects this.", "mended")
        if corrected
        else (UNCORRECTED, "warning")
    )
    return Finding(code=code, cause=cause, size=size, unit="of the flux", remedy=remedy, severity=severity)


def _saturated(channel: int, saturation: Saturation) -> Finding:
    ends = " or ".join(f"{end:.4g}" for end in saturation[:2] if math.isfinite(end))
    return Finding(
        code="saturated",
        cause=(
            f"{saturation.share:.1%} of the rays of channel {channel} read exactly {ends}: its counters were full, or "
            "the "
            "data were clipped. Those rays were masked."
        ),
        size=saturation.share,
        unit="of the rays",
        remedy=(
            "If the flat field was saturated too, all values are wrong. Lower the exposure, or keep the unclipped data."
        ),
    )


def _gain_errors(backend: Backend, evidence: ScanEvidence, spreads: Sequence[float]) -> list[FlatFieldErrors]:
    found: list[list[Floats]] = [[] for _ in spreads]
    for block in row_blocks(evidence.source) if any(spreads) else ():
        for index, channel in enumerate(evidence.source.read_windows(block).channels):
            if spread := spreads[index]:
                errors = gain_errors(backend, channel, spread)
                if can_fit_rings(channel.geometry):
                    errors = refined_errors(backend, channel, evidence.model.channel(index), errors, spread)
                found[index].append(errors)
    left = [LEFT_BY_FIT if can_fit_rings(beam) else LEFT_BY_SMOOTHING for beam in evidence.beams]
    return [
        FlatFieldErrors(np.concatenate(blocks) if blocks else None, None, share * spread)
        for blocks, share, spread in zip(found, left, spreads, strict=True)
    ]


def _flat_field(backend: Backend, evidence: ScanEvidence, apply: bool) -> tuple[list[FlatFieldErrors], list[Finding]]:
    spreads, findings = [gain_spread(backend, channel) for channel in evidence.rows.channels], []
    errors = _gain_errors(backend, evidence, [spread * apply for spread in spreads])
    level = np.mean([np.average(each, weights=np.maximum(each, 1e-9)) for each in evidence.samples])
    are_left = apply and np.mean(spreads) > LEAVES_RINGS * level
    for index, (channel, spread) in enumerate(zip(evidence.rows.channels, spreads, strict=True)):
        if spread:
            cause = f"The gains of channel {index}'s cells are off by {spread:.1%}, which makes rings."
            finding = _finding("rings", cause, spread, corrected=apply)
            findings.append(replace(finding, remedy=RINGS_LEFT, severity="warning") if are_left else finding)
        rows = sampled_rows(evidence.beams[index].rows or evidence.source.slices or 1)
        channel = errors[index].removed_from(channel, Window(slice(None), rows))
        if (offsets := air_offsets(channel, errors[index].gain_uncertainty or spread)) is None:
            continue
        if drift := float(np.ptp(offsets)):
            cause = f"The flux of channel {index} changes by {drift:.1%} over the scan."
            findings.append(_finding("flux-drift", cause, drift, corrected=apply))
        else:
            cause = f"Channel {index} reads {offsets[0]:+.3f} in air, and not 0."
            findings.append(_finding("air-level", cause, offsets[0], corrected=apply))
        errors[index] = replace(errors[index], by_view=offsets if apply else None)
    return errors, findings


def correct(
    backend: Backend, evidence: ScanEvidence, check_data: bool, *, apply: bool, upright: bool = False, pads: bool = True
) -> Corrections:
    """Unless `apply`, the flat field's flaws are only named. Dead cells are always masked."""
    errors, findings = [FlatFieldErrors()] * len(evidence.beams), list[Finding]()
    if check_data:
        errors, findings = _flat_field(backend, evidence, apply)
        for index, saturation in enumerate(saturations(evidence.views.channels)):
            if saturation.share:
                errors[index] = replace(errors[index], saturation=saturation)
                findings.append(_saturated(index, saturation))
    for index, channel in enumerate(evidence.views.channels):
        if (dead := dead_cells(as_frames(to_host(channel.sinogram)))).any():
            errors[index] = errors[index].with_dead_cells(dead)
    return Corrections(tuple(errors), tuple(findings), upright, pads)
