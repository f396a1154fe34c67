"""Detector response: from the spectrum that arrives to the spectra that are recorded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.errors import InputError, frozen_array, number
from nkm_gpu.physics.compositions import ENERGY_GRID
from nkm_gpu.physics.material import MaterialLike, as_material
from nkm_gpu.physics.spectrum import NEGLIGIBLE_WEIGHT, Spectrum
from nkm_gpu.values import Value

FWHM_PER_SIGMA = 2.3548200450309493


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Detector(Value):
    """A response matrix: the chance that a photon of each energy (keV) is recorded in each channel.

    `response` is (channels, energies), and is interpolated linearly. An `integrating` detector weighs each recorded
    photon by its energy; any other counts it.
    """

    energies: NDArray[np.float64]
    response: NDArray[np.float64]
    integrating: bool

    def __init__(self, energies: ArrayLike, response: ArrayLike, *, integrating: bool = False) -> None:
        energies = frozen_array("A detector's energies", energies, 1)
        response = np.atleast_2d(frozen_array("A detector's response", response, 1, 2))
        if response.shape[1] != energies.size:
            raise InputError(f"A detector's response must be (channels, {energies.size}), not {response.shape}.")
        if (np.diff(energies) < 0).any() or (response < 0).any():
            raise InputError("A detector's energies must ascend, and its response must not be negative.")
        self._set(energies=energies, response=response, integrating=bool(integrating))

    @classmethod
    def energy_integrating(cls) -> Detector:
        """Absorbs every photon."""
        return cls(ENERGY_GRID[[0, -1]], [1, 1], integrating=True)

    @classmethod
    def scintillator(cls, *layers: tuple[MaterialLike, float]) -> Detector:
        """Layers of (material, thickness in mm), front first, each a channel. Fluorescence escape is left out."""
        if not layers:
            raise InputError("Give at least one layer, such as ('cesium iodide', 0.6).")
        materials = [as_material(material) for material, _ in layers]
        energies = np.unique(np.concatenate([material.energies for material in materials]))
        low, high = max(m.energies[0] for m in materials), min(m.energies[-1] for m in materials)
        energies = energies[(energies >= low) & (energies <= high)]
        passed = [material.transmission(energies, mm) for material, (_, mm) in zip(materials, layers, strict=True)]
        reaching = np.cumprod([np.ones(energies.size), *passed], axis=0)
        return cls(energies, reaching[:-1] - reaching[1:], integrating=True)

    @classmethod
    def photon_counting(cls, thresholds: Sequence[float], *, resolution: float = 0.0) -> Detector:
        """One channel from each threshold (keV) to the next, the last one open.

        `resolution` is a Gaussian's FWHM in keV.
        """
        from scipy.special import ndtr

        levels = frozen_array("thresholds", thresholds, 1)
        if (np.diff(levels) <= 0).any():
            raise InputError("thresholds must be strictly ascending.")
        sigma = number("resolution", resolution, least=0) / FWHM_PER_SIGMA
        energies = np.unique(np.concatenate([np.arange(0, 800, 0.05), levels, levels - 1e-6]))
        distance = energies - levels[:, None]
        above = ndtr(distance / sigma) if sigma else (distance >= -1e-9).astype(float)
        return cls(energies, above - np.vstack([above[1:], np.zeros(energies.size)]))

    def _recorded(self, source: Spectrum) -> list[NDArray[np.float64]]:
        used = source.energies[np.atleast_2d(source.weights).max(axis=0) > NEGLIGIBLE_WEIGHT]
        if used[0] < self.energies[0] or used[-1] > self.energies[-1]:
            raise InputError(
                f"The detector's response covers {self.energies[0]:g} to {self.energies[-1]:g} keV, but the spectrum "
                f"runs from {used[0]:g} to {used[-1]:g} keV. Extend the response, with zeros if need be."
            )
        return [source.weights * np.interp(source.energies, self.energies, row) for row in self.response]

    def spectra(self, source: Spectrum) -> tuple[Spectrum, ...]:
        """The detected spectrum of each channel, given the photon fluence of the source."""
        gain = source.energies if self.integrating else 1.0
        recorded = self._recorded(source)
        for channel, weights in enumerate(recorded):
            if not weights.any():
                raise InputError(
                    f"Channel {channel} of the detector records nothing of this source. Lower its threshold."
                )
        return tuple(Spectrum(source.energies, weights * gain) for weights in recorded)

    def efficiency(self, source: Spectrum) -> NDArray[np.float64]:
        """The share of the source's photons that each channel records in air."""
        return np.array([weights.sum(axis=-1) for weights in self._recorded(source)])
