"""A calibration of a scanner."""

from __future__ import annotations

import os
from typing import Any

from numpy.typing import ArrayLike, NDArray

from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.scan import Scan
from nkm_gpu.errors import InputError
from nkm_gpu.physics.spectrum import Spectrum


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

    def apply(self, scan: Scan, *, keep_on_device: bool = False) -> Scan:
        """The scan with the fitted spectra, and with the detector's effects and scatter removed.

        A scan on a GPU is corrected there. The result is on the host, unless it is to `keep_on_device`.
        """
        from nkm_gpu.pipeline.apply import apply_calibration

        return apply_calibration(self, scan, keep_on_device)

    def correct(self, readings: ArrayLike, *, keep_on_device: bool = False) -> NDArray[Any]:
        """Readings of (channels, ...) as -ln(I/I0), ready for `decompose` with `spectra`. Otherwise as `apply`.

        They are of the kind that the calibration was made from: logarithms, or a wedge's intensities. Scatter and a
        heel are removed from whole views, (channels, views, [rows,] columns). Scatter in a 3D beam needs the rows'
        pitch, which only a calibration with a heel keeps; for any other use `apply`.
        """
        from nkm_gpu.pipeline.apply import correct_readings

        return correct_readings(self, readings, keep_on_device)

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


def as_calibration(calibration: object) -> Calibration:
    if not isinstance(calibration, Calibration):
        raise InputError(
            f"Expected a Calibration, not {type(calibration).__name__}. Read a file with Calibration.load(path)."
        )
    return calibration
