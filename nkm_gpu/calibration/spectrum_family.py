"""The spectra that a channel may really have, as departures from its nominal one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nkm_gpu.physics.material import Material
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats


class FitParameter(NamedTuple):
    """One way to depart, with the standard deviations of a part that all channels share and of each one's own."""

    name: str
    shared: float
    own: float


# The bins at a spectrum's two ends move by these shares of their energies: a counter's thresholds, a tube's voltage.
ENDS = [FitParameter("lower end", 0.0, 0.02), FitParameter("upper end", 0.01, 0.04)]
# Factors exp(amount * curve(energy)): filters in mm, then powers of the energy and of three sensors' absorption.
FILTERS = {"Al": FitParameter("Al", 3.0, 1.0), "Cu": FitParameter("Cu", 0.03, 0.02)}
ENERGY_WEIGHTING = FitParameter("energy weighting", 1.0, 0.05)
SENSORS = {
    ("CsI", 0.5): FitParameter("CsI", 0.5, 0.03),
    ("GOS", 0.2): FitParameter("GOS", 0.5, 0.03),
    ("GOS", 1.0): FitParameter("thick GOS", 0.5, 0.03),
}
RIPPLES = [FitParameter(f"ripple {order}", 0.0, 0.15 / order) for order in (1, 2, 3, 4)]
# Along the detector: mm of aluminium for each unit of the air profile's attenuation and of its square, mm of carbon
# likewise, and mm of aluminium in Legendre polynomials of the column, the first of them the heel.
BOWTIE = [
    FitParameter("bowtie", 10.0, 0.5),
    FitParameter("bowtie squared", 1.0, 0.2),
    FitParameter("carbon bowtie", 10.0, 0.5),
]
ORDERS = range(1, 9)
# A spectrum is taken to end where this share of its weight lies beyond.
TAIL = 1e-3


def _extended(energies: Floats) -> Floats:
    """Room for a higher voltage."""
    step = max(energies[-1] - energies[-2], 0.25) if energies.size > 1 else 1.0
    higher = np.arange(energies[-1] + step, min(1.2 * energies[-1], 799), step)
    return np.concatenate([energies, higher])


class SpectrumFamily:
    """`places` are the columns from -1 to 1, and `hardening` is their -ln(air / its peak) if that is known.

    Without `places` the spectrum does not vary along the detector, beyond what the nominal one does.
    """

    def __init__(self, nominal: Spectrum, places: Floats | None = None, hardening: Floats | None = None) -> None:
        from scipy.interpolate import PchipInterpolator

        rows = np.atleast_2d(nominal.weights)
        used = np.flatnonzero(rows.max(axis=0) > 1e-12)
        kept = slice(max(0, used[0] - 2), used[-1] + 1)
        self.energies = energies = _extended(
            np.maximum(nominal.energies[kept], 0.6 + 1e-3 * np.arange(used[-1] + 1)[kept])
        )
        rows = np.pad(rows[:, kept], ((0, 0), (0, energies.size - len(nominal.energies[kept]))))
        self.nominal = rows / rows.sum(axis=1, keepdims=True)
        self._edges = np.concatenate(
            [
                [1.5 * energies[0] - 0.5 * energies[1]],
                (energies[1:] + energies[:-1]) / 2,
                [1.5 * energies[-1] - 0.5 * energies[-2]],
            ]
        )
        cumulative = np.pad(np.cumsum(self.nominal, axis=1), ((0, 0), (1, 0)))
        self._cumulative = PchipInterpolator(self._edges, cumulative, axis=1)
        low, middle, high = np.interp([TAIL, 0.5, 1 - TAIL], cumulative.mean(axis=0), self._edges)
        self._end_shifts = np.array(
            [np.interp(self._edges, [low, middle], [low, 0]), np.interp(self._edges, [middle, high], [0, high])]
        )

        # Beyond the ends the curves stay level, or taking a filter away would blow up bins that have no weight.
        within = np.clip(energies, low, None)
        filters = {name: -self._per_mm(name, within) for name in ("Al", "Cu", "C")}
        phase = np.pi * np.clip((energies - low) / (high - low), 0, 1)
        curves = {parameter: filters[name] for name, parameter in FILTERS.items()}
        curves[ENERGY_WEIGHTING] = np.log(within)
        for (name, mm), parameter in SENSORS.items():
            curves[parameter] = np.log(-np.expm1(-mm * self._per_mm(name, within)))
        curves |= {parameter: np.cos(order * phase) for order, parameter in enumerate(RIPPLES, 1)}
        profiles = [np.ones(1 if places is None else places.size)] * len(curves)
        if places is not None:
            has_bowtie = hardening is not None and hardening.size > 0 and np.ptp(hardening) > 0.05
            depth = hardening if has_bowtie and hardening is not None else np.zeros(places.size)
            curves |= dict(zip(BOWTIE, [filters["Al"], filters["Al"], filters["C"]], strict=True))
            profiles += [depth, depth**2, depth]
            for order in ORDERS:
                size = (0.5 if (hardening is not None and hardening.size) or order % 2 else 10.0) / order
                curves[FitParameter(f"column order {order}", size, size / 10)] = filters["Al"]
                polynomial = np.polynomial.Legendre.basis(order)
                profiles.append(polynomial(places) - polynomial(0))
        self.fitted = [*ENDS, *curves]
        self._curves, self._profiles = np.array(list(curves.values())), np.array(profiles)

    @staticmethod
    def _per_mm(name: str, energies: Floats) -> Floats:
        material = Material.named(name)
        return material.at(energies) * (material.density or 0) / 10

    def weights(self, amounts: Floats) -> Floats:
        """(columns or 1, energies), normalised, for an amount of each parameter."""
        sources = np.maximum.accumulate(self._edges - amounts[:2] @ self._end_shifts)
        moved = np.diff(self._cumulative(np.clip(sources, self._edges[0], self._edges[-1])), axis=1)
        exponents = (self._profiles.T * amounts[2:]) @ self._curves
        exponents -= np.where(moved > 1e-12, exponents, -np.inf).max(axis=1, keepdims=True)
        weights = np.maximum(moved, 0) * np.exp(np.minimum(exponents, 0))
        return weights / weights.sum(axis=1, keepdims=True)

    def spectrum(self, amounts: Floats) -> Spectrum:
        weights = self.weights(amounts)
        weights = np.where(weights > 1e-9, weights, 0)
        used = weights.any(axis=0)
        return Spectrum(self.energies[used], weights[0, used] if len(weights) == 1 else weights[:, used])
