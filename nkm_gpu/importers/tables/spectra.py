"""What a table of numbers means as a spectrum."""

from __future__ import annotations

import contextlib
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu import units
from nkm_gpu.errors import InputError, one_of
from nkm_gpu.importers.files import read_lines
from nkm_gpu.importers.tables.sources import NAME_UNIT, chosen_column, declared_unit, read_table, which_column
from nkm_gpu.importers.tables.text_table import Table
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike, as_path
from nkm_gpu.values import Floats

BINS = ("centers", "lower-edges", "upper-edges")


class Histogram(NamedTuple):
    centers: Floats
    widths: Floats
    weights: Floats
    values: str | None = None
    """"density" or "counts", where the layout itself tells."""


def _spectrum_column(table: Table) -> Floats:
    first, *others = table.values[:, 1:].T
    # A further column that is a few lines within the first lists the characteristic part of it.
    if all((other <= first * 1.001).all() and np.mean(other > 1e-6 * other.max()) < 0.15 for other in others):
        return first
    raise which_column(table, "spectrum")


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


def _egsnrc(table: Table) -> tuple[float, str] | None:
    """The lowest edge and the kind of values, if the line above the table is EGSnrc's: bins, lowest edge, mode."""
    words = re.split(r"[\s,]+", next((line for line in reversed(table.header) if line.strip()), "").strip(" ,\t"))
    with contextlib.suppress(ValueError):
        count, lowest, mode = map(float, words)
        if count == len(table.values) and 0 <= lowest < table.values[0, 0] and mode in (0, 1):
            return lowest, "density" if mode else "counts"
    return None


def _require_egsnrc_count(path: PathLike) -> None:
    """Such a file has a title, a line that counts its bins, and then nothing but the bins."""
    if as_path(path).suffix.lower() != ".spectrum":
        return
    _, counts, *rows = [*filter(str.strip, read_lines(path)), "", ""]
    if (found := re.fullmatch(r"\s*(\d{1,9})[\s,]+[\d.eE+-]+[\s,]+[01][\s,]*", counts)) and int(found[1]) != len(
        rows
    ) - 2:
        raise InputError(f"its second line counts {found[1]} bins, but {len(rows) - 2} rows follow. Correct the count.")


def _between_edges(edges: Floats, weights: Floats, values: str | None = None) -> Histogram:
    return Histogram((edges[1:] + edges[:-1]) / 2, np.diff(edges), weights, values)


def _histogram(table: Table, column: int | None, bins: str | None) -> Histogram:
    energies, header = table.values[:, 0], " ".join(table.header)
    if table.values.shape[1] > 2 and column != 2 and np.allclose(energies[1:], table.values[:-1, 1], rtol=1e-4):
        # Each bin's two edges come first.
        weights = (
            _spectrum_column(table._replace(values=table.values[:, 1:]))
            if column is None
            else chosen_column(table, column)
        )
        return _between_edges(np.append(energies, table.values[-1, 1]), weights)
    weights = _spectrum_column(table) if column is None else chosen_column(table, column)
    if (
        len(energies) % 2 == 0
        and len(energies) > 2
        and (energies[1:-1:2] == energies[2::2]).all()
        and (weights[::2] == weights[1::2]).all()
    ):
        # A staircase, with a point at both ends of each bin.
        return _between_edges(np.append(energies[::2], energies[-1]), weights[::2])
    # MC-GPU and PENELOPE list lower edges, and close the last bin with a negative weight.
    closed = weights[-1] < 0 and len(weights) > 2
    if closed and energies[-1] == energies[-2]:
        energies = np.append(energies[:-1], 2 * energies[-2] - energies[-3])
    if (repeated := energies[1:][np.diff(energies) == 0]).size:
        raise InputError(f"the energy {repeated[0]:g} is listed twice. Keep one of the rows.")
    egsnrc = _egsnrc(table)
    says_lower = re.search(r"(?:low(?:er)?|left)\W(?:bin\W)?edge", header, re.IGNORECASE)
    says_upper = re.search(
        r"(?:upper|right|top)\W(?:bin\W|energy\W)?(?:edge|bound|limit)|bin\W?top|top of (?:the )?bin",
        header,
        re.IGNORECASE,
    )
    bins = one_of(
        "bins",
        bins or ("lower-edges" if closed or says_lower else "upper-edges" if egsnrc or says_upper else "centers"),
        BINS,
    )
    if bins == "lower-edges":
        histogram = _between_edges(np.append(energies, 2 * energies[-1] - energies[-2]), weights)
    elif bins == "upper-edges":
        lowest, values = egsnrc or (max(0, 2 * energies[0] - energies[1]), None)
        histogram = _between_edges(np.append(lowest, energies), weights, values)
    else:
        widths = np.gradient(energies)
        if np.ptp(widths) > 0.05 * widths.mean():
            # The trapezoid rule.
            widths[[0, -1]] /= 2
        histogram = Histogram(energies, widths, weights)
    return Histogram(histogram.centers[:-1], histogram.widths[:-1], histogram.weights[:-1]) if closed else histogram


def read_spectrum(
    path: PathLike,
    energies: ArrayLike | None,
    energy_unit: str | None,
    column: int | None,
    values: str | None,
    bins: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Spectrum:
    with hdf5.reading(as_path(path)):
        _require_egsnrc_count(path)
        table = read_table(path, energies, decimal, encoding)
        centers, widths, weights, own_values = _histogram(table, column, bins)
        if (weights < 0).any():
            raise InputError(
                f"the weight at energy {centers[weights.argmin()]:g} is negative. Correct it or set it to 0."
            )
        if not weights.any():
            raise InputError("all its weights are zero. Check the file, or pass column=.")
        values = own_values if values is None else one_of("values", values, ("density", "counts"))
        if np.ptp(widths) > 0.05 * widths.mean() and (
            values == "density" if values else _are_densities(table, weights, widths)
        ):
            weights = weights / weights.max() * widths
        unit = (
            energy_unit
            or declared_unit(table)
            or ("MeV" if _egsnrc(table) else _spectrum_unit(centers[weights > 0][-1]))
        )
        return Spectrum(centers * units.factor("energy", unit), weights)
