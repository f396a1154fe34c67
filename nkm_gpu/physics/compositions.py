"""What named materials are made of, and each element's attenuation from xraydb."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
import re
import threading
import warnings
from types import ModuleType
from typing import NamedTuple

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
# Typical densities. A plastic's varies by a few percent with its grade.
COMPOUNDS: dict[str, tuple[float, str]] = {
    "water": (1.0, "H2O"), "hydroxyapatite": (3.16, "Ca5P3O13H"),
    "cesium iodide": (4.51, "CsI"), "sodium iodide": (3.67, "NaI"), "gadolinium oxysulfide": (7.44, "Gd2O2S"),
    "cadmium telluride": (5.85, "CdTe"), "cadmium zinc telluride": (5.78, "Cd0.9Zn0.1Te"),
    "cadmium tungstate": (7.9, "CdWO4"), "gallium arsenide": (5.32, "GaAs"), "bismuth germanate": (7.13, "Bi4Ge3O12"),
    "polyethylene": (0.94, "C2H4"), "high density polyethylene": (0.95, "C2H4"),
    "low density polyethylene": (0.92, "C2H4"), "polypropylene": (0.9, "C3H6"), "polystyrene": (1.05, "C8H8"),
    "polyvinyl chloride": (1.38, "C2H3Cl"), "polycarbonate": (1.2, "C16H14O3"), "polyurethane": (1.2, "C17H16N2O4"),
    "polymethyl methacrylate": (1.18, "C5H8O2"), "polytetrafluoroethylene": (2.2, "C2F4"),
    "polyoxymethylene": (1.42, "CH2O"), "polyethylene terephthalate": (1.39, "C10H8O4"),
    "polyether ether ketone": (1.32, "C19H12O3"), "polyamide": (1.14, "C6H11NO"), "polyimide": (1.42, "C22H10N2O5"),
    "polylactic acid": (1.24, "C3H4O2"), "polyvinylidene fluoride": (1.78, "C2H2F2"),
    "polymethylpentene": (0.83, "C6H12"), "acrylonitrile butadiene styrene": (1.05, "C15H17N"),
}
ALIASES = {
    "cortical bone": "bone", "fat": "adipose", "adipose tissue": "adipose", "aluminium": "aluminum",
    "caesium": "cesium", "caesium iodide": "cesium iodide", "csi": "cesium iodide", "csi:tl": "cesium iodide",
    "nai": "sodium iodide", "gos": "gadolinium oxysulfide", "gadox": "gadolinium oxysulfide",
    "gd2o2s": "gadolinium oxysulfide", "cdte": "cadmium telluride", "czt": "cadmium zinc telluride",
    "cdznte": "cadmium zinc telluride", "cdwo4": "cadmium tungstate", "gaas": "gallium arsenide",
    "bgo": "bismuth germanate", "pe": "polyethylene", "hdpe": "high density polyethylene",
    "ldpe": "low density polyethylene", "pp": "polypropylene", "ps": "polystyrene", "pvc": "polyvinyl chloride",
    "pc": "polycarbonate", "pu": "polyurethane", "pur": "polyurethane", "pmma": "polymethyl methacrylate",
    "acrylic": "polymethyl methacrylate", "perspex": "polymethyl methacrylate", "lucite": "polymethyl methacrylate",
    "plexiglas": "polymethyl methacrylate", "plexiglass": "polymethyl methacrylate",
    "ptfe": "polytetrafluoroethylene", "teflon": "polytetrafluoroethylene", "pom": "polyoxymethylene",
    "delrin": "polyoxymethylene", "acetal": "polyoxymethylene", "pet": "polyethylene terephthalate",
    "peek": "polyether ether ketone", "nylon": "polyamide", "pa6": "polyamide", "pa66": "polyamide",
    "pi": "polyimide", "pla": "polylactic acid", "pvdf": "polyvinylidene fluoride", "pmp": "polymethylpentene",
    "abs": "acrylonitrile butadiene styrene",
}
# fmt: on
HEAVIEST_ELEMENT = 98
ENERGY_GRID = np.geomspace(0.501, 799.9, 900)

LONGEST_FORMULA = 200
# Capitals alone that also spell a formula, but that people use for polymers.
ACRONYM = re.compile(r"P[A-Z]+|[CHU]P[A-Z]+|HIPS|S[BI]S")
HYDRATE = re.compile(r"(.*?[A-Z].*?[A-Z].*?)\s*[.*\u00b7\u2022\u22c5]\s*(\d+\.?\d*)?\s*H2O")

# xraydb shares one database session between threads.
_DATABASE = threading.RLock()


@functools.cache
def _xraydb() -> ModuleType:
    # Importing it changes the process's warning filters.
    with _DATABASE, warnings.catch_warnings():
        return importlib.import_module("xraydb")


def formula_fractions(formula: str) -> Fractions:
    """Mass fractions. Water of crystallisation may follow a dot, as in CuSO4.5H2O."""
    xraydb, masses = _xraydb(), {}
    if len(formula) <= LONGEST_FORMULA:
        hydrate = HYDRATE.fullmatch(formula)
        plain = f"{hydrate[1]}(H2O){hydrate[2] or ''}" if hydrate else formula
        with _DATABASE, contextlib.suppress(ValueError, TypeError, IndexError):
            masses = {
                element: count * xraydb.atomic_mass(element) for element, count in xraydb.chemparse(plain).items()
            }
    if not 0 < sum(masses.values()) < math.inf:
        raise InputError(f"{formula!r} is not a chemical formula. Write one like 'H2O' or 'CaCO3'; case matters.")
    return {element: mass / sum(masses.values()) for element, mass in masses.items()}


@functools.cache
def _symbols() -> dict[str, str]:
    """Each element's symbol by its name."""
    xraydb = _xraydb()
    with _DATABASE:
        return {xraydb.atomic_name(z).lower(): xraydb.atomic_symbol(z) for z in range(1, HEAVIEST_ELEMENT + 1)}


def look_up(name: str) -> tuple[float | None, Fractions]:
    """The density, where known, and the mass fractions of a tissue, compound, element or formula."""
    if not isinstance(name, str):
        raise InputError(f"A material must be a Material or a name, not {name!r}.")
    spelled = " ".join(name.lower().replace("_", " ").split())
    key = ALIASES.get(spelled.replace("-", " "), spelled.replace("-", " "))
    xraydb, symbols = _xraydb(), _symbols()
    # A symbol comes first: Pu is plutonium, and PU polyurethane.
    if (symbol := symbols.get(key, name)) in symbols.values():
        with _DATABASE:
            return xraydb.atomic_density(symbol), {symbol: 1.0}
    if key in TISSUES:
        return TISSUES[key]
    if key in COMPOUNDS:
        return COMPOUNDS[key][0], formula_fractions(COMPOUNDS[key][1])
    with _DATABASE:
        listed = xraydb.get_materials()
    if spelled in listed:
        return listed[spelled].density, formula_fractions(listed[spelled].formula)
    try:
        fractions = formula_fractions(name)
    except InputError:
        hint = suggestion(key, [*TISSUES, *COMPOUNDS, *ALIASES, *symbols, *listed])
        raise InputError(
            f"Unknown material {name[:80]!r}.{hint} Use a tissue ({', '.join(TISSUES)}), a plastic, an element, a "
            "formula such as 'CaCO3', or a table of your own."
        ) from None
    if ACRONYM.fullmatch(name):
        raise InputError(
            f"{name!r} is ambiguous: it may be a polymer's acronym, or the formula of {', '.join(fractions)}. Give "
            f"the polymer's formula, such as 'C2H3Cl'; if you do mean those elements, write '{name}1'."
        )
    return None, fractions


class KShell(NamedTuple):
    """An element's K edge and mean K line in keV, and the chance that an absorption over the edge gives such a line."""

    edge: float
    line: float
    chance: float


@functools.cache
def k_shell(element: str) -> KShell | None:
    xraydb = _xraydb()
    with _DATABASE:
        edge, lines = xraydb.xray_edge(element, "K"), list(xraydb.xray_lines(element, "K").values())
    if edge is None or not lines or edge.jump_ratio <= 1:
        return None
    mean_line = np.average([line.energy for line in lines], weights=[line.intensity for line in lines])
    return KShell(edge.energy / 1000, float(mean_line) / 1000, edge.fyield * (1 - 1 / edge.jump_ratio))


@functools.cache
def atom(element: str) -> tuple[int, float]:
    """Atomic number and mass."""
    xraydb = _xraydb()
    with _DATABASE:
        try:
            number, mass = xraydb.atomic_number(element), xraydb.atomic_mass(element)
        except ValueError:
            raise InputError(f"{element!r} is not an element. Use symbols such as 'H' or 'Ca'.") from None
    if number > HEAVIEST_ELEMENT:
        raise InputError(f"There are no attenuation data for {element}. Give a table of your own.")
    return number, mass


def element_attenuation(element: str, energies: NDArray[np.float64]) -> NDArray[np.float64]:
    xraydb = _xraydb()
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
