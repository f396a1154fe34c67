"""A calibration's spectra and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.reports.figures import draw_spectrum, new_figure, save_figure
from nkm_gpu.storage.atomic import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def calibration_figure(calibration: CalibrationRecord) -> Figure:
    figure = new_figure(10, 3.2 * len(calibration.channels))
    rows = figure.subplots(len(calibration.channels), 2, squeeze=False)
    for index, (fit, (spectra, residuals)) in enumerate(zip(calibration.channels, rows, strict=True)):
        draw_spectrum(spectra, fit.nominal, "nominal", color="0.6")
        draw_spectrum(spectra, fit.spectrum, "fitted", color="C0")
        spectra.set(title=f"Channel {index}: detected spectrum")
        readings, before, after = fit.held_out
        size = 3 if readings.size > 200 else 18
        residuals.scatter(
            readings, before, s=size, color="0.6", linewidths=0, label=f"nominal, RMS {fit.misfit[0]:.4f}"
        )
        residuals.scatter(readings, after, s=size, color="C0", linewidths=0, label=f"fitted, RMS {fit.misfit[1]:.4f}")
        residuals.set(title="Rays left out of the fit", xlabel="reading, -ln(I/I0)", ylabel="measured - predicted")
        residuals.legend(markerscale=2, fontsize=8)
    return figure


def save_calibration_plot(path: PathLike, calibration: CalibrationRecord, overwrite: bool) -> None:
    save_figure(path, calibration_figure(calibration), overwrite)
