"""Pulses that a photon counter loses in its dead time, or counts as one of their summed height.

With m the measured counts as shares of all those in air, bin k truly got

    (m_k - gains_k sum_ij transfer_kij m_i m_j) / (1 - losses_k sum m)

up to a factor that makes air read 1. Without gains that is exact for a non-paralysable counter. Dead time lowers the
counts' variance about as the correction raises it, so the variance is that of the photons in air.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.kernels.measurement import InvertPileUp
from nkm_gpu.measurement.signal import Signal, fixed_point
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats, Value

# Pulses within this share of the dead time add to the height of the one that began it.
PEAKING_SHARE = 1 / 3
# A bin begins where this share of its spectrum lies below.
BELOW_THRESHOLD = 0.04


def lower_ends(spectra: Sequence[Spectrum]) -> Floats:
    """In keV: where each bin begins."""
    below = [np.cumsum(np.atleast_2d(each.weights).mean(axis=0)) for each in spectra]
    return np.array([np.interp(BELOW_THRESHOLD, own, each.energies) for own, each in zip(below, spectra, strict=True)])


def summed_heights(spectra: Sequence[Spectrum], thresholds: Floats | None) -> Floats:
    """(bins, bins, bins): the chance that a pulse of the second and one of the third are together counted in the first.

    A bin's pulses are taken to be evenly spread from its threshold to the next.
    """
    from scipy.special import ndtr

    lower = lower_ends(spectra)
    if thresholds is not None:
        # Channels may be some of the bins, or sums of them. Blur puts a bin's lower end a little under its threshold.
        stated = thresholds[np.abs(thresholds - lower[:, None]).argmin(axis=1)]
        lower = stated if np.unique(stated).size == lower.size else lower
    upper = np.array([min(lower[lower > end], default=np.inf) for end in lower])
    widths = np.where(np.isfinite(upper), upper - lower, lower / 2)
    means, variances = lower + widths / 2, widths**2 / 12
    sums, spreads = means + means[:, None], np.sqrt(variances + variances[:, None])
    return np.asarray(ndtr((upper[:, None, None] - sums) / spreads) - ndtr((lower[:, None, None] - sums) / spreads))


def _by_bin(values: Floats, like: Floats) -> Floats:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _air_factor(loss: Floats | float, gain: Floats | float, summed_in_air: Floats | float) -> Floats:
    """What makes air read 1."""
    return np.asarray((1 - gain * summed_in_air) / np.maximum(1 - loss, 0.05))


@dataclass(frozen=True, eq=False)
class PileUp(Value):
    """`shares` are the bins' shares of the counts in air."""

    shares: Floats
    transfer: Floats
    losses: Floats
    gains: Floats

    @classmethod
    def unfitted(cls, spectra: Sequence[Spectrum], shares: Floats, thresholds: Floats | None = None) -> PileUp:
        return cls(
            shares / shares.sum(), summed_heights(spectra, thresholds), np.zeros(len(spectra)), np.zeros(len(spectra))
        )

    def rates(self, transmissions: Floats) -> tuple[Floats, Floats]:
        """For (bins, ...): the total rate, and each bin's rate of summed pulses over its own share of air."""
        counts = _by_bin(self.shares, transmissions) * np.clip(transmissions, 0, 1.5)
        pairs = np.array([(np.tensordot(matrix, counts, 1) * counts).sum(axis=0) for matrix in self.transfer])
        return counts.sum(axis=0), pairs / _by_bin(self.shares, counts)

    def forward(self, true: Floats) -> Floats:
        losses, gains, in_air = (_by_bin(each, true) for each in (self.losses, self.gains, self.summed_in_air))
        return fixed_point(lambda m: PileUpAtRates(losses, gains, in_air, *self.rates(m)).forward(true), true)

    @property
    def summed_in_air(self) -> Floats:
        return self.rates(np.ones(self.shares.size))[1]

    def correct(self, signal: Signal) -> None:
        tables = vars(self) | {"in_air": _air_factor(self.losses, self.gains, self.summed_in_air)}
        counts = signal.backend.zeros(signal.readings.shape, signal.readings.dtype)
        signal.run(
            InvertPileUp, bins=self.shares.size, counts=counts, **{k: signal.table(v) for k, v in tables.items()}
        )


@dataclass(frozen=True)
class PileUpAtRates:
    """The forward model where the measured `PileUp.rates` are known, as in a fit. It then needs only one bin."""

    loss: Floats | float
    gain: Floats | float
    summed_in_air: Floats | float
    total: Floats
    summed: Floats

    def forward(self, true: Floats) -> Floats:
        in_air = _air_factor(self.loss, self.gain, self.summed_in_air)
        return true * in_air * (1 - self.loss * self.total) + self.gain * self.summed


@dataclass(frozen=True)
class DeadTime:
    """A non-paralysable counter that loses this share of the pulses in air, stated in the true rates.

    Simulations use it, so that they do not share the model that a calibration fits.
    """

    counter: PileUp
    loss: float

    def forward(self, true: Floats) -> Floats:
        def counted(passed: Floats) -> Floats:
            rate, pairs = self.counter.rates(passed)
            busy = self.loss / (1 - self.loss) * rate
            summed = -np.expm1(-PEAKING_SHARE * busy)
            return ((1 - summed) * passed + summed * pairs / np.maximum(rate, 1e-30)) / (1 + busy)

        return counted(true) / counted(_by_bin(np.ones(len(true)), true))
