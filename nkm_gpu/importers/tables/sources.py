"""A table from any kind of file, and the options that say how to read it."""

from __future__ import annotations

import logging
import re

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.errors import InputError, frozen_array, whole
from nkm_gpu.importers.arrays import read_array
from nkm_gpu.importers.tables.text_table import Table, read_rows, table_lines, table_of_array, table_of_lines
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

NAME_UNIT = "Pass energy_unit='eV', 'keV' or 'MeV'."
LABELLED_UNIT = re.compile(
    r"(?<![a-z])(?:energ[a-z]*|e|hv)[\s_]*(?:in|units?:?)?[\s(\[/_\"]*([km]?ev)(?![a-z])", re.IGNORECASE
)
# A unit on its own: not after a number, as in "80 keV", and not a divisor, as in "photons/keV".
BARE_UNIT = re.compile(r"(?:^|[(\[#,;|\t])\s*\"?([km]?ev)\"?\s*(?:$|[)\],;|\t]|\s[a-z])", re.IGNORECASE)
ARRAY_SOURCE = re.compile(r"\.(npy|npz|mat|h5|hdf5)(::|$)", re.IGNORECASE)


def _topas(lines: list[str]) -> Table | None:
    """TOPAS gives a spectrum as two vectors, each with its length first, which may run over several lines."""
    text = " ".join(line.partition("#")[0] for line in lines)
    pattern = r"BeamEnergySpectrum{}\s*=\s*(\d+)((?:\s+[-+]?[.\d][-+.\deE]*)+)\s*([kM]?eV)?"
    values, weights = (re.search(pattern.format(name), text) for name in ("Values", "Weights"))
    if not values or not weights:
        return None
    columns = [found[2].split() for found in (values, weights)]
    if {len(columns[0]), len(columns[1]), int(weights[1])} != {int(values[1])}:
        raise InputError("its TOPAS vectors do not have the lengths that they state. Copy it again.")
    return Table(np.array(columns, np.float64).T, [f"energy in {values[3]}" if values[3] else "", "per bin"])


def read_table(source: PathLike, energies: ArrayLike | None, decimal: str | None, encoding: str | None) -> Table:
    """The table with its energies first."""
    if ARRAY_SOURCE.search(str(source)):
        if decimal or encoding:
            log.warning("%s is not text, so decimal and encoding do not apply.", source)
        array = read_array(source)
        table = table_of_array(array) if energies is None else Table(np.atleast_2d(np.squeeze(array).T).T, [], False)
    else:
        lines = table_lines(source, encoding)
        table = (
            read_rows(source)._replace(has_energies=False)
            if energies is not None
            else _topas(lines) or table_of_lines(lines, decimal)
        )
    if table.has_energies:
        return table
    if energies is None:
        log.warning(
            "%s lists no energies, so its rows are taken as 1, 2, 3, ... keV. Pass energies= if they are not.", source
        )
    listed = np.arange(1.0, len(table.values) + 1) if energies is None else frozen_array("energies", energies, 1)
    if listed.size != len(table.values):
        raise InputError(f"it has {len(table.values)} rows for {listed.size} energies.")
    return Table(np.column_stack([listed, table.values]), [*table.header, "energy in keV"], False)


def declared_unit(table: Table) -> str | None:
    for pattern in (LABELLED_UNIT, BARE_UNIT):
        for line in reversed(table.header):
            if found := pattern.search(line):
                return found[1]
    return None


def which_column(table: Table, what: str) -> InputError:
    first = 1 + table.has_energies
    count = table.values.shape[1] + first - 2
    return InputError(
        f"it has {count} columns, and which is the {what} is not clear. Pass column= with one of {first} to {count}."
    )


def chosen_column(table: Table, column: int) -> Floats:
    """`column` counts the file's own columns from 1."""
    added = int(not table.has_energies)
    return table.values[:, whole("column", column, least=2 - added, most=table.values.shape[1] - added) - 1 + added]
