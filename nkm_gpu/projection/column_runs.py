"""The projection matrix by columns, packed for adding a whole column to an array of rays.

Neighbouring rays of a view cross the same pixel, so a column's entries come in short runs that one vector adds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.kernels.row_action import ForecastSize
from nkm_gpu.backends.protocol import pieces

# bfloat16 keeps eight significant bits.
LENGTH_ROUNDING = 2.0**-8


class ColumnRuns(NamedTuple):
    starts: NDArray[np.int64]
    """The first run of each band of rays and each pixel, and the end of the last."""
    words: NDArray[np.uint16]
    """For each run: its first ray within the band, and its lengths as bfloat16, padded with zeros."""


def _as_bfloat16(values: NDArray[np.floating]) -> NDArray[np.uint16]:
    return ((values.astype(np.float32).view(np.uint32) + 0x8000) >> 16).astype(np.uint16)


def _runs_of(band: Any) -> ColumnRuns:
    """From a CSC matrix."""
    bounds, rays, entries = band.indptr, band.indices, np.arange(band.nnz)
    follows = np.diff(rays, prepend=-2) == 1
    follows[bounds[bounds < rays.size]] = False
    place = (entries - np.maximum.accumulate(np.where(follows, 0, entries))) % ForecastSize.RUN_LENGTH
    runs_before = np.concatenate([[0], np.cumsum(place == 0)])
    words = np.zeros((runs_before[-1], ForecastSize.RUN_WORDS), np.uint16)
    words[:, 0] = rays[place == 0]
    words[runs_before[1:] - 1, 1 + place] = _as_bfloat16(band.data)
    return ColumnRuns(runs_before[bounds], words)


def column_runs(rows: Any) -> ColumnRuns:
    """From a SciPy CSR matrix of (rays, pixels)."""
    bands = [_runs_of(rows[first:end].tocsc()) for first, end in pieces(0, rows.shape[0], ForecastSize.BAND_RAYS)]
    counts = np.concatenate([[0], *(np.diff(band.starts) for band in bands)])
    return ColumnRuns(np.cumsum(counts, dtype=np.int64), np.concatenate([band.words for band in bands]))
