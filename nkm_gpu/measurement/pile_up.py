"""Pulses that a photon counter loses in its dead time, or counts as one of their summed height."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats, Value

# Pulses within this share of the dead time add to the height of the one that began it.
PEAKING_SHARE = 1 / 3
# A bin begins where this share of its spectrum lies below.
BELOW_THRESHOLD = 0.04
# The last bin of a counter begins above this share of its mean energy, and a tube behind 1 mm of copper below it.
SHARP_START = 0.66


def _lower_ends(spectra: Sequence[Spectrum]) -> Floats:
    return np.array(
        [
            np.interp(BELOW_THRESHOLD, np.cumsum(np.atleast_2d(each.weights).mean(axis=0)), each.energies)
            for each in spectra
        ]
    )


def are_counter_bins(spectra: Sequence[Spectrum]) -> bool:
    """Whether they look like the bins of one photon counter."""
    ends = _lower_ends(spectra)
    last = int(ends.argmax())
    return len(spectra) > 1 and bool(ends[last] > max(SHARP_START * spectra[last].mean_energy, 1.4 * ends.min()))


def summed_heights(spectra: Sequence[Spectrum]) -> Floats:
    """(bins, bins, bins): the chance that a pulse of the second and one of the third are together counted in the first.

    A bin's pulses are taken to be evenly spread from its threshold to the next.
    """
    from scipy.special import ndtr

    lower = _lower_ends(spectra)
    upper = np.array([min(lower[lower > end], default=np.inf) for end in lower])
    widths = np.where(np.isfinite(upper), upper - lower, lower / 2)
    means, variances = lower + widths / 2, widths**2 / 12
    sums, spreads = means + means[:, None], np.sqrt(variances + variances[:, None])
    return np.asarray(ndtr((upper[:, None, None] - sums) / spreads) - ndtr((lower[:, None, None] - sums) / spreads))


def _pairs(transfer: Floats, counts: NDArray[Any]) -> NDArray[Any]:
    return np.array(
        [(np.tensordot(matrix.astype(counts.dtype), counts, 1) * counts).sum(axis=0) for matrix in transfer]
    )


def piled_up(transmissions: NDArray[Any], spectra: Sequence[Spectrum], shares: Floats, loss: float) -> NDArray[Any]:
    """What the bins (bins, ...) of a non-paralysable counter read, if it loses `loss` of the pulses in air.

    `shares` are the bins' shares of those pulses.
    """

    def counted(passed: NDArray[Any]) -> NDArray[Any]:
        pulses = passed * shares.reshape(-1, *[1] * (passed.ndim - 1))
        rate = np.maximum(pulses.sum(axis=0), 1e-30)
        busy = loss / (1 - loss) * rate
        summed = -np.expm1(-PEAKING_SHARE * busy)
        return ((1 - summed) * pulses + summed * _pairs(summed_heights(spectra), pulses) / rate) / (1 + busy)

    return counted(transmissions) / counted(np.ones((len(shares), *[1] * (transmissions.ndim - 1))))


@dataclass(frozen=True, eq=False)
class PileUp(Value):
    """The inverse, in what was measured. With m the counts as shares of all those in air, bin k truly got

        (m_k - gains_k sum_ij transfer_kij m_i m_j) / (1 - losses_k sum m)

    up to a factor that makes air read 1. Without gains that is exact for a non-paralysable counter.
    """

    shares: Floats
    transfer: Floats
    losses: Floats
    gains: Floats

    @classmethod
    def unfitted(cls, spectra: Sequence[Spectrum], shares: Floats) -> PileUp:
        return cls(shares / shares.sum(), summed_heights(spectra), np.zeros(len(spectra)), np.zeros(len(spectra)))

    def rates(self, transmissions: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """For (bins, ...): the total rate, and each bin's rate of summed pulses over its own share of air."""
        shares = self.shares.reshape(-1, *[1] * (transmissions.ndim - 1)).astype(transmissions.dtype)
        known = np.isfinite(transmissions)
        # A masked bin is taken to be attenuated as the others are.
        usual = np.where(known, transmissions, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        counts = shares * np.clip(np.where(known, transmissions, usual), 0, 1.5).astype(transmissions.dtype)
        return counts.sum(axis=0), _pairs(self.transfer, counts) / shares

    def corrected(self, transmissions: NDArray[Any]) -> NDArray[Any]:
        def true(measured: NDArray[Any]) -> NDArray[Any]:
            total, summed = self.rates(measured)
            losses, gains = (each.reshape(-1, *[1] * total.ndim) for each in (self.losses, self.gains))
            return (measured - gains * summed) / np.maximum(1 - losses * total, 0.05)

        in_air = true(np.ones((len(self.shares), *[1] * (transmissions.ndim - 1))))
        return np.asarray(true(transmissions) / in_air, transmissions.dtype)
