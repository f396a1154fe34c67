"""What the electronics make of the signal that reaches a cell."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.values import Floats, Value


@dataclass(frozen=True)
class Readout:
    """A cell that gets the share x of its signal in air reads

        exp(-air_level) (floor + (1 - floor) x^(1 + gamma) exp(saturation (1 - x)))

    of its flat field. All four numbers are 0 for a perfect cell.
    """

    air_level: float = 0.0
    floor: float = 0.0
    gamma: float = 0.0
    saturation: float = 0.0

    def reading(self, share: Floats) -> Floats:
        """As -ln(I/I0)."""
        share = np.maximum(share, 1e-30)
        response = share ** (1 + self.gamma) * np.exp(self.saturation * (1 - share))
        return self.air_level - np.log(np.maximum(self.floor + (1 - self.floor) * response, 1e-30))

    def share(self, reading: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `reading`. It is 0 at and under the floor."""
        with np.errstate(all="ignore"):
            log_response = np.log(np.maximum(np.exp(self.air_level - reading) - self.floor, 0) / (1 - self.floor))
            log_share = log_response
            for _ in range(4 if self.saturation else 1):
                log_share = (log_response - self.saturation * (1 - np.exp(np.minimum(log_share, 1)))) / (1 + self.gamma)
            return np.exp(log_share)


@dataclass(frozen=True, eq=False)
class SmoothCorrection(Value):
    """A cubic in all channels' readings that takes what the physical model leaves.

    It is a function of whitened readings, (readings - center) @ axes, held within `limits`, so that beyond the
    calibrated range it stays level.
    """

    center: Floats
    axes: Floats
    limits: Floats
    coefficients: Floats
    """(terms, channels)"""
    hull: Floats | None = None
    """(facets, axes): the calibrated range is where hull @ whitened <= 1. Beyond it the cubic is not to be trusted."""

    @classmethod
    def spanning(cls, readings: Floats, most_axes: int) -> SmoothCorrection:
        """With no coefficients yet, for the range of these (channels, steps)."""
        from scipy.spatial import ConvexHull

        center = readings.mean(axis=1)
        _, sizes, directions = np.linalg.svd((readings - center[:, None]).T, full_matrices=False)
        rank = min(most_axes, int(np.count_nonzero(sizes > 1e-3 * sizes[0])))
        axes = directions[:rank].T / sizes[:rank] * np.sqrt(readings.shape[1])
        whitened = (readings.T - center) @ axes
        facets = ConvexHull(whitened, qhull_options="QJ").equations if rank > 1 else None
        hull = None if facets is None else facets[:, :-1] / -facets[:, -1:]
        return cls(center, axes, np.array([whitened.min(axis=0), whitened.max(axis=0)]), np.empty(0), hull)

    def terms(self, readings: NDArray[Any], highest_degree: int = 3) -> Iterator[NDArray[Any]]:
        """The monomials for readings of (channels, ...)."""
        whitened = np.clip((np.moveaxis(readings, 0, -1) - self.center) @ self.axes, *self.limits)
        if self.hull is not None:
            reach = functools.reduce(
                np.maximum, (whitened @ facet for facet in self.hull), np.ones(whitened.shape[:-1])
            )
            whitened /= reach[..., None]
        for degree in range(highest_degree + 1):
            for factors in itertools.combinations_with_replacement(range(self.axes.shape[1]), degree):
                yield np.prod(whitened[..., list(factors)], axis=-1)

    def corrected(self, readings: NDArray[Any]) -> NDArray[Any]:
        result, finite = readings.copy(), np.isfinite(readings).all(axis=0)
        for term, coefficients in zip(self.terms(np.where(finite, readings, 0)), self.coefficients, strict=True):
            result -= np.multiply.outer(coefficients, term * finite).astype(result.dtype)
        return result


@dataclass(frozen=True, eq=False)
class ElementCorrection(Value):
    """What takes each detector element's readings to the mean element's: a quadratic in the whitened readings.

    Elements differ in few ways, such as their thresholds, so each keeps one amount of each of a few shared patterns.
    """

    span: SmoothCorrection
    patterns: Floats
    """(patterns, channels, terms)"""
    amounts: NDArray[np.float32]
    """(patterns, rows, columns), with NaN for dead elements."""

    def offsets(self, readings: NDArray[Any], rows: slice = slice(None)) -> NDArray[Any]:
        """For readings of (channels, views, rows, columns)."""
        offsets = np.zeros_like(readings)
        for index, term in enumerate(self.span.terms(self._filled(readings), 2)):
            offsets += np.tensordot(self.patterns[..., index].T, self.amounts[:, rows], 1)[:, None] * term
        return offsets

    def _filled(self, readings: NDArray[Any]) -> NDArray[Any]:
        """A reading that is missing is taken to be what the others' mean depth suggests."""
        known = np.isfinite(readings)
        if known.all():
            return readings
        center, slopes = (each.reshape(-1, 1, 1, 1) for each in (self.span.center, np.linalg.pinv(self.span.axes)[0]))
        depth = np.where(known, (readings - center) * slopes, 0).sum(axis=0) / np.maximum(
            (known * slopes**2).sum(axis=0), 1e-30
        )
        return np.where(known, readings, center + slopes * depth)
