"""Angles from ranges, arrays and the logs that scanners write."""

from __future__ import annotations

import itertools
import logging
import math
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu import units
from nkm_gpu.errors import InputError, frozen_array, real_array
from nkm_gpu.geometry.beams import LIKE_DEGREES
from nkm_gpu.importers.arrays import read_array
from nkm_gpu.importers.files import TIFF, files_of, read_lines
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

ARRAY_FILES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nx", ".nxs")
ANGLE_TITLE = re.compile(r"angle|theta|omega|rot|tilt|deg|rad(?!ius)|winkel", re.IGNORECASE)


def _commas_separate(lines: Sequence[str]) -> bool:
    """Otherwise they are decimal commas."""
    numeric = [line for line in lines if re.fullmatch(r'[-+\d.,;:"\seE]+', line)]
    if len(numeric) < 2:
        return not any(";" in line for line in numeric)
    if any(re.search(r"\d,\s|\.\d*,|,\d*\.|,[-+]|\d,\d+,\d|\",", line) for line in numeric):
        return True
    pairs = [re.fullmatch(r"(\d+),(0|[1-9]\d*)", line) for line in numeric]
    if not all(pairs):
        return False
    # An index beside whole degrees: the first column counts, and the second never repeats.
    first, second = np.array([pair.groups() for pair in pairs if pair], float).T
    return bool((np.diff(first) == 1).all() and np.unique(second).size == second.size)


def _number(word: str) -> float | None:
    try:
        return float(word.replace(",", ".").removesuffix("°").replace("\u2212", "-"))
    except ValueError:
        return None


def _numbers(words: Sequence[str]) -> list[float] | None:
    """A clock time, or a name, beside the numbers is passed over."""
    found = [value for value in map(_number, words) if value is not None]
    return found if 2 * len(found) >= len(words) > 0 else None


def _angle_column(values: Floats, first_row: Sequence[str], title: str, path: PathLike) -> Floats:
    titles = re.split(r"\s*[,;\t]\s*|\s+(?![(\[])" if not re.search(r"[,;\t]", title) else r"\s*[,;\t]\s*", title)
    if len(titles) == len(first_row):
        titles = [title for title, word in zip(titles, first_row, strict=True) if _number(word) is not None]
    named = [place for place, word in enumerate(titles) if ANGLE_TITLE.search(word)]
    if len(titles) == values.shape[1] and len(named) == 1:
        return values[:, named[0]]
    varying = [column for column in values.T if np.ptp(column) > 0]
    if len(varying) > 1 and varying[0][0] in (0, 1) and (np.diff(varying[0]) == 1).all():
        varying = varying[1:]
    if len(varying) != 1:
        raise InputError(
            f"{path} has {values.shape[1]} columns, and which holds the angles is not clear. Put a line of titles "
            f"above them, with 'angle' in one."
        )
    return varying[0]


def read_angle_log(path: PathLike) -> tuple[Floats, str | None]:
    """The angles, and their unit if the header gives it."""
    lines = [(number, line.strip(" \t,;")) for number, line in enumerate(read_lines(path), 1) if line.strip(' \t",;')]
    bare = [(number, text) for number, line in lines if (text := line.partition("#")[0].strip(" \t,;"))]
    separators = (
        r'[\s;"'
        + (
            ","
            if _commas_separate([text.replace('"', "") if text.count('"') == 2 else text for _, text in bare])
            else ""
        )
        + r"]+|:(?!\d\d\b(?!\.))"
    )
    words = {number: [word for word in re.split(separators, text) if word] for number, text in bare}
    rows = [(number, _numbers(line)) for number, line in words.items()]
    runs = [list(run) for width, run in itertools.groupby(rows, lambda row: len(row[1] or [])) if width]
    if not runs:
        raise InputError(f"{path} must list one angle on each line, and has none.")
    table = max(runs, key=lambda run: (len(run), len(run[0][1] or [])))
    if later := [
        run
        for run in runs
        if run is not table
        and len(run[0][1] or []) == len(table[0][1] or [])
        and (len(run) > 1 or run[0][0] > table[0][0])
    ]:
        broken = min(later[0], table, key=lambda run: run[0][0])[-1][0] + 1
        raise InputError(f"{path} must list one angle on each line, but line {broken} breaks the list. Correct it.")
    for number, numbers in rows:
        if numbers and number in (table[0][0] - 1, table[-1][0] + 1) and len(numbers) == len(table[0][1] or []) - 1 > 1:
            raise InputError(f"Line {number} of {path} lacks a number that the other lines have. Complete it.")
    values = np.array([numbers for _, numbers in table])
    title = next((line.strip("# ") for number, line in reversed(lines) if number < table[0][0]), "")
    unit = re.search(r"(?<![a-z])(deg|rad(?!i[uo]))|(°)", title, re.IGNORECASE)
    angles = values.ravel() if 1 in values.shape else _angle_column(values, words[table[0][0]], title, path)
    return angles, unit and (unit[1] or unit[2])


def given_angles(angles: ArrayLike | PathLike, views: int) -> tuple[NDArray[Any], str | None]:
    if isinstance(angles, str) and (ends := re.fullmatch(r"([-+]?\d+\.?\d*):([-+]?\d+\.?\d*)", angles.strip())):
        return np.linspace(float(ends[1]), float(ends[2]), views, endpoint=False), None
    if not isinstance(angles, str | os.PathLike):
        return real_array("angles", angles).ravel(), None
    paths, name = files_of(angles)
    if name or paths[0].suffix.lower() in (*ARRAY_FILES, *TIFF):
        return read_array(angles).ravel(), None
    return read_angle_log(angles)


def in_radians(angles: NDArray[Any], unit: str | None) -> Floats:
    angles = frozen_array("The angles", angles, 1)
    if unit is None:
        if 2 * math.pi + 0.1 < np.ptp(angles) <= LIKE_DEGREES[0]:
            raise InputError(
                f"the angles span {np.ptp(angles):.3g}, which may be degrees or radians. Pass angle_unit "
                f"(--angle-unit)."
            )
        unit = "deg" if np.ptp(angles) > LIKE_DEGREES[0] else "rad"
        log.info("The angles have no unit; by their span they are in %s.", unit)
    return angles * units.factor("angle", unit)
