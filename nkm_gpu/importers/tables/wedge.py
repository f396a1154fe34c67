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

# A density, such as "1.18 g/cm3", is no unit of the column.
DENSITY = re.compile(r"k?g\s*[/.*\u00b7 ]\s*(?:c?m\s*\^?\s*[-\u2212\u207b]?[3\u00b3]|cc|ml)", re.IGNORECASE)
AREAL = r"g\s*[/.*\u00b7 ]?\s*cm\s*\^?\s*\{?[-\u2212\u207b]?[2\u00b2]"
UNIT = re.compile(rf"(?<![a-z/])({AREAL}|mm|cm|um|\u00b5m)(?![a-z])", re.IGNORECASE)


def _unit_in(text: str) -> str | None:
    found = UNIT.search(DENSITY.sub(" ", text))
    return found and found[1].lower().replace("\u00b5", "u")


def _names(title: str, material: Material) -> bool:
    """Whether a column's title has any name of the material."""
    if re.search(rf"(?<![\w.]){re.escape(material.name)}(?!\w)", title, re.IGNORECASE):
        return True
    for word in re.findall(r"[A-Za-z][A-Za-z0-9]*", UNIT.sub("", DENSITY.sub(" ", title))):
        with contextlib.suppress(InputError):
            if word.lower() == material.name.lower() or Material.named(word).composition == material.composition:
                return True
    return False


def _thickness_columns(titles: Sequence[str], materials: Sequence[Material]) -> list[int]:
    """Those that are named after the materials. The others take the first columns that are left, if that is clear."""
    named = [[place for place, title in enumerate(titles) if _names(title, material)] for material in materials]
    places = [found[0] if len(found) == 1 else None for found in named]
    left = [place for place in range(len(materials)) if place not in places]
    is_in_order = all(place in (None, index) for index, place in enumerate(places))
    if None in places and not (is_in_order or len(left) == places.count(None) == 1):
        names = ", ".join(material.name for material in materials)
        raise InputError(
            f"its titles {titles} do not tell which column is which of {names}. Title them with those names."
        )
    return [left.pop(0) if place is None else place for place in places]


def read_wedge(path: PathLike, materials: Sequence[Material], channels: int, unit: str | None) -> tuple[Floats, Floats]:
    """Readings (channels, steps) and paths (materials, steps) in g/cm2.

    The thicknesses are the columns that the header names after the materials, or else the first.
    """
    with hdf5.reading(path):
        table = read_rows(path, [len(materials) + channels])
        titles = column_titles(table) or [""] * table.values.shape[1]
        places, paths = _thickness_columns(titles, materials), []
        for material, place in zip(materials, places, strict=True):
            stated = _unit_in(titles[place]) or (
                None if any(map(_unit_in, titles)) else _unit_in(" ".join(table.header))
            )
            if not (own := unit or stated):
                raise InputError(f"it does not say in what unit {material.name} is given. Pass --thickness-unit.")
            if own.lower().startswith("g"):
                paths.append(table.values[:, place])
            elif material.density is None:
                raise InputError(f"the density of {material.name} is not known. Give its paths in g/cm2.")
            else:
                paths.append(table.values[:, place] * units.factor("length", own) * material.density)
        return np.delete(table.values, places, axis=1).T, np.array(paths)
