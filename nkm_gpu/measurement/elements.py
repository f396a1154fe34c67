"""Detector elements that respond unlike their mean, as a counter's do when their thresholds differ.

    g_mean = g_element - sum_k amount_k pattern_k(w)

Each pattern is a quadratic in the whitened readings w of cubic.py. Elements differ in few ways, so each keeps only its
amounts of a few principal patterns. They differ by a few percent, and the variance is left as it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.signal import Signal, fixed_point
from nkm_gpu.values import Floats, Value


@dataclass(frozen=True, eq=False)
class ElementCorrection(Value):
    span: SmoothCorrection
    patterns: Floats
    """(patterns, channels, terms)"""
    amounts: NDArray[np.float32]
    """(patterns, rows, columns), with NaN for dead elements."""

    def forward(self, true: Floats) -> Floats:
        def step(measured: Floats) -> Floats:
            terms = np.array(list(self.span.terms(measured, 2)))
            return -np.log(true) + np.einsum("kpt,krc,tvrc->pvrc", self.patterns, self.amounts, terms, optimize=True)

        return np.exp(-fixed_point(step, -np.log(true)))

    def correct(self, signal: Signal) -> None:
        self.span.subtract(signal, self.patterns, 2, signal.of_cells(self.amounts), fills_in=True)
