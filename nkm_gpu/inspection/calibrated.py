"""What a calibration means for a scan: whether it suits it, the effects that it states, and how far it reaches."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.calibration_record import CalibrationRecord, ChannelFit
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Channel, Scan, air_profile, as_frames, check_columns
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.heel import Heel, filter_effect
from nkm_gpu.measurement.scatter import Scatter
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

# A scan's nominal spectrum may differ from the calibration's by this share of its mean energy.
OTHER_SPECTRUM = 0.05
# Air profiles whose logarithms differ by more than this come from different bowties.
OTHER_BOWTIE = 0.15
# Readings past this multiple of the deepest calibrated one are far beyond it.
FAR_BEYOND = 1.5
# With more scatter than this over the primary, the usual readings may be only so many times the phantom's.
NOTABLE_SCATTER, FAR_BEYOND_WITH_SCATTER = 0.05, 1.4
RECALIBRATE = "Calibrate on this scanner with these settings."


def detector_of(beam: Beam) -> Floats:
    source, center = beam.frames()[0, :2, :2]
    distance = np.linalg.norm(center - source) if beam.divergent else 0.0
    return np.array(
        [beam.columns, beam.cell_size[1], getattr(beam, "source_to_detector", distance), beam.rows is not None]
    )


def hardening_of(channel: Channel) -> Floats:
    """-ln(air / its peak) along the columns, with single cells' gains smoothed away."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    if (air := air_profile(channel)) is None:
        return np.empty(0)
    attenuation = -np.log(air.mean(axis=0))
    smooth = gaussian_filter1d(median_filter(attenuation, 5, mode="nearest"), attenuation.size / 150, mode="nearest")
    return smooth - smooth.min()


def _require_same_scanner(index: int, fit: ChannelFit, channel: Channel) -> None:
    def described(detector: Floats) -> str:
        columns, pitch, distance, has_rows = detector
        source = f"{distance:g} cm from the source" if distance else "parallel rays"
        return f"{columns:.0f} columns of {pitch:g} cm, {source}, {'3D' if has_rows else '2D'}"

    detector = detector_of(channel.geometry)
    if fit.detector.size and not np.allclose(fit.detector, detector, rtol=0.002):
        raise InputError(
            f"The calibration is from another detector: its channel {index} has {described(fit.detector)}, and the "
            f"scan's has {described(detector)}. {RECALIBRATE}"
        )
    check_columns(fit.spectrum, channel.geometry.columns)
    nominal, own = fit.nominal.mean_energy, channel.spectrum.mean_energy
    if abs(own / nominal - 1) > OTHER_SPECTRUM:
        raise InputError(
            f"The calibration is for other tube settings: its channel {index} started from a spectrum of mean "
            f"{nominal:.1f} keV, and the scan's has {own:.1f} keV. Check the order of the channels. {RECALIBRATE}"
        )
    hardening = hardening_of(channel)
    if hardening.size and fit.hardening.size and np.abs(hardening - fit.hardening).max() > OTHER_BOWTIE:
        raise InputError(
            f"The calibration is from another detector or bowtie: the air profile of channel {index} differs. "
            f"{RECALIBRATE}"
        )


def require_suited(calibration: CalibrationRecord, sample: Scan, is_matched: bool) -> None:
    """Raises InputError unless the scan is from this scanner and these settings, and not yet calibrated."""
    if sample.calibration is not None:
        raise InputError("This scan has been calibrated already. Use it as it is, or start from the raw scan.")
    if len(sample.channels) != len(calibration.channels):
        raise InputError(
            f"The calibration has {len(calibration.channels)} channels, and the scan {len(sample.channels)}. "
            f"{RECALIBRATE}"
        )
    for index, (fit, channel) in enumerate(zip(calibration.channels, sample.channels, strict=True)):
        _require_same_scanner(index, fit, channel)
        own, elements = as_frames(channel.sinogram).shape[1:], calibration.elements
        if elements and (cells := elements.amounts.shape[1:]) not in (own, (1, own[1])):
            raise InputError(
                f"The calibration is for each of {cells[0]} x {cells[1]} detector elements, and these data have "
                f"{own[0]} x {own[1]}. Import the slabs and the scan with the same rows and binning."
            )
        if calibration.pile_up and channel.detector and channel.detector.integrating:
            raise InputError(
                f"The calibration has a counter's pile-up, and this scan's detector integrates. {RECALIBRATE}"
            )
        if fit.heel is not None and not isinstance(channel.geometry, ConeBeam):
            raise InputError("The calibration has a heel effect along the rows, which needs a ConeBeam. Give one.")
    if calibration.pile_up and not is_matched:
        raise InputError(
            f"The calibration has a counter's pile-up, and this scan's bins do not share their rays. {RECALIBRATE}"
        )


class DetectorLayout(NamedTuple):
    """What scatter and the heel need to know of a channel's detector. `air` is None where it is not known."""

    shape: tuple[int, ...]
    cell_size: tuple[float, float]
    air: Floats | None = None
    row_positions: Floats | None = None

    @classmethod
    def of(cls, channel: Channel) -> DetectorLayout:
        beam = channel.geometry
        heights = beam.row_positions() if isinstance(beam, ConeBeam) else None
        return cls(as_frames(channel.sinogram).shape[1:], beam.cell_size, air_profile(channel), heights)

    def scatter(self, widths: Floats, amplitudes: Floats, hardening: Floats) -> Scatter:
        """`hardening` stands in for an air profile that is not known."""
        air = self.air if self.air is not None else np.exp(-hardening) if hardening.size else np.ones(1)
        return Scatter(np.broadcast_to(air / air.max(), self.shape), self.cell_size, widths, amplitudes)

    def heel(self, fit: ChannelFit) -> Heel | None:
        if fit.heel is None or self.row_positions is None:
            return None
        return Heel(np.interp(self.row_positions, *fit.heel), *filter_effect(fit.spectrum))


def stated_chain(calibration: CalibrationRecord, layouts: Sequence[DetectorLayout]) -> Chain:
    """All that the calibration states, for readings of the kind that it was made from."""
    fits = list(zip(calibration.channels, layouts, strict=True))
    return Chain(
        cubic=calibration.correction,
        heel=tuple(layout.heel(fit) for fit, layout in fits),
        scatter=tuple(
            layout.scatter(fit.scatter_widths, fit.scatter_amplitudes, fit.hardening)
            if fit.scatter_amplitudes.any()
            else None
            for fit, layout in fits
        ),
        readout=tuple(fit.readout for fit, _ in fits),
        pile_up=calibration.pile_up,
        air_level=tuple(Gains(fit.readout.air_level) for fit, _ in fits),
        elements=calibration.elements,
    )


def chain_for_scan(calibration: CalibrationRecord, sample: Scan, is_matched: bool) -> Chain:
    """`sample` is some whole views of it."""
    require_suited(calibration, sample, is_matched)
    chain = stated_chain(calibration, list(map(DetectorLayout.of, sample.channels)))
    if chain.cubic and not is_matched:
        log.warning(
            "The wedge's last small correction needs all channels on the same ray, and this scan's rays differ. Only "
            "the physical model is applied."
        )
    return replace(
        chain,
        cubic=chain.cubic if is_matched else None,
        # Scatter that the user has removed is not removed again.
        scatter=tuple(
            own if channel.removed_scatter is None else None
            for own, channel in zip(chain.scatter, sample.channels, strict=True)
        ),
        # A wedge's intensities were not divided by a flat field, and a scan's are.
        air_level=() if calibration.takes_intensities else chain.air_level,
    )


def beyond_calibration(record: CalibrationRecord, readings: Sequence[NDArray[Any]]) -> Iterator[Finding]:
    """`readings` are corrected ones, or a sample of them, for each channel."""
    for index, (values, fit) in enumerate(zip(readings, record.channels, strict=True)):
        values = values[np.isfinite(values)]
        depth = np.percentile(values, 99) if values.size else 0.0
        ratio, limit, what = depth / fit.deepest_reading, FAR_BEYOND, "deepest"
        if fit.scatter_share > NOTABLE_SCATTER and ratio < limit and depth > 0:
            # Scatter grows with the size of the whole object, whatever a phantom's dense parts read.
            ratio = np.median(values[values > 0.1 * depth]) / np.median(fit.held_out[0])
            limit, what = FAR_BEYOND_WITH_SCATTER, "usual"
        if ratio > limit:
            yield Finding(
                code="beyond-calibration",
                cause=(
                    f"The scan goes far beyond the calibration: the {what} readings of channel {index} are {ratio:.1f} "
                    "times those that it covers."
                ),
                size=ratio,
                unit=f"times the {what} calibrated reading",
                remedy="Calibrate with a phantom as thick as this object.",
            )
            return


def calibration_range(evidence: ScanEvidence) -> Iterator[Finding]:
    """A calibration that is poorly constrained, or that the scan goes far beyond."""
    if (record := evidence.views.calibration) is None:
        return
    if record.warnings:
        yield Finding(
            code="loose-calibration",
            cause=f"The calibration came with a warning. {' '.join(record.warnings)}",
            size=max(fit.uncertainty for fit in record.channels),
            unit="of the readings",
        )
    yield from beyond_calibration(record, evidence.samples)
