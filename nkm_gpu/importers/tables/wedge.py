"""A step wedge's table: a thickness for each material, and a reading for each channel."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from nkm_gpu import units
from nkm_gpu.errors import InputError
from nkm_gpu.importers.tables.text_table import column_titles, read_rows
from nkm_gpu.physics.material import Material
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.values import Floats

UNIT = re.compile(r"(?<![a-z])(g\s*/\s*cm\^?2|mm|cm)(?![a-z])", re.IGNORECASE)


def _names(title: str, material: Material) -> bool:
    """Whether a column's title has any name of the material."""
    for word in re.findall(r"[A-Za-z][A-Za-z0-9]*", UNIT.sub("", title)):
        with contextlib.suppress(InputError):
            if word.lower() == material.name.lower() or Material.named(word).composition == material.composition:
                return True
    return False


def read_wedge(path: PathLike, materials: Sequence[Material], channels: int, unit: str | None) -> tuple[Floats, Floats]:
    """Readings (channels, steps) and paths (materials, steps) in g/cm2.

    The thicknesses are the columns that the header names after the materials, or else the first.
    """
    if not channels:
        raise InputError("Give --spectrum once for each channel: the nominal spectra that the fit starts from.")
    with hdf5.reading(path):
        table = read_rows(path, [len(materials) + channels])
        titles = column_titles(table) or [""] * table.values.shape[1]
        named = [[place for place, title in enumerate(titles) if _names(title, material)] for material in materials]
        places = (
            [found[0] for found in named] if all(len(found) == 1 for found in named) else list(range(len(materials)))
        )
        paths = []
        for material, place in zip(materials, places, strict=True):
            stated = UNIT.search(titles[place]) or (
                None if any(map(UNIT.search, titles)) else UNIT.search(" ".join(table.header))
            )
            if not (own := unit or (stated and stated[1])):
                raise InputError(f"it does not say in what unit {material.name} is given. Pass --thickness-unit.")
            if own.lower().startswith("g"):
                paths.append(table.values[:, place])
            elif material.density is None:
                raise InputError(f"the density of {material.name} is not known. Give its paths in g/cm2.")
            else:
                paths.append(table.values[:, place] * units.factor("length", own) * material.density)
        return np.delete(table.values, places, axis=1).T, np.array(paths)
