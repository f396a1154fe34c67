"""How results, scans and calibrations show themselves in a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterable

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Scan
from nkm_gpu.physics.quantities import has_attenuation
from nkm_gpu.reports import figures
from nkm_gpu.reports.figures import calibration_figure


def _card(lines: Iterable[str], picture: str) -> str:
    return f"<div><pre>{html.escape(chr(10).join(lines))}</pre>{picture}</div>"


def result_html(result: Result) -> str:
    images = result.images[:, result.images.shape[1] // 2] if result.images.ndim == 4 else result.images
    energies = [70] if has_attenuation(result.materials, 70) else []
    panels = figures.with_narrow_windows(figures.image_panels(to_host(images), result.materials, energies))
    lines = [
        f"Result on {result.grid.shape} pixels of {result.grid.pixel_size:g} cm: {result.stop_reason} after "
        f"{len(result.history)} epochs, residual {result.residual:.2e} of the data",
        *(f"warning: {warning}" for warning in result.warnings),
    ]
    return _card(lines, figures.inline_picture(figures.panel_figure([panels]), "The middle slice"))


def scan_html(scan: Scan) -> str:
    lines = [f"channel {index} {c.name!r}: {c.spectrum}, {c.geometry}" for index, c in enumerate(scan.channels)]
    figure = figures.panel_figure([figures.sinogram_panels(scan)], square=False)
    return _card(lines, figures.inline_picture(figure, "Each channel's sinogram"))


def calibration_html(calibration: CalibrationRecord) -> str:
    return _card([str(calibration)], figures.inline_picture(calibration_figure(calibration), "Spectra and residuals"))
