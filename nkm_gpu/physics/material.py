"""Basis materials."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.errors import InputError, frozen_array, number, real_array
from nkm_gpu.physics import compositions
from nkm_gpu.values import Value


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Material(Value):
    """A mass attenuation table: `attenuation` in cm2/g at ascending `energies` in keV.

    An absorption edge is two entries with one energy. `density` (g/cm3) is needed only for filters and
    scintillators, and `composition` (mass fractions by element) only for electron density and atomic number.
    """

    name: str
    energies: NDArray[np.float64]
    attenuation: NDArray[np.float64]
    density: float | None
    composition: tuple[tuple[str, float], ...]

    def __init__(
        self,
        name: str,
        energies: ArrayLike,
        attenuation: ArrayLike,
        *,
        density: float | None = None,
        composition: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(name, str) or not name or "\0" in name:
            raise InputError(f"A material's name must be text, not {name!r}.")
        energies = frozen_array(f"The energies of {name}", energies, 1)
        attenuation = frozen_array(f"The attenuation of {name}", attenuation, 1)
        if energies.shape != attenuation.shape:
            raise InputError(f"{name} has {energies.size} energies but {attenuation.size} attenuation values.")
        if energies[0] <= 0 or (np.diff(energies) < 0).any():
            raise InputError(f"The energies of {name} must be positive and ascending. Sort the table.")
        if (attenuation <= 0).any():
            raise InputError(f"The attenuation of {name} must be positive at every energy.")
        if not isinstance(composition, Mapping | None):
            raise InputError(f"composition must map elements to mass fractions, not {composition!r}.")
        self._set(
            name=name,
            energies=energies,
            attenuation=attenuation,
            density=None if density is None else number("density", density, above=0),
            composition=tuple(
                sorted((str(key), number("A mass fraction", share)) for key, share in (composition or {}).items())
            ),
        )

    def __repr__(self) -> str:
        return f"Material({self.name!r}, {self.energies[0]:g} to {self.energies[-1]:g} keV)"

    @staticmethod
    def named(name: str) -> Material:
        """A tissue, compound or element by name, or a chemical formula, with attenuation from xraydb.

        "10 mg/ml iodine", or "10 mg/ml iodine in blood", is the solvent at its own density with that much added.
        """
        if not isinstance(name, str):
            raise InputError(f"A material must be a Material or a name, not {name!r}.")
        return _named(name.strip())

    @classmethod
    def mixture(cls, name: str, fractions: Mapping[str, float], *, density: float | None = None) -> Material:
        """A mixture by mass fractions of elements, formulas or named materials."""
        if not isinstance(fractions, Mapping):
            raise InputError(
                f"fractions must map names to mass fractions, such as {{'water': 0.9, 'NaCl': 0.1}}, not {fractions!r}."
            )
        shares = {part: number(f"The fraction of {part}", share, least=0) for part, share in fractions.items()}
        total = sum(shares.values())
        if abs(total - 1) > 0.01:
            raise InputError(f"The mass fractions of {name} add up to {total:g}. They must add up to 1.")
        elements: dict[str, float] = {}
        for part, share in shares.items():
            for element, within in compositions.look_up(part)[1].items():
                elements[element] = elements.get(element, 0.0) + share / total * within
        return _of_elements(name, elements, density)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        name: str | None = None,
        energies: ArrayLike | None = None,
        energy_unit: str | None = None,
        column: int | None = None,
        unit: str | None = None,
        density: float | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Material:
        """Reads an attenuation table from text, .xlsx, .npy, .npz, .mat or HDF5. The options settle what it leaves
        open.

        Parameters
        ----------
        energies
            In keV, for a table that lists none.
        energy_unit, column, decimal, encoding
            "eV", "keV" or "MeV"; the values' column, counted from 1; "." or ","; the text's encoding.
        unit, density
            Of the values: "cm2/g" or "m2/kg"; or with the density in g/cm3, "1/cm", "1/mm", "1/m" or "1/um", or "cm",
            "mm" or "um" for attenuation lengths.

        Examples
        --------
        >>> np.savetxt("aluminium.txt", [[40, 1.535], [60, 0.750], [80, 0.545]], header="keV  1/cm")
        >>> round(float(nkm.Material.read("aluminium.txt", density=2.7).at(60)), 3)
        0.278
        """
        from nkm_gpu.importers.tables.attenuation import read_material

        return read_material(path, name, energies, energy_unit, column, unit, density, decimal, encoding)

    def at(self, energies: ArrayLike) -> Any:
        """cm2/g at energies in keV, interpolated log-log on each side of an edge. On an edge, the value above it."""
        wanted = real_array("energies", energies).astype(np.float64)
        low, high = self.energies[0], self.energies[-1]
        outside = ~((wanted >= low * (1 - 1e-7)) & (wanted <= high * (1 + 1e-7)))
        if outside.any():
            raise InputError(
                f"The table of {self.name} covers {low:g} to {high:g} keV, but {wanted[outside].flat[0]:g} keV is "
                "needed. Give a wider table, or cut the spectrum to that range."
            )
        return np.exp(np.interp(np.log(wanted), np.log(self.energies), np.log(self.attenuation)))

    def transmission(self, energies: ArrayLike, thickness_mm: float) -> NDArray[np.float64]:
        """The share of photons that pass a sheet of this material."""
        if self.density is None:
            raise InputError(f"The density of {self.name} is not known. Make it with Material.mixture(..., density=).")
        thickness_mm = number(f"The thickness of {self.name}", thickness_mm, least=0)
        return np.exp(-self.at(energies) * self.density * thickness_mm / 10)


def _of_elements(name: str, elements: Mapping[str, float], density: float | None) -> Material:
    for element in elements:
        compositions.atom(element)
    brackets = [compositions.edges(element).ravel() for element in elements]
    energies = np.unique(np.concatenate([compositions.ENERGY_GRID, *brackets]))
    attenuation = sum(
        share * compositions.element_attenuation(element, energies) for element, share in elements.items()
    )
    return Material(name, energies, attenuation, density=density, composition=elements)


SOLUTION = re.compile(r"(\d{1,6}\.?\d*)[ _]?mg/ml[ _:]+(?:of[ _])?(.+?)(?:[ _]in[ _](.+))?", re.IGNORECASE)


@functools.lru_cache(maxsize=128)
def _named(name: str) -> Material:
    if found := SOLUTION.fullmatch(name):
        solvent, added = _named(found[3] or "water"), float(found[1]) / 1000
        if solvent.density is None:
            raise InputError(f"The density of {solvent.name} is not known. Make the solution with Material.mixture.")
        total = solvent.density + added
        parts = {solvent.name: solvent.density / total}
        parts[found[2]] = parts.get(found[2], 0) + added / total
        return Material.mixture(name, parts, density=total)
    density, elements = compositions.look_up(name)
    return _of_elements(name, elements, density)


MaterialLike = Material | str


def as_material(material: MaterialLike) -> Material:
    return material if isinstance(material, Material) else Material.named(material)


def as_materials(materials: Iterable[MaterialLike] | MaterialLike) -> tuple[Material, ...]:
    if isinstance(materials, str | Material):
        materials = [materials]
    if not isinstance(materials, Iterable) or not (result := tuple(map(as_material, materials))):
        raise InputError("Give a list of at least one material, such as ['water', 'bone'].")
    return result
