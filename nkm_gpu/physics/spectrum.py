"""X-ray spectra."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.errors import InputError, frozen_array, number
from nkm_gpu.physics.material import MaterialLike, as_material
from nkm_gpu.values import Value

# Weights under this share of a spectrum cannot change a float64 result on any real path, and are left out.
NEGLIGIBLE_WEIGHT = 1e-20


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Spectrum(Value):
    """The detected weight in each energy bin (keV): one row, or one for each detector column. Rows are normalised."""

    energies: NDArray[np.float64]
    weights: NDArray[np.float64]

    def __init__(self, energies: ArrayLike, weights: ArrayLike) -> None:
        energies = frozen_array("A spectrum's energies", energies, 1)
        weights = frozen_array("A spectrum's weights", weights, 1, 2)
        if weights.shape[-1] != energies.size:
            raise InputError(
                f"A spectrum with {energies.size} energies needs weights of shape ({energies.size},) or "
                f"(columns, {energies.size}), not {weights.shape}."
            )
        if energies[0] < 0 or (np.diff(energies) <= 0).any():
            raise InputError("A spectrum's energies must be positive and strictly ascending. Sort the bins.")
        if (weights < 0).any():
            raise InputError("A spectrum's weights must not be negative.")
        peaks = weights.max(axis=-1, keepdims=True)
        if (peaks == 0).any():
            raise InputError("A spectrum has no weight in any bin. Every row needs at least one positive weight.")
        # Left alone when already normalised, so that a saved spectrum loads bit for bit.
        if peaks.max() > 1 or np.abs(weights.sum(axis=-1) - 1).max() > 1e-13:
            weights = weights / peaks
            weights = frozen_array("weights", weights / weights.sum(axis=-1, keepdims=True))
        self._set(energies=energies, weights=weights)

    def __repr__(self) -> str:
        columns = f", {len(self.weights)} columns" if self.weights.ndim == 2 else ""
        return f"Spectrum({self.energies.size} bins{columns}, mean {self.mean_energy:.1f} keV)"

    @property
    def mean_energy(self) -> float:
        """In keV; averaged over the columns if each has its own spectrum."""
        return float(np.mean(self.weights @ self.energies))

    @staticmethod
    def tube(
        kvp: float, filters_mm: Mapping[str, float] | None = None, *, anode_angle: float = 12.0, bin_width: float = 1.0
    ) -> Spectrum:
        """Photon fluence of a tungsten tube from SpekPy.

        The filter is 2.5 mm Al unless given; the angle is in degrees.
        """
        kvp = number("kvp", kvp)
        if not 10 <= kvp <= 500:
            raise InputError(f"kvp must be from 10 to 500 kV, not {kvp:g}.")
        if not 0 < number("anode_angle", anode_angle) <= 90 or not 0.01 <= number("bin_width", bin_width) <= kvp / 4:
            raise InputError("anode_angle must be in (0, 90] degrees, and bin_width from 0.01 keV to a quarter of kvp.")
        filters = {"Al": 2.5} if filters_mm is None else filters_mm
        sheets = tuple((name, number(f"The thickness of {name}", mm, least=0)) for name, mm in filters.items())
        return _tube(kvp, sheets, float(anode_angle), float(bin_width))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        energy_unit: str | None = None,
        column: int | None = None,
        values: str | None = None,
        bins: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Spectrum:
        """Reads a table of energies and weights. The options settle what a file leaves ambiguous.

        `column` counts from 1, `values` is "density" (per keV) or "counts" (per bin), and `bins` is "centers" or
        "lower-edges".
        """
        from nkm_gpu.importers.tables.physics import read_spectrum

        return read_spectrum(path, energy_unit, column, values, bins, decimal, encoding)

    def filtered(self, material: MaterialLike, thickness_mm: float) -> Spectrum:
        """This spectrum behind one more sheet."""
        used = np.atleast_2d(self.weights).max(axis=0) > NEGLIGIBLE_WEIGHT
        passed = np.zeros(self.energies.size)
        passed[used] = as_material(material).transmission(self.energies[used], thickness_mm)
        return Spectrum(self.energies, self.weights * passed)


@functools.lru_cache(maxsize=64)
def _tube(kvp: float, sheets: tuple[tuple[str, float], ...], anode_angle: float, bin_width: float) -> Spectrum:
    # Importing SpekPy changes the process's warning filters.
    with warnings.catch_warnings():
        import spekpy

    tube = spekpy.Spek(kvp=kvp, th=anode_angle, dk=bin_width)
    # SpekPy's own tables for elements, so that results match its output; xraydb for the rest.
    own = [name for name, _ in sheets if len(name) <= 2 and as_material(name).composition == ((name, 1.0),)]
    for name, thickness in sheets:
        if name in own:
            tube.filter(name, thickness)
    spectrum = Spectrum(*tube.get_spectrum())
    for name, thickness in sheets:
        if name not in own:
            spectrum = spectrum.filtered(name, thickness)
    return spectrum


def as_spectra(spectra: Iterable[Spectrum] | Spectrum) -> tuple[Spectrum, ...]:
    result = tuple(spectra) if isinstance(spectra, Iterable) else (spectra,)
    if not result or not all(isinstance(spectrum, Spectrum) for spectrum in result):
        raise InputError("spectra must be a list of Spectrum objects, one for each channel.")
    return result
