"""Which rays are measurements. That is decided once, on raw values, and from then on each reading carries it.

A finite reading was measured. Infinity is a true count of zero, which is a measurement too. NaN is a ray that was
masked, dead or saturated, and three spare bits of the NaN say which. So validity takes no memory, and no window, copy
or correction can part a ray from it.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.measurement import Screen
from nkm_gpu.measurement.signal import Signal

# Some programs write their type's largest number for infinity, so anything of this size stands for it.
NO_READING = 1e20


class Validity(enum.IntEnum):
    """These numbers are stored in scan files."""

    MEASURED = 0
    MASKED = 1
    DEAD = 2
    SATURATED = 3
    ZERO_COUNT = 4


# What a ray reads for each validity but the first: float32's quiet NaN with the number in its next bits, or infinity.
MARKED_READINGS = np.array([0, *(0x7FC00000 | code << 19 for code in (1, 2, 3)), 0x7F800000], np.uint32).view(
    np.float32
)


def as_floats(values: Array) -> Array:
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def is_reading(values: Array) -> Array:
    """Whether each ray has a logarithm. Once a scan is screened, `np.isfinite` says the same."""
    return np.abs(as_floats(values)) < NO_READING


def validity_of(values: NDArray[Any]) -> NDArray[np.uint8]:
    """As the values themselves tell it."""
    with np.errstate(over="ignore"):
        single = np.asarray(values, np.float32)
    codes = np.where(single >= NO_READING, np.uint8(Validity.ZERO_COUNT), np.uint8(Validity.MASKED))
    for reason in (Validity.DEAD, Validity.SATURATED):
        codes[single.view(np.uint32) << 1 >> 20 == MARKED_READINGS.view(np.uint32)[reason] >> 19] = reason
    return codes * ~is_reading(single)


def marked(values: NDArray[Any], codes: Any) -> NDArray[Any]:
    """The values, with the marks of these validities in place of all that are not measured."""
    return np.where(np.equal(codes, Validity.MEASURED), as_floats(values), MARKED_READINGS[codes])


def without_dead_zeros(codes: NDArray[np.uint8], live_elements: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """`Screening`'s rule for infinity, on the validities of some (views, rows, columns)."""
    is_live = live_elements & (codes == Validity.MEASURED).any(axis=-1, keepdims=True)
    return np.where((codes == Validity.ZERO_COUNT) & ~is_live, np.uint8(Validity.DEAD), codes)


def screened_counts(counts: NDArray[Any], *, may_be_negative: bool = False) -> NDArray[Any]:
    """A detector's raw numbers as floats, with its flags masked and its full counters marked as saturated.

    Hybrid pixel detectors write -1 between their modules and -2 for a bad pixel, which are the two largest numbers of
    an unsigned 32-bit type. Those flags are often kept when files are converted to floats.
    """
    values, limits = as_floats(counts), np.iinfo(counts.dtype) if counts.dtype.kind in "iu" else None
    if counts.size and counts.min() >= 0 and counts.max() < min(limits.max if limits else math.inf, 2**32 - 2):
        return values
    is_flag = np.isin(values, np.array([2**32 - 2, 2**32 - 1], values.dtype))
    is_flag |= counts == limits.min if limits and limits.min else False
    # Where an offset was subtracted, noise goes below zero too, and not only by these steps.
    if not may_be_negative and np.isin(values[(values < 0) & ~is_flag], (-1, -2)).all():
        is_flag |= values < 0
    is_full = counts == limits.max if limits else False
    return marked(values, np.where(is_flag, Validity.MASKED, is_full * Validity.SATURATED))


@dataclass(frozen=True)
class Screening:
    """What has been decided for one channel. It has no forward model: what a lost ray read cannot be known.

    Infinity is a count of zero only in an element and a line of a view that read something, and is masked elsewhere.
    Readings at or beyond `lowest` and `highest` are saturated.
    """

    live_elements: NDArray[np.bool_]
    """(rows, columns)"""
    live_lines: NDArray[np.bool_]
    """(views, rows)"""
    lowest: float = -math.inf
    highest: float = math.inf

    def correct(self, signal: Signal) -> None:
        signal.run(
            Screen,
            lowest=max(self.lowest, -NO_READING),
            highest=self.highest,
            no_reading=NO_READING,
            element_flags=signal.of_cells(self.live_elements),
            line_flags=signal.table(self.live_lines[signal.at.views, signal.at.rows]),
        )


def stuck_cells(sample: NDArray[Any]) -> NDArray[np.bool_]:
    """Cells of (views, rows, columns) that are stuck at one value, far from both their neighbours."""
    dead = np.zeros(sample.shape[1:], bool)
    if len(sample) < 8 or sample.shape[-1] < 5:
        return dead
    stuck = (sample == sample[0]).all(axis=0) & is_reading(sample[0])
    if not stuck.any():
        return dead
    # Short runs of stuck cells with one value, with two cells on either side. Cells are counted through all rows.
    values, columns = np.where(stuck, sample[0], np.nan), sample.shape[-1]
    firsts = np.flatnonzero(np.insert(values[:, 1:] != values[:, :-1], 0, True, axis=1))
    lengths, places = np.diff(firsts, append=values.size), firsts % columns
    short = stuck.flat[firsts] & (lengths <= 8) & (places > 1) & (places + lengths < columns - 1)
    first, end = firsts[short], (firsts + lengths)[short]
    neighbours = sample.reshape(len(sample), -1)[:, np.array([first - 1, end, first - 2, end + 1])]
    left, right, outer_left, outer_right = np.sort(neighbours, axis=0)[len(sample) // 2]
    with np.errstate(invalid="ignore"):
        gap = np.fmin(np.abs(values.flat[first] - left), np.abs(values.flat[first] - right))
        short[short] = gap > 0.05 + 4 * np.fmax(np.abs(left - outer_left), np.abs(right - outer_right))
    return np.repeat(short, lengths).reshape(dead.shape)
