"""The heel effect: the anode filters a cone's rows on one side more than those on the other.

    g_middle = g_row - t e(g_row)

t is the mm of aluminium that a row's spectrum has more than the middle row's, and e what 1 mm adds to a reading through
water. That is right to first order, for matter like water. The flat field holds each row's photons, so the variance
does not change.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.kernels.measurement import SubtractBrokenLine
from nkm_gpu.measurement.signal import Signal
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.model_errors import ModelErrors
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats

DEEPEST_READING = 14.0


def filter_effect(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """Ascending readings through water, and e for each."""
    model = SpectralModel.of([spectrum], ["water"])
    errors = ModelErrors.of(model, float(model.background_paths(0, np.array(DEEPEST_READING))))
    return model.bin_shares(errors.thicknesses[:, None])[0][:, 0], errors.readings[0, 0]


@dataclass(frozen=True)
class Heel:
    """One channel's: t for each row, and its `filter_effect`."""

    thicknesses: Floats
    readings: Floats
    effects: Floats

    def forward(self, true: Floats) -> Floats:
        effects = [
            np.interp(-np.log(lines), self.readings - thickness * self.effects, thickness * self.effects)
            for lines, thickness in zip(true.swapaxes(0, 1), self.thicknesses, strict=True)
        ]
        return true * np.exp(-np.stack(effects, axis=1))

    def correct(self, signal: Signal) -> None:
        subtract_broken_line(signal, self.readings, self.effects, self.thicknesses[signal.at.rows])


def subtract_broken_line(signal: Signal, knots: Floats, values: Floats, row_factors: Floats) -> None:
    """readings -= row_factors np.interp(readings, knots, values)"""
    signal.run(
        SubtractBrokenLine,
        segments=knots.size - 1,
        first_value=float(values[0]),
        knots=signal.table(np.stack([knots[:-1], knots[1:]], axis=1)),
        slopes=signal.table(np.diff(values) / np.diff(knots)),
        row_factors=signal.table(row_factors),
    )
