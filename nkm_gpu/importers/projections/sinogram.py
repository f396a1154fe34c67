"""From what a detector recorded to a sinogram."""

from __future__ import annotations

import logging
import math
import numbers
import os
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu import units
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, frozen_array, number, one_of, real_array
from nkm_gpu.geometry.beams import LIKE_DEGREES
from nkm_gpu.importers.projections.sources import Raw, files_of, read_array, read_raw
from nkm_gpu.importers.text import read_lines
from nkm_gpu.inspection.values import IMPOSSIBLE, wrong_values
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike

log = logging.getLogger(__name__)

KINDS = ("auto", "counts", "transmission", "log", "negative-log")
ORDER = ["views", "rows", "columns"]


@dataclass(frozen=True, eq=False)
class Projections:
    """A float32 `sinogram` of -ln(I/I0), with its `angles` in radians and `pitch` in cm where they are known."""

    sinogram: NDArray[np.float32] = field(repr=False)
    angles: NDArray[np.float64] | None = field(repr=False)
    pitch: float | None


def _given(value: Any, name: str) -> NDArray[Any]:
    return read_array(value) if isinstance(value, str | os.PathLike) else real_array(name, value)


def _listed_angles(angles: Any, views: int) -> NDArray[Any]:
    if isinstance(angles, str) and (ends := re.fullmatch(r"([-+]?\d+\.?\d*):([-+]?\d+\.?\d*)", angles.strip())):
        return np.linspace(float(ends[1]), float(ends[2]), views, endpoint=False)
    if isinstance(angles, str | os.PathLike) and files_of(angles)[0][0].suffix.lower() in (
        ".txt",
        ".csv",
        ".tlt",
        ".dat",
    ):
        lines = [text for line in read_lines(angles) if (text := line.partition("#")[0].strip(' \t",;'))]
        lines = lines[1:] if lines and re.search(r"[^\W\d_]{3}", lines[0]) else lines
        words = re.split(r"[\s,;]+", lines[0]) if len(lines) == 1 else [line.replace(",", ".") for line in lines]
        try:
            return np.array(words, np.float64)
        except ValueError as error:
            raise InputError(f"{angles} must list one angle on each line: {error}.") from None
    return _given(angles, "angles").ravel()


def _radians(angles: NDArray[Any], unit: str | None) -> NDArray[np.float64]:
    angles = frozen_array("The angles", angles, 1)
    if unit is None:
        if 2 * math.pi + 0.1 < np.ptp(angles) <= LIKE_DEGREES[0]:
            raise InputError(
                f"the angles span {np.ptp(angles):.3g}, which may be degrees or radians. Pass "
                "angle_unit (--angle-unit)."
            )
        unit = "deg" if np.ptp(angles) > LIKE_DEGREES[0] else "rad"
        log.info("The angles have no unit; by their span they are in %s.", unit)
    return angles * units.factor("angle", unit)


def _axis_order(axes: str | list[str] | None, dimensions: int) -> list[str]:
    wanted = ORDER if dimensions == 3 else ORDER[::2]
    names = [name.strip() for name in axes.split(",")] if isinstance(axes, str) else axes or wanted
    if dimensions not in (2, 3) or sorted(names) != sorted(wanted):
        raise InputError(
            f"the data have {dimensions} axes. They must have two or three, named by axes as an order "
            f"of {','.join(wanted)}."
        )
    return names


def _arranged(array: NDArray[Any], axes: list[str], rows: slice) -> NDArray[Any]:
    """As (frames, rows, columns). An array with one axis fewer is a single frame."""
    names = axes if array.ndim == len(axes) else [name for name in axes if name != "views"]
    if array.ndim == 0:
        return array.reshape(1, 1, 1)
    if array.ndim != len(names):
        raise InputError(f"flats or darks of shape {array.shape} do not have the axes {', '.join(axes)}.")
    missing = [name for name in ORDER if name not in names]
    return array.reshape(array.shape + (1,) * len(missing)).transpose(
        [(names + missing).index(name) for name in ORDER]
    )[:, rows]


def _kind_of(data: NDArray[Any]) -> str:
    sample = np.nan_to_num(data[:: max(1, len(data) // 16)].astype(np.float64), posinf=0, neginf=0)
    air, (low, high) = np.median(sample[..., [0, -1]]), np.percentile(sample, [2, 98])
    if data.dtype.kind != "f" or high > IMPOSSIBLE:
        return "counts"
    if abs(air - 1) < 0.1 and low >= -0.01 and high < 1.25:
        return "transmission"
    if wrong_values(sample) or (high > 0 and air < 0.25 * high) or high > 1.5:
        return "log"
    raise InputError(
        "its values may be transmissions or their logarithms. Pass kind (--kind) as 'transmission' or 'log'."
    )


def _transmission(
    data: NDArray[Any], flats: list[tuple[float, NDArray[Any]]], darks: NDArray[Any] | None
) -> NDArray[np.float32]:
    """Flats taken at several times are interpolated between them."""
    if not flats:
        raise InputError("it holds counts but no flat fields. Pass flats (--flats): a file, or the count in air.")
    for frames in [frames for _, frames in flats] + ([] if darks is None else [darks]):
        if not frames.size or (frames.size > 1 and frames.shape[1:] != data.shape[1:]):
            raise InputError(
                f"flats or darks have frames of shape {frames.shape[1:]}, but the data have {data.shape[1:]}."
            )
    dark = 0.0 if darks is None else darks.mean(axis=0, dtype=np.float64)
    places, air = [place for place, _ in flats], [frames.mean(axis=0, dtype=np.float64) - dark for _, frames in flats]
    transmission = np.empty(data.shape, np.float32)
    for view, frame in enumerate(data):
        before, share = divmod(float(np.interp(view, places, range(len(air)))), 1)
        flat = air[int(before)] * (1 - share) + air[min(int(before) + 1, len(air) - 1)] * share
        transmission[view] = np.where(flat > 0, (frame - dark) / flat, 0)
    return transmission


def _sinogram(raw: Raw, kind: str, check_data: bool) -> NDArray[np.float32]:
    if kind == "auto":
        kind = "counts" if raw.flats else _kind_of(raw.data)
        log.info("Taking the values as %s.", kind)
    with np.errstate(all="ignore"):
        values = (
            _transmission(raw.data, raw.flats, raw.darks)
            if kind == "counts"
            else raw.data.astype(np.float32, order="C")
        )
        values = values if kind == "log" else -values if kind == "negative-log" else -np.log(values)
    if not (usable := np.isfinite(values)).any():
        raise InputError(
            f"none of its values is usable as {kind}. Check kind (--kind), and that flats and darks are not swapped."
        )
    if check_data and (problem := wrong_values(values[usable][:: max(1, values.size // 100_003)])):
        raise InputError(f"as a sinogram, {problem} Or set kind (--kind) to one of {', '.join(KINDS[1:])}.")
    if unusable := values.size - np.count_nonzero(usable):
        log.warning(
            "%d values are zero counts, dead cells or NaN. They are stored as infinity, which masks them.", unusable
        )
        values[~usable] = np.inf
    return values


def read_projections(
    source: PathLike,
    *,
    kind: str = "auto",
    flats: Any = None,
    darks: Any = None,
    axes: str | None = None,
    rows: slice | None = None,
    angles: Any = None,
    angle_unit: str | None = None,
    check_data: bool = True,
) -> Projections:
    """Reads one channel from DataExchange, NXtomo, `FILE::DATASET`, TIFF (a file, folder or pattern), .npy or .mat.

    Parameters
    ----------
    kind
        "counts", "transmission", "log" for -ln(I/I0), or "negative-log" for ln(I/I0). "auto" refuses to guess between
        close calls.
    flats, darks
        Sources, arrays or numbers, in place of the file's own.
    axes
        The data's axes if not "views,rows,columns" or "views,columns".
    rows
        The detector rows to keep. A single row gives a 2D sinogram.
    angles, angle_unit
        An array, a source, a text file, or "START:STOP" with STOP left out; "deg" or "rad", if the span does not tell.
    """
    one_of("kind", kind, KINDS)
    if rows is not None and (not isinstance(rows, slice) or (rows.step or 1) < 1):
        raise InputError(f"rows must be an ascending slice, not {rows!r}.")
    rows, everything = rows or slice(None), slice(None)
    raw, cut = read_raw(source, everything if axes else rows)
    with hdf5.reading(source):
        names, own_rows = _axis_order(axes or raw.axes, raw.data.ndim), everything if cut and not axes else rows
        raw.data = _arranged(raw.data, names, own_rows)
        if not raw.data.size:
            raise InputError("there are no data in it, or none in the rows asked for.")
        require_memory("The sinogram", 14 * raw.data.size, "Import fewer rows at a time (--rows).")
        raw.flats = [(place, _arranged(frames, names, own_rows)) for place, frames in raw.flats]
        raw.darks = None if raw.darks is None else _arranged(raw.darks, names, own_rows)
        if flats is not None:
            flats = number("flats", flats, above=0) if isinstance(flats, numbers.Real) else flats
            raw.flats = [(0, _arranged(_given(flats, "flats"), names, rows))]
        if darks is not None:
            raw.darks = _arranged(_given(darks, "darks"), names, rows)
        if angles is not None:
            raw.angles, raw.angle_unit = _listed_angles(angles, len(raw.data)), None
        if raw.angles is not None and raw.angles.size != len(raw.data):
            transposed = (
                " It looks transposed: name its axes with axes (--axes)." if raw.angles.size in raw.data.shape else ""
            )
            raise InputError(f"there are {raw.angles.size} angles for {len(raw.data)} views.{transposed}")
        sinogram = _sinogram(raw, kind, check_data)
        radians = None if raw.angles is None else _radians(raw.angles, angle_unit or raw.angle_unit)
        return Projections(sinogram[:, 0] if sinogram.shape[1] == 1 else sinogram, radians, raw.pitch)
