"""One channel's projections as an array."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.importers.projections.sinogram import ArraySource, SinogramReader
from nkm_gpu.importers.sources import open_recording
from nkm_gpu.measurement.validity import Validity, validity_of
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.values import Floats


@dataclass(frozen=True, eq=False)
class Projections:
    """A float32 `sinogram` of -ln(I/I0), with its `angles` in radians and `pitch` in cm where they are known."""

    sinogram: NDArray[np.float32] = field(repr=False)
    angles: Floats | None = field(repr=False)
    pitch: float | None


def new_sinogram(shape: tuple[int, ...]) -> NDArray[np.float32]:
    require_memory(
        "The sinogram", 5 * math.prod(shape), "Take fewer rows, bin the detector, or use nkm-gpu import, which streams."
    )
    return np.empty(shape, np.float32)


def read_projections(
    source: PathLike,
    *,
    kind: str = "auto",
    flats: ArraySource = None,
    darks: ArraySource = None,
    axes: str | None = None,
    rows: slice | None = None,
    angles: ArraySource = None,
    angle_unit: str | None = None,
    bin: int = 1,
    check_data: bool = True,
) -> Projections:
    """Reads one channel from any of the sources that docs/importing.md lists.

    Parameters
    ----------
    source
        A file, `FILE::NAME`, a folder of TIFF files, or a pattern.
    kind
        "counts", "transmission", "log" for -ln(I/I0), or "negative-log" for ln(I/I0). "auto" refuses to guess between
        close calls.
    flats, darks
        Sources, arrays or numbers, in place of the file's own.
    axes
        The data's axes if not "views,rows,columns" or "views,columns".
    rows
        The stored detector rows to keep. A single row gives a 2D sinogram.
    angles, angle_unit
        An array, a source, a log, or "START:STOP" with STOP left out; "deg" or "rad", if the span does not tell.
    bin
        Averages this many cells along each side of the detector.
    check_data
        Whether to refuse values that cannot be a sinogram.

    Returns
    -------
    Projections
        With `sinogram`, `angles` in radians and the detector's `pitch` in cm.

    Examples
    --------
    >>> np.save("counts.npy", np.full((180, 64), 30_000))
    >>> round(float(nkm.read_projections("counts.npy", flats=60_000).sinogram[0, 0]), 3)
    0.693
    """
    with contextlib.ExitStack() as held:
        recording = open_recording(source, held, flats=flats, darks=darks)
        reader = SinogramReader(
            source,
            recording,
            held,
            flats=flats,
            darks=darks,
            angles=angles,
            check_data=check_data,
            kind=kind,
            axes=axes,
            rows=rows,
            angle_unit=angle_unit,
            bin=bin,
        )
        sinogram = new_sinogram(reader.shape)
        reader.read_into(sinogram.__setitem__)
    # Released programs look for dead elements as infinity, which still masks an element that never reads anything.
    is_dead = np.isnan(sinogram[0]) & np.isnan(sinogram[-1])
    is_dead[is_dead] = (validity_of(sinogram[:, is_dead]) == Validity.DEAD).all(axis=0)
    sinogram[:, is_dead] = np.inf
    pitch = recording.beam.cell_size[1] if recording.beam else recording.pixel[1]
    return Projections(
        sinogram[:, 0] if sinogram.shape[1] == 1 else sinogram, reader.angles, pitch and pitch * reader.bin
    )
