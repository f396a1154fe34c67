"""What the electronics make of the signal that reaches a cell. One that gets the share x of its signal in air reads

    exp(-air_level) (floor + (1 - floor) x^(1 + gamma) exp(saturation (1 - x)))

of its flat field. All four numbers are 0 for a perfect cell. They are a few percent at most, and the variance is taken
to be that of a perfect one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.kernels.measurement import InvertReadout
from nkm_gpu.measurement.signal import Signal
from nkm_gpu.values import Floats


@dataclass(frozen=True)
class Readout:
    """As an effect, it is all but the `air_level`. That acts after pile-up, and has its own place in the chain."""

    air_level: float = 0.0
    floor: float = 0.0
    gamma: float = 0.0
    saturation: float = 0.0

    def forward(self, true: Floats) -> Floats:
        true = np.maximum(true, 1e-30)
        return self.floor + (1 - self.floor) * true ** (1 + self.gamma) * np.exp(self.saturation * (1 - true))

    def correct(self, signal: Signal) -> None:
        if self.floor or self.gamma or self.saturation:
            signal.run(InvertReadout, floor=self.floor, gamma=self.gamma, saturation=self.saturation)
