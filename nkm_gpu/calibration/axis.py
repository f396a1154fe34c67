"""Where the rotation axis meets the detector."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.errors import InputError, frozen_array, real_array


def find_axis(sinogram: ArrayLike, angles: ArrayLike) -> float:
    """The axis's column, counted from 0, from the sinusoid that each view's center of mass follows.

    The object must stay within the detector. It is exact for parallel beams, and close for fans over a full turn.
    """
    values, radians = real_array("The sinogram", sinogram), frozen_array("angles", angles, 1)
    if values.ndim not in (2, 3) or len(values) != radians.size or not values.size:
        raise InputError(f"The sinogram has shape {values.shape}, but must be ({radians.size}, [rows,] columns).")
    lines = values.reshape(len(values), -1, values.shape[-1])
    lines = lines[:, :: max(1, lines.shape[1] // 32)]
    known, columns = np.isfinite(lines), np.arange(lines.shape[-1])
    sums, counts = np.where(known, lines, 0).sum(axis=1, dtype=np.float64), known.sum(axis=1)
    seen = counts.any(axis=1)
    profiles = np.array(
        [np.interp(columns, columns[n > 0], s[n > 0] / n[n > 0]) for s, n in zip(sums[seen], counts[seen], strict=True)]
    )
    design = np.stack([np.ones(seen.sum()), np.cos(radians[seen]), np.sin(radians[seen])], axis=1)
    if len(design) < 3 or np.linalg.cond(design) > 30 or not (profiles.sum(axis=1) > 0).all():
        raise InputError(
            "The axis cannot be found: it takes about half a turn of views of an attenuating object. Give it instead."
        )
    if profiles[:, [0, -1]].mean(axis=0).max() > 0.2 * profiles.mean(axis=0).max():
        raise InputError("The axis cannot be found, because the object reaches past the detector. Give it instead.")
    return float(np.linalg.lstsq(design, profiles @ columns / profiles.sum(axis=1), rcond=None)[0][0])
