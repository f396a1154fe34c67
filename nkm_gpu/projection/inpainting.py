"""Filling masked rays, for the methods that need every one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError


def inpainted(sinograms: NDArray[Any], *, across_rows: bool = False) -> NDArray[Any]:
    """For (images, views, rows, columns), in place: interpolates across the NaN within each detector line.

    Those that reach a line's end are taken from other views, and only then from the line's last value, which may lie
    deep in the object. What is still left comes from other rows, if that is allowed.
    """
    for axis, extends in [(3, False), (1, True), (3, True), (2, True)][: 3 + across_rows]:
        if not np.isnan(sinograms).any():
            return sinograms
        for plane in (plane for image in sinograms.swapaxes(axis, 3) for plane in image):
            gaps = np.isnan(plane)
            if (broken := gaps.any(axis=-1) & ~gaps.all(axis=-1)).any():
                plane[broken] = _interpolated(plane[broken], gaps[broken], extends)
    if np.isnan(sinograms).any():
        raise InputError("A whole detector row is unusable, and FBP cannot bridge it. Use inversion='kaczmarz'.")
    return sinograms


def _interpolated(lines: NDArray[Any], gaps: NDArray[np.bool_], extends: bool) -> NDArray[Any]:
    count = lines.shape[-1]
    places = np.arange(count)
    before = np.maximum.accumulate(np.where(gaps, -1, places), axis=-1)
    after = np.minimum.accumulate(np.where(gaps, count, places)[:, ::-1], axis=-1)[:, ::-1]
    is_left = ((before < 0) | (after == count)) & (not extends)
    before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
    low, high = np.take_along_axis(lines, before, -1), np.take_along_axis(lines, after, -1)
    return np.where(is_left, np.nan, low + (high - low) * (places - before) / np.maximum(after - before, 1))
