"""Filling masked rays, for the methods that need every one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError


def bridged(sinograms: NDArray[Any]) -> NDArray[Any]:
    """For (images, views, rows, columns), in place: interpolates across the NaN in each detector line, or across views
    where a whole line is NaN.
    """
    for lines in (sinograms, sinograms.swapaxes(1, 3)):
        gaps = np.isnan(lines)
        for index in zip(*np.nonzero(gaps.any(axis=-1) & ~gaps.all(axis=-1)), strict=True):
            known = np.flatnonzero(~gaps[index])
            lines[index] = np.interp(np.arange(lines.shape[-1]), known, lines[index][known])
    if np.isnan(sinograms).any():
        raise InputError("A whole detector row is unusable, and FBP cannot bridge it. Use inversion='kaczmarz'.")
    return sinograms
