"""What named materials are made of, and each element's attenuation from xraydb."""

from __future__ import annotations

import functools
import threading

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError, suggestion

Fractions = dict[str, float]

# Density in g/cm3 and mass fractions, from ICRU Report 44 as SpekPy lists them. Soft tissue is the four-component one.
# fmt: off
TISSUES: dict[str, tuple[float, Fractions]] = {
    "bone": (1.92, {"H": .034, "C": .155, "N": .042, "O": .435, "Na": .001, "Mg": .002, "P": .103, "S": .003,
                    "Ca": .225}),
    "adipose": (0.95, {"H": .114, "C": .598, "N": .007, "O": .278, "Na": .001, "S": .001, "Cl": .001}),
    "soft tissue": (1.0, {"H": .101172, "C": .111, "N": .026, "O": .761828}),
    "muscle": (1.05, {"H": .102, "C": .143, "N": .034, "O": .71, "Na": .001, "P": .002, "S": .003, "Cl": .001,
                      "K": .004}),
    "blood": (1.06, {"H": .102, "C": .11, "N": .033, "O": .745, "Na": .001, "P": .001, "S": .002, "Cl": .003,
                     "K": .002, "Fe": .001}),
    "brain": (1.04, {"H": .107, "C": .145, "N": .022, "O": .712, "Na": .002, "P": .004, "S": .002, "Cl": .003,
                     "K": .003}),
    "breast": (1.02, {"H": .106, "C": .332, "N": .03, "O": .527, "Na": .001, "P": .001, "S": .002, "Cl": .001}),
    "lung": (1.05, {"H": .103, "C": .105, "N": .031, "O": .749, "Na": .002, "P": .002, "S": .003, "Cl": .003,
                    "K": .002}),
    "air": (0.001205, {"C": .000124, "N": .755267, "O": .231781, "Ar": .012827}),
}
COMPOUNDS: dict[str, tuple[float, str]] = {
    "water": (1.0, "H2O"), "polyethylene": (0.94, "C2H4"), "hydroxyapatite": (3.16, "Ca5P3O13H"),
    "cesium iodide": (4.51, "CsI"), "gadolinium oxysulfide": (7.44, "Gd2O2S"),
}
ALIASES = {"cortical bone": "bone", "fat": "adipose", "adipose tissue": "adipose", "aluminium": "aluminum",
           "caesium": "cesium", "gos": "gadolinium oxysulfide"}
# fmt: on
HEAVIEST_ELEMENT = 98
ENERGY_GRID = np.geomspace(0.501, 799.9, 900)

# xraydb shares one database session between threads.
_DATABASE = threading.RLock()


def formula_fractions(formula: str) -> Fractions:
    import xraydb

    with _DATABASE:
        try:
            masses = {
                element: count * xraydb.atomic_mass(element) for element, count in xraydb.chemparse(formula).items()
            }
        except (ValueError, TypeError, IndexError):
            masses = {}
    if not sum(masses.values()) > 0:
        raise InputError(f"{formula!r} is not a chemical formula. Write one like 'H2O' or 'CaCO3'; case matters.")
    return {element: mass / sum(masses.values()) for element, mass in masses.items()}


def look_up(name: str) -> tuple[float | None, Fractions]:
    """The density, where known, and the mass fractions of a tissue, compound, element or formula."""
    key = " ".join(name.lower().replace("_", " ").split())
    key = ALIASES.get(key.replace("-", " "), key)
    if (tissue := key.replace("-", " ")) in TISSUES:
        return TISSUES[tissue]
    if key in COMPOUNDS:
        return COMPOUNDS[key][0], formula_fractions(COMPOUNDS[key][1])
    import xraydb

    with _DATABASE:
        symbols = {xraydb.atomic_name(z).lower(): xraydb.atomic_symbol(z) for z in range(1, HEAVIEST_ELEMENT + 1)}
        if (symbol := symbols.get(key, name)) in symbols.values():
            return xraydb.atomic_density(symbol), {symbol: 1.0}
        listed = xraydb.get_materials()
    if key in listed:
        return listed[key].density, formula_fractions(listed[key].formula)
    try:
        return None, formula_fractions(name)
    except InputError:
        hint = suggestion(key, [*TISSUES, *COMPOUNDS, *ALIASES, *symbols, *listed])
        raise InputError(
            f"Unknown material {name!r}.{hint} Use a tissue ({', '.join(TISSUES)}), an element, a formula such as "
            "'CaCO3', or a table of your own."
        ) from None


@functools.cache
def atom(element: str) -> tuple[int, float]:
    """Atomic number and mass."""
    import xraydb

    with _DATABASE:
        try:
            number, mass = xraydb.atomic_number(element), xraydb.atomic_mass(element)
        except ValueError:
            raise InputError(f"{element!r} is not an element. Use symbols such as 'H' or 'Ca'.") from None
    if number > HEAVIEST_ELEMENT:
        raise InputError(f"There are no attenuation data for {element}. Give a table of your own.")
    return number, mass


def element_attenuation(element: str, energies: NDArray[np.float64]) -> NDArray[np.float64]:
    import xraydb

    with _DATABASE:
        return np.reshape(xraydb.mu_elam(element, energies.ravel() * 1000), energies.shape)


@functools.cache
def edges(element: str) -> NDArray[np.float64]:
    """Pairs of energies just under and over each absorption edge.

    They are found in the data, whose jumps lie up to a few eV from the listed edge energies.
    """
    rises = np.flatnonzero(np.diff(np.log(element_attenuation(element, ENERGY_GRID))) > 0.01)
    brackets = np.stack([ENERGY_GRID[rises], ENERGY_GRID[rises + 1]], axis=1)
    for _ in range(4 if rises.size else 0):
        points = np.linspace(brackets[:, 0], brackets[:, 1], 17, axis=1)
        jump = np.diff(element_attenuation(element, points)).argmax(axis=1)
        brackets = np.take_along_axis(points, jump[:, None] + np.arange(2), axis=1)
    return brackets
