"""Statistics of maps in round regions, as CSV."""

from __future__ import annotations

import csv
from collections.abc import Sequence

import numpy as np

from nkm_gpu.analysis.maps import Maps
from nkm_gpu.backends.arrays import Array
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.storage.atomic import PathLike, replacing
from nkm_gpu.values import Floats

COLUMNS = ("region", "map", "unit", "pixels", "mean", "std", "min", "max")

# A name, and (x, y, radius) for a disc through all slices or (x, y, z, radius) for a ball.
Region = tuple[str, Sequence[float]]


def _squared_distances(grid: Grid, name: str, numbers: Sequence[float]) -> tuple[Floats, Floats]:
    """In the plane and along z, over the squared radius."""
    if len(numbers) not in (3, 4) or not np.isfinite(numbers).all() or not numbers[-1] > 0:
        raise InputError(f"The region {name!r} needs X,Y,RADIUS or X,Y,Z,RADIUS in cm, with a positive radius.")
    x, y, z = grid.coordinates()
    along = (z - numbers[2]) ** 2 if len(numbers) == 4 else 0 * z
    return ((x - numbers[0]) ** 2 + (y[:, None] - numbers[1]) ** 2) / numbers[-1] ** 2, along / numbers[-1] ** 2


def statistics(maps: Maps, regions: Sequence[Region]) -> list[list[object]]:
    """Rows of COLUMNS."""
    distances = [_squared_distances(maps.grid, *region) for region in regions]
    found: list[list[Array]] = [[] for _ in regions]
    first = 0
    for slab in maps.slabs():
        slices = slice(first, first := first + slab.shape[1])
        for values, (across, along) in zip(found, distances, strict=True):
            values.append(slab[:, across + along[slices, None, None] <= 1])
    rows: list[list[object]] = []
    for (region, _), parts in zip(regions, found, strict=True):
        for name, line in zip(maps.names, np.concatenate(parts, axis=1).astype(np.float64), strict=True):
            if not line.size:
                raise InputError(f"The region {region!r} holds no pixel. Give its place in cm from the rotation axis.")
            figures = (f"{value:.6g}" for value in (line.mean(), line.std(), line.min(), line.max()))
            rows.append([as_text(region), as_text(name), maps.unit, line.size, *figures])
    return rows


def write_table(path: PathLike, rows: Sequence[Sequence[object]], overwrite: bool) -> None:
    with (
        replacing(path, overwrite) as temporary,
        open(temporary, "w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        csv.writer(file).writerows(rows)


def as_text(name: str) -> str:
    """A spreadsheet would run a name that looks like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
