"""Elements that are dead or stuck. They must be found before counters or cells are combined."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.importers.projections.bins import CountsOfBin
from nkm_gpu.importers.projections.recording import Frames
from nkm_gpu.inspection.sampling import SAMPLED_VIEWS, filled, spread_over
from nkm_gpu.measurement.validity import stuck_cells
from nkm_gpu.values import Floats

# At this mean, one total in 500 million is zero.
CLEAR_COUNTS = 20


def _totals(frames: Frames, rows: slice, signal: Callable[[NDArray[Any]], NDArray[Any]]) -> Floats | None:
    """Of each element, over all frames. None as soon as all have read something, which is usually in the first."""
    totals: Any = 0.0
    rows = rows if frames.shape[1] > 1 else slice(None)
    for block in itertools.chain([frames.read(slice(1), rows)], (block for _, block in frames.blocks(rows))):
        totals = totals + np.fmax(signal(block), 0).sum(axis=0, dtype=np.float64)
        if totals.all():
            return None
    return np.asarray(totals)


def some_frames(frames: Frames, rows: slice) -> NDArray[Any]:
    numbers = np.arange(frames.shape[0]) if frames.numbers is None else frames.numbers
    return replace(frames, numbers=numbers[spread_over(np.arange(numbers.size), SAMPLED_VIEWS)]).read(slice(None), rows)


def lost_elements(frames: Frames, rows: slice, signal: Callable[[NDArray[Any]], NDArray[Any]]) -> NDArray[np.bool_]:
    """(rows, columns): those that are silent or stuck. `signal` turns stored values into intensities."""
    stuck, totals = stuck_cells(-np.log(signal(some_frames(frames, rows)))), _totals(frames, rows, signal)
    return stuck if totals is None else stuck | (totals == 0)


def dead_counters(frames: Frames, rows: slice) -> Any:
    """The elements in which one of the counters that make up a bin is dead, or False.

    A narrow bin may rightly count nothing, so the nearest elements that read must have counted clearly.
    """
    counters, dead = frames.array.raw_counters() if isinstance(frames.array, CountsOfBin) else [], np.False_
    for counter in counters if len(counters) > 1 else ():
        if (totals := _totals(replace(frames, array=counter), rows, np.asarray)) is not None:
            dead = dead | ((totals == 0) & (filled(np.where(totals > 0, totals, np.nan)[None])[0] > CLEAR_COUNTS))
    return dead
