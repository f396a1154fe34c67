"""What a table of numbers means as a spectrum or as an attenuation table."""

from __future__ import annotations

import itertools
import logging
import re

import numpy as np

from nkm_gpu import units
from nkm_gpu.errors import InputError, one_of, whole
from nkm_gpu.importers.tables.text_table import Table, read_table
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike, as_path
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)


NAME_UNIT = "Pass energy_unit='eV', 'keV' or 'MeV'."
LABELLED_UNIT = re.compile(
    r"(?<![a-z])(?:energ[a-z]*|e|hv)[\s_]*(?:in|units?:?)?[\s(\[/_\"]*([km]?ev)(?![a-z])", re.IGNORECASE
)
# A unit on its own: not after a number, as in "80 keV", and not a divisor, as in "photons/keV".
BARE_UNIT = re.compile(r"(?:^|[(\[#,;|\t])\s*\"?([km]?ev)\"?\s*(?:$|[)\],;|\t]|\s[a-z])", re.IGNORECASE)
# keV, then cm2/g that every element lies between, with room to spare.
ENVELOPE = np.array(
    [
        [0.01, 1, 3, 10, 100, 1e3, 2e4, 1e8],
        [100, 3, 0.3, 0.15, 0.1, 0.04, 0.01, 0.004],
        [1e7, 3e4, 1e4, 600, 12, 0.2, 0.15, 0.2],
    ]
)


def _declared_unit(table: Table) -> str | None:
    for pattern in (LABELLED_UNIT, BARE_UNIT):
        for line in reversed(table.header):
            if found := pattern.search(line):
                return found[1]
    return None


def _chosen(table: Table, column: int) -> Floats:
    return table.values[:, whole("column", column, least=2, most=table.values.shape[1]) - 1]


def _which_column(table: Table, what: str) -> InputError:
    count = table.values.shape[1]
    return InputError(
        f"it has {count} columns, and which is the {what} is not clear. Pass column= with one of 2 to {count}."
    )


def _spectrum_column(table: Table) -> Floats:
    first, *others = table.values[:, 1:].T
    # A further column that is a few lines within the first lists the characteristic part of it.
    if all((other <= first * 1.001).all() and np.mean(other > 1e-6 * other.max()) < 0.15 for other in others):
        return first
    raise _which_column(table, "spectrum")


def _spectrum_unit(highest: float) -> str:
    for unit, (low, high) in {"MeV": (0.01, 1), "keV": (15, 1000), "eV": (10_000, 1e6)}.items():
        if low <= highest <= high:
            return unit
    raise InputError(f"its energies reach {highest:g}, and their unit is not clear. {NAME_UNIT}")


def _are_densities(table: Table, weights: Floats, widths: Floats) -> bool:
    """On an uneven grid: whether values are per keV, by the header or else by which reading is smooth."""
    header = " ".join(table.header)
    if re.search(r"per\s*bin|/\s*bin", header, re.IGNORECASE):
        return False
    if re.search(r"(?:/|per )\S*[km]?ev|[km]?ev\^?\(?-1", header, re.IGNORECASE):
        return True
    jumps = np.diff(np.log(widths))
    telling = (np.abs(jumps) > 0.15) & (np.minimum(weights[1:], weights[:-1]) > 1e-3 * weights.max())
    telling[[0, -1]] = False
    if telling.any():
        steps = np.diff(np.log(np.maximum(weights, 1e-300)))[telling]
        as_density, as_counts = np.median(np.abs(steps)), np.median(np.abs(steps - jumps[telling]))
        if max(as_density, as_counts) > 2 * min(as_density, as_counts):
            return bool(as_density < as_counts)
    raise InputError(
        "its energies are unevenly spaced. Pass values='density' if it lists photons per keV, or "
        "values='counts' if per bin."
    )


def read_spectrum(
    path: PathLike,
    energy_unit: str | None,
    column: int | None,
    values: str | None,
    bins: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Spectrum:
    with hdf5.reading(as_path(path)):
        table = read_table(path, decimal, encoding)
        energies, weights = table.values[:, 0], _spectrum_column(table) if column is None else _chosen(table, column)
        if (repeated := energies[1:][np.diff(energies) == 0]).size:
            raise InputError(f"the energy {repeated[0]:g} is listed twice. Keep one of the rows.")
        # MC-GPU and PENELOPE list lower edges, and close the last bin with a negative weight.
        closed = weights[-1] < 0 and len(weights) > 2
        says_edges = re.search(r"(?:low(?:er)?|left)\W(?:bin\W)?edge", " ".join(table.header), re.IGNORECASE)
        bins = bins or ("lower-edges" if closed or says_edges else "centers")
        if one_of("bins", bins, ("centers", "lower-edges")) == "lower-edges":
            widths = np.append(np.diff(energies), energies[-1] - energies[-2])
            energies = energies + widths / 2
        else:
            widths = np.gradient(energies)
        if closed:
            energies, weights, widths = energies[:-1], weights[:-1], widths[:-1]
        if (weights < 0).any():
            raise InputError(
                f"the weight at energy {energies[weights.argmin()]:g} is negative. Correct it or set it to 0."
            )
        if not weights.any():
            raise InputError("all its weights are zero. Check the file, or pass column=.")
        if values is not None:
            one_of("values", values, ("density", "counts"))
        if np.ptp(widths) > 0.05 * widths.mean() and (
            values == "density" if values else _are_densities(table, weights, widths)
        ):
            if bins == "centers":
                widths[[0, -1]] /= 2
            weights = weights / weights.max() * widths
        unit = energy_unit or _declared_unit(table) or _spectrum_unit(energies[weights > 0][-1])
        log.debug("Read %s as %d %s in %s.", path, energies.size, bins, unit)
        return Spectrum(energies * units.factor("energy", unit), weights)


def _total_column(table: Table) -> Floats:
    columns = list(table.values[:, 1:].T)
    total = max(columns, key=np.sum)
    others = [column for column in columns if column is not total]
    if not others:
        return total
    if (total > 0).all() and all((other <= 1.01 * total).all() for other in others):
        if len(others) == 1:
            # Energy absorption is nearly all of the attenuation at low energies, and much less further up.
            ratio, named = (
                others[0] / total,
                re.search(r"(?:mu|\u03bc)_?en|absorption", " ".join(table.header), re.IGNORECASE),
            )
            if total is columns[0] and (named or (ratio[0] > 0.6 and ratio.min() < 0.85 * ratio[0])):
                return total
        for count in range(2, len(others) + 1 if len(others) < 10 else 0):
            if any(
                np.allclose(sum(parts), total, rtol=0.02, atol=0) for parts in itertools.combinations(others, count)
            ):
                return total
    raise _which_column(table, "total attenuation")


def _attenuation_unit(energies: Floats, attenuation: Floats) -> str:
    """The one unit in which some matter could attenuate like this."""
    possible = []
    for unit in ("eV", "keV", "MeV"):
        at = np.log(energies * units.factor("energy", unit))
        low, high = (np.exp(np.interp(at, np.log(ENVELOPE[0]), np.log(bound))) for bound in ENVELOPE[1:])
        if ((attenuation >= low) & (attenuation <= high)).all():
            possible.append(unit)
    if len(possible) != 1:
        raise InputError(f"the unit of its energies is not clear, or its values are not in cm2/g. {NAME_UNIT}")
    return possible[0]


def read_material(
    path: PathLike,
    name: str | None,
    energy_unit: str | None,
    column: int | None,
    decimal: str | None,
    encoding: str | None,
) -> Material:
    with hdf5.reading(as_path(path)):
        table = read_table(path, decimal, encoding)
        header = " ".join(table.header)
        if re.search(r"1/[cm]m|[cm]m\^?\(?-1|barn|m\^?2\s*/\s*kg", header) and not re.search(
            r"cm\^?2\s*/?\s*g", header
        ):
            raise InputError("its header says that the values are not in cm2/g. Convert them to mass attenuation.")
        energies, attenuation = table.values[:, 0], _total_column(table) if column is None else _chosen(table, column)
        if energies[0] <= 0 or (attenuation <= 0).any():
            raise InputError("its energies and attenuation values must all be positive. Remove the rows that are not.")
        # An edge always rises, in whichever order its two rows stand.
        order = np.lexsort((attenuation, energies))
        unit = energy_unit or _declared_unit(table) or _attenuation_unit(energies, attenuation)
        in_kev = (energies[order] * units.factor("energy", unit)).round(10)
        return Material(name or as_path(path).stem, in_kev, attenuation[order])
