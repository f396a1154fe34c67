"""What a wedge's readings hold beyond the physical model: a cubic in all channels' readings on the same ray.

    g = g_measured - cubic(w),  w = (g_measured - center) axes

It is kept only where it is small, and the variance is left as it is.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.measurement import SubtractPolynomial
from nkm_gpu.measurement.signal import Signal, fixed_point
from nkm_gpu.values import Floats, Value


def _monomials(axes: int, highest_degree: int) -> list[tuple[int, ...]]:
    """Each as the axes that it is the product of."""
    degrees = range(highest_degree + 1)
    return [term for degree in degrees for term in itertools.combinations_with_replacement(range(axes), degree)]


@dataclass(frozen=True, eq=False)
class SmoothCorrection(Value):
    """The whitened readings w are held within `limits`, so that beyond the calibrated range the cubic stays level."""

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
        for factors in _monomials(self.axes.shape[1], highest_degree):
            yield np.prod(whitened[..., list(factors)], axis=-1)

    def forward(self, true: Floats) -> Floats:
        def step(measured: Floats) -> Floats:
            return -np.log(true) + np.tensordot(self.coefficients.T, np.array(list(self.terms(measured))), 1)

        return np.exp(-fixed_point(step, -np.log(true)))

    def correct(self, signal: Signal) -> None:
        self.subtract(signal, self.coefficients.T[None], 3, None, fills_in=False)

    def subtract(self, signal: Signal, patterns: Floats, degree: int, amounts: Array | None, *, fills_in: bool) -> None:
        """Takes off polynomials, (patterns, channels, terms), times each cell's `amounts` of them.

        With `fills_in`, a missing reading is what the others' mean depth suggests. Otherwise its ray is left alone.
        """
        rank, own, slopes = self.axes.shape[1], list(signal.channels), np.linalg.pinv(self.axes)[0]
        coefficients = np.zeros((*patterns.shape[:2], 20))
        coefficients[..., list(map(_monomials(3, 3).index, _monomials(rank, degree)))] = patterns
        hull = np.zeros((1, rank)) if self.hull is None else self.hull
        axes, limits, hull = (np.pad(each, ((0, 0), (0, 3 - rank))) for each in (self.axes, self.limits, hull))
        signal.run(
            SubtractPolynomial,
            channels=len(own),
            facets=len(hull),
            patterns=len(patterns),
            is_cubic=degree == 3,
            center=signal.table(self.center[own]),
            axes=signal.table(axes[own]),
            limits=signal.table(limits),
            hull=signal.table(hull),
            slopes=signal.table(slopes[own]) if fills_in else None,
            along=signal.table(slopes @ axes),
            coefficients=signal.table(coefficients.swapaxes(0, 1)[own]),
            amounts=amounts,
        )
