"""X-ray spectra."""

from __future__ import annotations

import copy
import functools
import json
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.errors import InputError, frozen_array, number, one_of
from nkm_gpu.physics.material import MaterialLike, as_material
from nkm_gpu.values import Value

# Weights under this share of a spectrum cannot change a float64 result on any real path, and are left out.
NEGLIGIBLE_WEIGHT = 1e-20
DEFAULT_FILTERS = {"Al": 2.5}
# The voltages that SpekPy models for each anode.
ANODES = {"W": (10, 500), **dict.fromkeys(["Mo", "Rh", "Ag", "Cu", "Cr", "Au"], (10, 50))}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Spectrum(Value):
    """The detected weight in each energy bin (keV): one row, or one for each detector column. Rows are normalised."""

    energies: NDArray[np.float64]
    weights: NDArray[np.float64]
    # The Detector that made it, if one did. It is no part of its value, and lets a simulation or a fit state it.
    _detector: ClassVar[Any] = None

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
        kvp: float,
        filters_mm: Mapping[str, float] | None = None,
        *,
        anode: str = "W",
        anode_angle: float = 12.0,
        bin_width: float = 1.0,
    ) -> Spectrum:
        """The photon fluence of an X-ray tube, from SpekPy.

        Parameters
        ----------
        kvp
            The voltage in kV: 10 to 500 for tungsten, and 10 to 50 for the other anodes.
        filters_mm
            Materials and their thicknesses in mm. 2.5 mm of aluminium unless given; {} for none.
        anode
            W, Mo, Rh, Ag, Cu, Cr or Au.
        anode_angle, bin_width
            In degrees, and in keV.

        Examples
        --------
        >>> round(nkm.Spectrum.tube(28, {"Mo": 0.03}, anode="Mo").mean_energy)
        16
        """
        kvp, symbol = number("kvp", kvp), one_of("anode", _element_of(anode) or anode, ANODES)
        lowest, highest = ANODES[symbol]
        if not lowest <= kvp <= highest:
            raise InputError(
                f"kvp must be from {lowest} to {highest} kV for a {symbol} anode, not {kvp:g}. For other tubes, read a "
                f"table with Spectrum.read."
            )
        if not 0 < number("anode_angle", anode_angle) <= 90 or not 0.01 <= number("bin_width", bin_width) <= kvp / 4:
            raise InputError("anode_angle must be in (0, 90] degrees, and bin_width from 0.01 keV to a quarter of kvp.")
        filters = DEFAULT_FILTERS if filters_mm is None else filters_mm
        if not isinstance(filters, Mapping):
            raise InputError(f"filters_mm must map materials to mm, such as {{'Al': 2.5}}, not {filters!r}.")
        sheets = tuple((name, number(f"The thickness of {name}", mm, least=0)) for name, mm in filters.items())
        return _tube(kvp, sheets, symbol, float(anode_angle), float(bin_width))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        energies: ArrayLike | None = None,
        energy_unit: str | None = None,
        column: int | None = None,
        values: str | None = None,
        bins: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Spectrum:
        """Reads a spectrum from text, .xlsx, .npy, .npz, .mat or HDF5. The options settle what the file leaves open.

        Parameters
        ----------
        energies
            In keV, for a table that lists none.
        energy_unit, column, decimal, encoding
            "eV", "keV" or "MeV"; the weights' column, counted from 1; "." or ","; the text's encoding.
        values
            "density" (per keV) or "counts" (per bin).
        bins
            What the energies are: "centers", "lower-edges" or "upper-edges".

        Examples
        --------
        >>> np.savetxt("flat.txt", [[40, 1], [60, 1], [80, 1]], header="keV  photons")
        >>> round(nkm.Spectrum.read("flat.txt", bins="upper-edges").mean_energy)
        50
        """
        from nkm_gpu.importers.tables.spectra import read_spectrum

        return read_spectrum(path, energies, energy_unit, column, values, bins, decimal, encoding)

    def _recorded_by(self, detector: Any) -> Spectrum:
        recorded = copy.copy(self)
        recorded._set(_detector=detector)
        return recorded

    def _of_columns(self, columns: slice | NDArray[np.intp]) -> Spectrum:
        return Spectrum(self.energies, self.weights[columns]) if len(np.atleast_2d(self.weights)) > 1 else self

    def filtered(self, material: MaterialLike, thickness_mm: float) -> Spectrum:
        """This spectrum behind one more sheet."""
        used = np.atleast_2d(self.weights).max(axis=0) > NEGLIGIBLE_WEIGHT
        passed = np.zeros(self.energies.size)
        passed[used] = as_material(material).transmission(self.energies[used], thickness_mm)
        return Spectrum(self.energies, self.weights * passed)


def _element_of(material: MaterialLike) -> str | None:
    """The symbol, if the material is a single element at its usual density."""
    composition = as_material(material).composition
    return (
        composition[0][0]
        if isinstance(material, str) and len(composition) == 1 and as_material(material).density
        else None
    )


def _spekpy_filter(spekpy: ModuleType, material: MaterialLike) -> str | None:
    """SpekPy's name for a filter, where it has the element at the density that we do."""
    if (symbol := _element_of(material)) is None:
        return None
    definition = Path(spekpy.__path__[0], "data", "matl_def", f"{symbol}.comp")
    if not definition.exists():
        return None
    density = json.loads(definition.read_text(encoding="utf-8"))["composition"]["density"]
    return symbol if math.isclose(density, as_material(material).density or 0, rel_tol=0.005) else None


@functools.lru_cache(maxsize=64)
def _tube(
    kvp: float, sheets: tuple[tuple[str, float], ...], anode: str, anode_angle: float, bin_width: float
) -> Spectrum:
    # Importing SpekPy changes the process's warning filters.
    with warnings.catch_warnings():
        import spekpy

    tube = spekpy.Spek(kvp=kvp, th=anode_angle, dk=bin_width, targ=anode)
    # SpekPy's own tables where it has them, so that results match its output; xraydb for the rest.
    others = []
    for name, thickness in sheets:
        if symbol := _spekpy_filter(spekpy, name):
            tube.filter(symbol, thickness)
        else:
            others.append((name, thickness))
    spectrum = Spectrum(*tube.get_spectrum())
    for name, thickness in others:
        spectrum = spectrum.filtered(name, thickness)
    return spectrum


def as_spectra(spectra: Iterable[Spectrum] | Spectrum) -> tuple[Spectrum, ...]:
    result = tuple(spectra) if isinstance(spectra, Iterable) else (spectra,)
    if not result or not all(isinstance(spectrum, Spectrum) for spectrum in result):
        raise InputError("spectra must be a list of Spectrum objects, one for each channel.")
    return result
