"""What a calibration found. `Calibration` adds the methods that use it; scans and results keep it as their record."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.elements import ElementCorrection
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats, Value, digest


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelFit(Value):
    """One channel's share of a calibration."""

    nominal: Spectrum
    spectrum: Spectrum
    readout: Readout
    scatter_widths: Floats
    """The standard deviations of the scatter kernel's Gaussians, in cm on the detector."""
    scatter_amplitudes: Floats
    scatter_share: float
    """The mean scatter over the primary, behind the calibration's object."""
    detector: Floats
    """Columns, their width, the source's distance (0 for parallel rays), and 1 for a 3D beam. Empty for a wedge."""
    hardening: Floats
    """-ln(air / its peak) for each column, which shows the bowtie. Empty if the air profile was not known."""
    deepest_reading: float
    uncertainty: float
    """The relative standard deviation that the fit leaves in a reading through water and bone."""
    held_out: Floats
    """(3, rays) for rays left out of the fit: their readings, and their residuals before and after."""
    heel: Floats | None = None
    """(2, places): heights on a cone beam's detector in cm, and the mm of aluminium that the spectrum lacks there."""

    @property
    def misfit(self) -> tuple[float, float]:
        """The RMS residual of the rays left out, before and after."""
        before, after = np.sqrt(np.mean(self.held_out[1:] ** 2, axis=1))
        return float(before), float(after)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CalibrationRecord(Value):
    source: str
    """"phantom", "regions" or "steps"."""
    channels: tuple[ChannelFit, ...]
    covered_paths: dict[str, float]
    """The longest path through each material, in g/cm2."""
    takes_intensities: bool = False
    """Whether the wedge's readings were intensities, not their logarithms."""
    correction: SmoothCorrection | None = None
    warnings: tuple[str, ...] = ()
    pile_up: PileUp | None = None
    elements: ElementCorrection | None = None

    def __repr__(self) -> str:
        return f"Calibration({len(self.channels)} channels, from {self.source}, {digest(self)[:8]})"

    def __str__(self) -> str:
        lines = [
            f"Calibration from {self.source}. It covers paths up to "
            + ", ".join(f"{path:.3g} g/cm2 of {name}" for name, path in self.covered_paths.items())
            + ".",
            "The misfit is the RMS error of -ln(I/I0) on rays that were left out of the fit.",
            "",
            f"{'channel':<8}{'mean keV':>16}{'misfit':>20}{'readings to':>13}{'air level':>11}{'floor':>9}"
            f"{'scatter':>9}{'uncertainty':>13}",
        ]
        for index, fit in enumerate(self.channels):
            energy = f"{fit.nominal.mean_energy:.1f} -> {fit.spectrum.mean_energy:.1f}"
            misfit = "{:.4f} -> {:.4f}".format(*fit.misfit)
            lines.append(
                f"{index:<8}{energy:>16}{misfit:>20}{fit.deepest_reading:>13.2f}{fit.readout.air_level:>11.4f}"
                f"{fit.readout.floor:>9.4f}{fit.scatter_share:>9.1%}{fit.uncertainty:>13.2%}"
            )
        if self.pile_up:
            lines.append(
                f"The counter loses or sums {self.pile_up.shares @ self.pile_up.losses:.0%} of its pulses in air."
            )
        if self.elements:
            lines.append("Each of {} x {} elements is corrected on its own.".format(*self.elements.amounts.shape[1:]))
        if heels := [np.ptp(fit.heel[1]) for fit in self.channels if fit.heel is not None]:
            lines.append(f"The heel effect along the rows is like {max(heels):.1f} mm of aluminium.")
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])
