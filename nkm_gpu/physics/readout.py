"""What the electronics make of the signal that reaches a cell."""

from __future__ import annotations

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

    def terms(self, readings: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """The monomials for readings of (channels, ...)."""
        whitened = np.clip((np.moveaxis(readings, 0, -1) - self.center) @ self.axes, *self.limits)
        for degree in range(4):
            for factors in itertools.combinations_with_replacement(range(self.axes.shape[1]), degree):
                yield np.prod(whitened[..., list(factors)], axis=-1)

    def corrected(self, readings: NDArray[Any]) -> NDArray[Any]:
        result, finite = readings.copy(), np.isfinite(readings).all(axis=0)
        for term, coefficients in zip(self.terms(np.where(finite, readings, 0)), self.coefficients, strict=True):
            result -= np.multiply.outer(coefficients, term * finite).astype(result.dtype)
        return result
