"""Corrections that the user applies: a calibration to a scan or to bare readings, and scatter that is known."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.backends.arrays import Array, accept, cuda_index, to_host
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.arguments import per_channel
from nkm_gpu.data.calibration import Calibration
from nkm_gpu.data.calibration_record import CalibrationRecord, ChannelFit
from nkm_gpu.data.finding import report_to
from nkm_gpu.data.scan import Channel, Scan, altered, as_frames, as_scan, check_scatter, host_floats
from nkm_gpu.data.scan_source import InMemory, ScanSource, everything
from nkm_gpu.errors import InputError, check_flag
from nkm_gpu.inspection.calibrated import DetectorLayout, beyond_calibration, stated_chain
from nkm_gpu.inspection.correct import calibrated
from nkm_gpu.inspection.sampling import SAMPLED_VIEWS, sampled_views, spread_over
from nkm_gpu.inspection.validity import screen
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.scatter import KnownScatter
from nkm_gpu.measurement.signal import Place
from nkm_gpu.measurement.validity import as_floats

log = logging.getLogger(__name__)


def _beside(array: Array) -> Backend:
    """The work is too light to be worth moving the data for."""
    return open_backend("cpu" if cuda_index(array) is None else "cuda", near=array)


def _on_host(channel: Channel) -> Channel:
    scatter = channel.removed_scatter
    return altered(
        channel, sinogram=to_host(channel.sinogram), removed_scatter=None if scatter is None else to_host(scatter)
    )


def screened_source(backend: Backend, source: ScanSource, calibration: CalibrationRecord | None = None) -> ScanSource:
    """With every ray in its place, and any calibration applied. Only whole views may be read of a cone."""
    corrections = screen(backend, source, (), check_data=False, keeps_all=True).corrections
    corrections = calibrated(backend, source, corrections, calibration) if calibration else corrections
    return corrections.applied_to(backend, source)


def report_range(scan: Scan) -> None:
    """Warns if a calibrated scan goes far beyond its calibration."""
    if scan.calibration:
        samples = [to_host(channel.sinogram[sampled_views(channel.geometry)]) for channel in scan.channels]
        report_to(log, beyond_calibration(scan.calibration, samples))


def apply_calibration(calibration: Calibration, scan: Scan, keep_on_device: bool) -> Scan:
    source, keep_on_device = InMemory(as_scan(scan)), check_flag("keep_on_device", keep_on_device)
    with _beside(scan.channels[0].sinogram) as backend:
        scan = screened_source(backend, source, calibration).read_windows(everything(source))
        report_range(scan)
        return scan if keep_on_device else replace(scan, channels=tuple(map(_on_host, scan.channels)))


def _layout_of_readings(calibration: Calibration, shape: tuple[int, ...]) -> DetectorLayout:
    """For one channel's readings of this shape."""
    fit, columns = calibration.channels[0], shape[-1] if shape else 1
    own = shape[-2:] if len(shape) > 2 else (1, columns)
    if calibration.elements and own != (cells := calibration.elements.amounts.shape[1:]):
        raise InputError(
            "This calibration corrects each detector element, so readings must be (channels, views, [rows,] "
            f"columns) with its {cells} rows and columns."
        )
    if fit.detector.size and columns != fit.detector[0]:
        raise InputError(
            f"The calibration is for {fit.detector[0]:.0f} columns, which must be the readings' last axis."
        )
    return DetectorLayout(own if calibration.elements else (1, columns), (0, 0))


def _layout_of_fit(fit: ChannelFit, shape: tuple[int, ...], bare: DetectorLayout) -> DetectorLayout:
    if not fit.detector.size:
        return bare
    _, pitch, _, has_rows = fit.detector
    if fit.heel is not None and shape[-2:-1] == fit.heel[0].shape:
        return DetectorLayout(shape[-2:], (float(np.diff(fit.heel[0]).mean()), pitch), None, fit.heel[0])
    if has_rows and fit.scatter_amplitudes.any():
        raise InputError("Scatter in a 3D beam cannot be worked out from these bare readings. Use apply(scan).")
    if fit.heel is not None:
        log.warning(
            "The readings do not have the calibration's %d rows, so its heel is not corrected. Give whole views, or "
            "use apply(scan).",
            fit.heel[0].size,
        )
    return bare._replace(cell_size=(0, pitch))


def correct_readings(calibration: Calibration, readings: ArrayLike, keep_on_device: bool) -> Array:
    values, count = accept("readings", readings), len(calibration.channels)
    if values.ndim == 0 or len(values) != count:
        raise InputError(f"readings has shape {values.shape}, but must be ({count}, ...).")
    if not values.size:
        return host_floats(values)
    keep_on_device = check_flag("keep_on_device", keep_on_device)
    bare = _layout_of_readings(calibration, values.shape[1:])
    layouts = [_layout_of_fit(fit, values.shape[1:], bare) for fit in calibration.channels]
    chain = stated_chain(calibration, layouts)
    with _beside(values) as backend:
        frames = as_floats(values).reshape(count, -1, *max(layout.shape for layout in layouts))
        with np.errstate(divide="ignore"):
            frames = -np.log(np.maximum(frames, 0)) if calibration.takes_intensities else frames
        corrected, at = backend.zeros(frames.shape, frames.dtype), Place(np.arange(frames.shape[1]))
        for views, signal in chain.blocks(backend, list(frames), range(count), at):
            corrected[:, views] = signal.readings
        sample = to_host(corrected[:, spread_over(at.views, SAMPLED_VIEWS * 8)])
        report_to(log, beyond_calibration(calibration, list(sample)))
        corrected = corrected.reshape(values.shape)
        return corrected if keep_on_device else to_host(corrected)


def less_scatter(sinogram: Array, share: NDArray[Any]) -> NDArray[Any]:
    """On the host. `share` broadcasts to the sinogram."""
    frames = as_frames(as_floats(sinogram))
    chain = Chain(scatter=(KnownScatter(as_frames(np.broadcast_to(share, sinogram.shape))),))
    with _beside(frames) as backend:
        (own,) = chain.corrected(backend, [frames], range(1), Place(np.arange(len(frames))))
        return to_host(own.readings).reshape(sinogram.shape)


def without_scatter(scan: Scan, scatter: object) -> Scan:
    channels = []
    for channel, given in zip(scan.channels, per_channel("scatter", scatter, len(scan.channels)), strict=True):
        share = check_scatter(given, channel.sinogram.shape)
        removed = np.asarray(
            share + (0 if channel.removed_scatter is None else to_host(channel.removed_scatter)), np.float32
        )
        channels.append(replace(channel, sinogram=less_scatter(channel.sinogram, share), removed_scatter=removed))
    return replace(scan, channels=tuple(channels))
