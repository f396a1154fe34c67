"""Filling masked rays, for the methods that need every one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError


def inpainted(sinograms: NDArray[Any], *, across_rows: bool = False) -> NDArray[Any]:
    """For (images, views, rows, columns), in place: interpolates across the NaN in each detector line, or across views
    where a whole line is NaN, or if allowed across rows.
    """
    if not np.isnan(sinograms).any():
        return sinograms
    for lines in (sinograms, sinograms.swapaxes(1, 3), sinograms.swapaxes(2, 3))[: 2 + across_rows]:
        for plane in (plane for image in lines for plane in image):
            gaps = np.isnan(plane)
            if (broken := gaps.any(axis=-1) & ~gaps.all(axis=-1)).any():
                plane[broken] = _interpolated(plane[broken], gaps[broken])
    if np.isnan(sinograms).any():
        raise InputError("A whole detector row is unusable, and FBP cannot bridge it. Use inversion='kaczmarz'.")
    return sinograms


def _interpolated(lines: NDArray[Any], gaps: NDArray[np.bool_]) -> NDArray[Any]:
    count = lines.shape[-1]
    places = np.arange(count)
    before = np.maximum.accumulate(np.where(gaps, -1, places), axis=-1)
    after = np.minimum.accumulate(np.where(gaps, count, places)[:, ::-1], axis=-1)[:, ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
    low, high = np.take_along_axis(lines, before, -1), np.take_along_axis(lines, after, -1)
    return low + (high - low) * (places - before) / np.maximum(after - before, 1)
