"""Each detector element's own departure from the mean one, from slabs that cover the whole detector."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.protocol import pieces
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.elements import ElementCorrection
from nkm_gpu.measurement.variance import Variance
from nkm_gpu.values import Floats

SAMPLED_ELEMENTS = 20_000
# A pattern is kept if its variance over the elements is this many times that of the slabs' noise.
CLEAR_PATTERN = 2.0


def obliquities(beam: Beam) -> Floats:
    """(rows, columns): the path through slabs that lie parallel to the detector's middle, over their thickness."""
    origin, center, column, row, sag = beam.frames()[0]
    along, back = beam.column_places().T[..., None]
    heights = (np.arange(beam.rows or 1) - ((beam.rows or 1) - 1) / 2)[:, None, None]
    rays = (
        center + along * column + back * sag + heights * row - origin
        if beam.divergent
        else origin + 0 * along * heights
    )
    normal = np.cross(column, row if beam.rows else [0, 0, 1])
    return np.asarray(np.linalg.norm(rays, axis=-1) * np.linalg.norm(normal) / np.abs(rays @ normal))


def working_elements(readings: NDArray[Any]) -> NDArray[np.bool_]:
    """Of (channels, steps, elements): those that read every step, and follow the slabs about as the others do."""
    with np.errstate(invalid="ignore"):
        spans = np.ptp(readings, axis=1)
    is_finite = np.isfinite(spans).all(axis=0)
    if is_finite.mean() < 0.5:
        raise InputError(
            "Most elements have steps that read NaN or count nothing. Use thinner slabs or longer exposures."
        )
    return np.asarray(
        is_finite & (np.abs(spans / np.median(spans[:, is_finite], axis=1, keepdims=True) - 1) < 0.5).all(axis=0)
    )


def element_correction(
    readings: NDArray[Any], is_working: NDArray[np.bool_], mean: Floats, lengthening: Floats, excess: Floats, axes: int
) -> ElementCorrection:
    """`readings` are (channels, steps, rows, columns), and the `mean` element's (channels, steps).

    An element's paths are longer than the mean one's by the share `excess`, and all of a path adds `lengthening`.
    """
    span, flat = SmoothCorrection.spanning(mean, axes), readings.reshape(*mean.shape, -1)
    terms = np.stack(list(span.terms(mean, 2)), axis=1)
    if len(terms) < terms.shape[1] + 2:
        raise InputError(f"Calibrating each element takes at least {terms.shape[1] + 2} steps, not {len(terms)}.")
    # In each channel's own orthonormal terms, weighted by the photon noise, all coefficients are equally noisy.
    weights = Variance(0.5, 0.5).at(mean - np.median(mean, axis=1, keepdims=True)) ** -0.5
    bases, triangles = np.linalg.qr(weights[..., None] * terms)

    def departures(elements: Any) -> Floats:
        own = flat[..., elements] - mean[..., None] - lengthening[..., None] * excess.ravel()[elements]
        return np.asarray(weights[..., None] * own)

    sample = departures(np.flatnonzero(is_working)[:: max(1, is_working.sum() // SAMPLED_ELEMENTS)])
    fitted = bases.swapaxes(1, 2) @ sample
    noise = np.sqrt(((sample - bases @ fitted) ** 2).sum(axis=1).mean(axis=1) / (len(terms) - terms.shape[1])) + 1e-7
    whitened = (fitted / noise[:, None, None]).reshape(-1, sample.shape[-1])
    variances, vectors = np.linalg.eigh(whitened @ whitened.T / whitened.shape[1])
    kept = variances >= min(CLEAR_PATTERN, variances[-1])
    vectors = vectors[:, kept].T.reshape(kept.sum(), len(mean), -1)
    to_amounts = (
        np.einsum("kpt,pst->kps", vectors / noise[:, None], bases)
        * np.maximum(1 - 1 / variances[kept], 0)[:, None, None]
    )
    amounts = np.empty((kept.sum(), flat.shape[-1]), np.float32)
    for first, end in pieces(0, flat.shape[-1], SAMPLED_ELEMENTS):
        amounts[:, first:end] = np.tensordot(to_amounts, departures(slice(first, end)), 2)
    amounts[:, ~is_working] = np.nan
    patterns = np.einsum("put,kpt->kpu", np.linalg.pinv(triangles), vectors * noise[:, None])
    return ElementCorrection(span, patterns, amounts.reshape(-1, *readings.shape[2:]))
