"""A calibration, and how it corrects a scan."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.backends.arrays import accept
from nkm_gpu.data.calibration_record import CalibrationRecord, ChannelFit
from nkm_gpu.data.detector_corrections import as_mean_element, with_even_elements, without_heel, without_pile_up
from nkm_gpu.data.finding import Finding, report_to
from nkm_gpu.data.scan import (
    Channel,
    Scan,
    air_profile,
    as_frames,
    as_scan,
    check_columns,
    host_floats,
    view_sample,
    with_transmission,
)
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.measurement.scatter import ScatterBlur
from nkm_gpu.physics.spectrum import Spectrum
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


def scatter_blur(channel: Channel, widths: Floats, hardening: Floats) -> ScatterBlur:
    """`hardening` stands in for an air profile that the channel lacks."""
    air = air_profile(channel)
    air = air if air is not None else np.exp(-hardening) if hardening.size else np.ones(1)
    _, rows, columns = as_frames(channel.sinogram).shape
    return ScatterBlur((rows, columns), channel.geometry.cell_size, widths, air)


def corrected_channel(
    channel: Channel, spectrum: Spectrum, readout: Readout, blur: ScatterBlur | None, amplitudes: Floats
) -> Channel:
    total = readout.share(host_floats(channel.sinogram))
    scatter = None
    if blur is not None and amplitudes.any():
        scatter = np.clip(blur.scatter_within(as_frames(total), amplitudes), 0, 1).reshape(total.shape)
    return replace(with_transmission(channel, total, scatter), spectrum=spectrum)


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


def loose_calibration(record: CalibrationRecord) -> Iterator[Finding]:
    if record.warnings:
        yield Finding(
            code="loose-calibration",
            cause=f"The calibration came with a warning. {' '.join(record.warnings)}",
            size=max(fit.uncertainty for fit in record.channels),
            unit="of the readings",
        )


class Calibration(CalibrationRecord):
    """A scanner's spectra, air level and scatter, as `calibrate` or `calibrate_steps` fitted them.

    `print` it for the misfit before and after and the paths that it covers.

    Examples
    --------
    >>> true = [nkm.Spectrum.tube(kvp, {"Al": 4}) for kvp in (80, 140)]
    >>> paths = np.reshape(np.meshgrid(np.linspace(0, 20, 6), np.linspace(0, 6, 4)), (2, -1))
    >>> readings = nkm.forward_model(paths, true, ["water", "Al"]) + 0.1
    >>> nominal = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> calibration = nkm.calibrate_steps(readings, paths, nominal, ["water", "Al"])
    >>> found = nkm.decompose(calibration.correct(readings), calibration.spectra, ["water", "Al"])
    >>> bool(np.abs(found.sinograms - paths).max() < 0.05)
    True
    """

    @property
    def spectra(self) -> tuple[Spectrum, ...]:
        """Each channel's detected spectrum, with a row for each column if it varies along the detector."""
        return tuple(fit.spectrum for fit in self.channels)

    def _require_fits(self, scan: Scan) -> None:
        """Raises InputError unless the scan is from this scanner and these settings, and not yet calibrated."""
        if as_scan(scan).calibration is not None:
            raise InputError("This scan has been calibrated already. Use it as it is, or start from the raw scan.")
        if len(scan.channels) != len(self.channels):
            raise InputError(
                f"The calibration has {len(self.channels)} channels, and the scan {len(scan.channels)}. {RECALIBRATE}"
            )
        for index, (fit, channel) in enumerate(zip(self.channels, scan.channels, strict=True)):
            _require_same_scanner(index, fit, channel)

    def apply(self, scan: Scan) -> Scan:
        """The scan with the fitted spectra, and with its air level, floor and scatter removed. It is on the host."""
        calibrated = calibrated_scan(self, scan)
        report_to(
            log, beyond_calibration(self, [c.sinogram[view_sample(len(c.sinogram))] for c in calibrated.channels])
        )
        return calibrated

    def correct(self, readings: ArrayLike) -> NDArray[Any]:
        """Readings of (channels, ...) as -ln(I/I0), ready for `decompose` with `spectra`.

        They are of the kind that the calibration was made from: logarithms, or a wedge's intensities. Scatter is
        removed if they are whole views, (channels, views, columns), of a 2D beam; for a 3D one use `apply`.
        """
        values = host_floats(accept("readings", readings))
        if values.ndim == 0 or len(values) != len(self.channels):
            raise InputError(f"readings has shape {values.shape}, but must be ({len(self.channels)}, ...).")
        if (
            self.elements
            and as_frames(values[0].reshape(-1, *values.shape[2:]) if values.ndim > 2 else values).shape[1:]
            != self.elements.amounts.shape[1:]
        ):
            raise InputError(
                "This calibration corrects each detector element, so readings must be (channels, views, [rows,] "
                "columns) "
                f"with its {self.elements.amounts.shape[1:]} rows and columns."
            )
        with np.errstate(all="ignore"):
            logarithms = -np.log(np.maximum(values, 0)) if self.takes_intensities else values
            if self.elements:
                by_element = logarithms.reshape(len(values), -1, *self.elements.amounts.shape[1:])
                logarithms = as_mean_element(self.elements, by_element, None).reshape(values.shape)
            if self.pile_up:
                logarithms = without_pile_up(
                    self.pile_up, logarithms, np.array([fit.readout.air_level for fit in self.channels])
                )
            primary = [
                _primary(fit, fit.readout.share(part)) for fit, part in zip(self.channels, logarithms, strict=True)
            ]
            corrected = -np.log(np.maximum(primary, 0)).astype(values.dtype)
        report_to(log, beyond_calibration(self, list(corrected)))
        return self.correction.corrected(corrected) if self.correction else corrected

    def _repr_html_(self) -> str:
        from nkm_gpu.reports.notebook import calibration_html

        return calibration_html(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Writes a calibration file, whole or not at all."""
        from nkm_gpu.storage.calibration_file import write_calibration

        write_calibration(path, self, overwrite)

    def save_plot(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Draws the spectra and the residuals, before and after, as .png, .jpg, .pdf or .svg."""
        from nkm_gpu.reports.figures import save_calibration_plot

        save_calibration_plot(path, self, overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Calibration:
        """Reads a calibration file."""
        from nkm_gpu.storage.calibration_file import read_calibration

        return read_calibration(path)


def _primary(fit: ChannelFit, total: NDArray[Any]) -> NDArray[Any]:
    if not fit.detector.size:
        return total
    columns, pitch, _, has_rows = fit.detector
    if total.shape[-1:] != (columns,):
        raise InputError(f"The calibration is for {columns:.0f} columns, which must be the readings' last axis.")
    if has_rows and fit.scatter_amplitudes.any():
        raise InputError("Scatter in a 3D beam cannot be worked out from bare readings. Use apply(scan).")
    air = np.exp(-fit.hardening) if fit.hardening.size else np.ones(1)
    blur = ScatterBlur((1, int(columns)), (0, pitch), fit.scatter_widths, air)
    return total - blur.scatter_within(total.reshape(-1, 1, int(columns)), fit.scatter_amplitudes).reshape(total.shape)


def calibrated_scan(calibration: object, scan: Scan, slices: slice | None = None) -> Scan:
    """`Calibration.apply`, for callers that report its findings themselves.

    The scan may be some `slices` of a stack.
    """
    calibration = as_calibration(calibration)
    calibration._require_fits(scan)
    measured, channels = list(scan.channels), []
    if calibration.elements:
        measured = with_even_elements(calibration.elements, measured, scan.matched, slices)
    if calibration.pile_up:
        if not scan.matched:
            raise InputError(
                f"The calibration has a counter's pile-up, and this scan's bins do not share their rays. {RECALIBRATE}"
            )
        readings = np.stack([host_floats(channel.sinogram) for channel in measured])
        levels = np.array([fit.readout.air_level * (not calibration.takes_intensities) for fit in calibration.channels])
        readings = without_pile_up(calibration.pile_up, readings, levels)
        measured = [replace(channel, sinogram=own) for channel, own in zip(measured, readings, strict=True)]
    for fit, channel in zip(calibration.channels, measured, strict=True):
        # A wedge's intensities were not divided by a flat field, and a scan's are.
        readout = replace(fit.readout, air_level=0.0) if calibration.takes_intensities else fit.readout
        # Scatter that the user has removed is not removed again.
        by_kernel = fit.scatter_amplitudes.any() and channel.removed_scatter is None
        blur = scatter_blur(channel, fit.scatter_widths, fit.hardening) if by_kernel else None
        channels.append(
            without_heel(fit, corrected_channel(channel, fit.spectrum, readout, blur, fit.scatter_amplitudes))
        )
    if calibration.correction and scan.matched:
        sinograms = calibration.correction.corrected(np.stack([channel.sinogram for channel in channels]))
        channels = [replace(channel, sinogram=part) for channel, part in zip(channels, sinograms, strict=True)]
    elif calibration.correction:
        log.warning(
            "The wedge's last small correction needs all channels on the same ray, and this scan's rays differ. Only "
            "the physical model is applied."
        )
    return replace(scan, channels=tuple(channels), calibration=calibration)


def as_calibration(calibration: object) -> Calibration:
    if not isinstance(calibration, Calibration):
        raise InputError(
            f"Expected a Calibration, not {type(calibration).__name__}. Read a file with Calibration.load(path)."
        )
    return calibration
