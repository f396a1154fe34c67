"""What a table of numbers means as a material's attenuation."""

from __future__ import annotations

import itertools
import logging
import re

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu import units
from nkm_gpu.errors import InputError, number, one_of
from nkm_gpu.importers.tables.sources import NAME_UNIT, chosen_column, declared_unit, read_table, which_column
from nkm_gpu.importers.tables.text_table import Table, column_titles
from nkm_gpu.physics.material import Material
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike, as_path
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

# Each unit of the values in cm2/g, 1/cm or cm. The last two kinds need a density.
MASS_UNITS = {"cm2/g": 1.0, "m2/kg": 10.0}
LINEAR_UNITS = {"1/cm": 1.0, "1/mm": 10.0, "1/m": 0.01, "1/um": 1e4}
LENGTH_UNITS = {"cm": 1.0, "mm": 0.1, "um": 1e-4}
NAME_VALUES = (
    "Pass unit= (cm2/g, 1/cm, 1/mm, or cm, mm or um for attenuation lengths), and density= if it is not per gram."
)
# keV, then cm2/g that every element lies between, with room to spare.
ENVELOPE = np.array(
    [
        [0.01, 1, 3, 10, 100, 1e3, 2e4, 1e8],
        [100, 3, 0.3, 0.15, 0.1, 0.04, 0.01, 0.004],
        [1e7, 3e4, 1e4, 600, 12, 0.2, 0.15, 0.2],
    ]
)


def _total_column(table: Table) -> Floats:
    columns = list(table.values[:, 1:].T)
    total = max(columns, key=np.sum)
    others = [column for column in columns if column is not total]
    if not others:
        return total
    if (total > 0).all() and all((other <= 1.01 * total).all() for other in others):
        if len(others) == 1:
            # Energy absorption is nearly all of the attenuation at low energies, and much less further up.
            ratio = others[0] / total
            named = re.search(r"(?:mu|\u03bc)_?en|absorption", " ".join(table.header), re.IGNORECASE)
            if total is columns[0] and (named or (ratio[0] > 0.6 and ratio.min() < 0.85 * ratio[0])):
                return total
        for count in range(2, len(others) + 1 if len(others) < 10 else 0):
            if any(
                np.allclose(sum(parts), total, rtol=0.02, atol=0) for parts in itertools.combinations(others, count)
            ):
                return total
    raise which_column(table, "total attenuation")


def _is_possible(kev: Floats, attenuation: Floats) -> bool:
    """Whether some matter could attenuate like this, in cm2/g."""
    low, high = (np.exp(np.interp(np.log(kev), np.log(ENVELOPE[0]), np.log(bound))) for bound in ENVELOPE[1:])
    return bool(((attenuation >= low) & (attenuation <= high)).all())


def _energy_unit(energies: Floats, attenuation: Floats) -> str:
    possible = [
        unit for unit in ("eV", "keV", "MeV") if _is_possible(energies * units.factor("energy", unit), attenuation)
    ]
    if len(possible) != 1:
        raise InputError(f"the unit of its energies is not clear, or its values are not in cm2/g. {NAME_UNIT}")
    return possible[0]


def _stated_unit(table: Table, column: int | None) -> str | None:
    """What the header says that the values are in: that of the chosen column, if it has a title of its own."""
    titles = column_titles(table)
    own = [titles[column - 1]] if titles and column else []
    for text in [*own, " ".join(table.header)]:
        text = re.sub(r"microns?|[\u03bc\u00b5]m", "um", text.lower()).replace("^", "").replace("**", "")
        # A density's unit is not that of the values.
        text = re.sub(r"g\s*/?\s*cm\(?-?3", "", text)
        if re.search(r"cm2\s*[/.]?\s*g", text):
            return "cm2/g"
        if re.search(r"m2\s*[/.]?\s*kg", text):
            return "m2/kg"
        if found := re.search(r"(?:1\s*/|[(\[\s]/|per )\s*([cmu]?m)\b|\b([cmu]?m)\(?-1", text):
            return f"1/{found[1] or found[2]}"
        if re.search(r"att\w*\.?[\s_]+length|absorption[\s_]+length|free[\s_]+path|\bmfp\b", text):
            return (re.findall(r"(?<![a-z])([cmu]m)\b", text) or ["a length"])[0]
        if other := re.search(r"barn|linear", text):
            return other[0]
    return None


def _stated_density(table: Table) -> float | None:
    found = re.search(
        r"(?:density|(?<![/_a-z])rho)\W*?(?:\([^)]*\))?\s*[=:]?\s*(\d*\.?\d+(?:e[-+]?\d+)?)",
        " ".join(table.header),
        re.IGNORECASE,
    )
    return float(found[1]) or None if found else None


def _in_cm2_per_gram(values: Floats, unit: str, density: float | None) -> Floats:
    if unit in MASS_UNITS:
        return values * MASS_UNITS[unit]
    if unit not in LINEAR_UNITS | LENGTH_UNITS:
        raise InputError(f"its header says that the values are not in cm2/g ({unit}). {NAME_VALUES}")
    if density is None:
        raise InputError(
            f"its values are in {unit}, not in cm2/g, and it does not give the density. Pass density= in g/cm3."
        )
    return (values * LINEAR_UNITS[unit] if unit in LINEAR_UNITS else 1 / (values * LENGTH_UNITS[unit])) / density


def read_material(
    path: PathLike,
    name: str | None,
    energies: ArrayLike | None,
    energy_unit: str | None,
    column: int | None,
    unit: str | None,
    density: float | None,
    decimal: str | None,
    encoding: str | None,
) -> Material:
    with hdf5.reading(as_path(path)):
        table = read_table(path, energies, decimal, encoding)
        listed, values = table.values[:, 0], _total_column(table) if column is None else chosen_column(table, column)
        # Tables often begin with placeholders, at zero energy or under the range of their data.
        first = int(np.argmax((listed > 0) & (values != 0)))
        listed, values = listed[first:], values[first:]
        if listed[0] <= 0 or (values <= 0).any():
            raise InputError("its energies and attenuation values must all be positive. Remove the rows that are not.")
        stated = (
            _stated_unit(table, column)
            if unit is None
            else one_of("unit", unit, MASS_UNITS | LINEAR_UNITS | LENGTH_UNITS)
        )
        if stated is None and (not table.has_energies or np.sum(np.diff(values) > 0) > 0.7 * (values.size - 1)):
            raise InputError(f"it does not say what its values are, and they may not be in cm2/g. {NAME_VALUES}")
        density = _stated_density(table) if density is None else number("density", density, above=0)
        attenuation = _in_cm2_per_gram(values, stated or "cm2/g", density)
        kev = listed * units.factor("energy", energy_unit or declared_unit(table) or _energy_unit(listed, attenuation))
        if stated is None and not _is_possible(kev, attenuation):
            log.warning("%s: no matter attenuates like this if the values are in cm2/g. %s", path, NAME_VALUES)
        # An edge always rises, in whichever order its two rows stand.
        order = np.lexsort((attenuation, kev))
        return Material(
            name or as_path(str(path).partition("::")[0]).stem,
            kev[order].round(10),
            attenuation[order],
            density=density,
        )
