"""Factors on the signal that the flat field did not hold: a cell's own gain, and the flux in each view.

    g_measured = g + by_cell + by_view

A gain scales a ray's noise with its signal, so the variance of g does not change. A lower flux means fewer photons.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from nkm_gpu.backends.kernels.measurement import SubtractOffsets
from nkm_gpu.measurement.signal import Signal
from nkm_gpu.values import Floats

# Fluxes within this of one another in -ln(I/I0) are weighted alike, which saves an array as large as the scan.
SAME_DOSE = 0.2


@dataclass(frozen=True)
class Gains:
    """One channel's: `by_cell` is a number or (rows, columns), and `by_view` has an entry for each view."""

    by_cell: Floats | float = 0.0
    by_view: Floats | None = None
    uncertainty: float = 0.0
    """The standard deviation that their correction leaves in the readings, which adds to the rays' own."""

    def forward(self, true: Floats) -> Floats:
        return true * np.exp(-(self.by_cell + (0 if self.by_view is None else self.by_view[:, None, None])))

    def correct(self, signal: Signal) -> None:
        by_view = np.zeros(signal.at.views.size) if self.by_view is None else self.by_view[signal.at.views]
        signal.run(SubtractOffsets, by_cell=signal.of_cells(self.by_cell), by_view=signal.table(by_view))

    def photons(self, stated: Any, views: Any, dimensions: int) -> Any:
        """The counts in air of these views, for a sinogram of so many dimensions."""
        if self.by_view is None or stated is None:
            return stated
        varies = np.ptp(self.by_view) > SAME_DOSE
        levels = self.by_view[views].reshape(-1, *[1] * (dimensions - 1)) if varies else self.by_view.mean()
        return stated * np.exp(-levels).astype(np.float32)
