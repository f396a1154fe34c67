"""Detector response: from the spectrum that arrives to the spectra that are recorded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.errors import InputError, check_flag, frozen_array, number
from nkm_gpu.physics.compositions import ENERGY_GRID
from nkm_gpu.physics.counting import counts_over, k_escapes
from nkm_gpu.physics.material import Material, MaterialLike, as_material
from nkm_gpu.physics.spectrum import NEGLIGIBLE_WEIGHT, Spectrum
from nkm_gpu.values import Value


def _layer(layer: object) -> tuple[Material, float]:
    if not isinstance(layer, list | tuple) or len(layer) != 2:
        raise InputError(
            f"A sensor is a pair of a material and its thickness in mm, such as ('CsI', 0.6), not {layer!r}."
        )
    return as_material(layer[0]), number("A sensor's thickness", layer[1], least=0)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Detector(Value):
    """A response matrix: the mean counts in each channel for a photon of each energy (keV).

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
        self._set(energies=energies, response=response, integrating=check_flag("integrating", integrating))

    @classmethod
    def energy_integrating(cls) -> Detector:
        """Absorbs every photon."""
        return cls(ENERGY_GRID[[0, -1]], [1, 1], integrating=True)

    @classmethod
    def scintillator(cls, *layers: tuple[MaterialLike, float]) -> Detector:
        """Layers of (material, thickness in mm), front first, each a channel. Fluorescence escape is left out."""
        if not layers:
            raise InputError("Give at least one layer, such as ('cesium iodide', 0.6).")
        materials = [_layer(layer)[0] for layer in layers]
        energies = np.unique(np.concatenate([material.energies for material in materials]))
        low, high = max(m.energies[0] for m in materials), min(m.energies[-1] for m in materials)
        energies = energies[(energies >= low) & (energies <= high)]
        passed = [material.transmission(energies, mm) for material, (_, mm) in zip(materials, layers, strict=True)]
        reaching = np.cumprod([np.ones(energies.size), *passed], axis=0)
        return cls(energies, reaching[:-1] - reaching[1:], integrating=True)

    @classmethod
    def photon_counting(
        cls,
        thresholds: Sequence[float],
        *,
        resolution: float = 0.0,
        sensor: tuple[MaterialLike, float] | None = None,
        charge_sharing: float = 0.0,
    ) -> Detector:
        """A counting detector, with a channel from each threshold to the next and the last one open.

        Parameters
        ----------
        thresholds
            In keV, ascending.
        resolution
            The FWHM of a Gaussian blur, in keV.
        sensor
            (material, thickness in mm), for its absorption and K-escape. Without it every photon is absorbed whole.
            Every interaction counts as an absorption, which suits CdTe, CZT and GaAs better than silicon.
        charge_sharing
            The share of photons whose charge two pixels split.

        Examples
        --------
        >>> detector = nkm.Detector.photon_counting([25, 60], resolution=6, sensor=("CdTe", 1.6), charge_sharing=0.2)
        >>> low, high = detector.spectra(nkm.Spectrum.tube(120))
        >>> low.mean_energy < 60 < high.mean_energy
        True
        """
        levels = frozen_array("thresholds", thresholds, 1)
        if (np.diff(levels) <= 0).any():
            raise InputError("thresholds must be strictly ascending.")
        if number("charge_sharing", charge_sharing, least=0) > 1:
            raise InputError(f"charge_sharing is a share of the photons, from 0 to 1, not {charge_sharing}.")
        energies = np.unique(np.concatenate([np.arange(0, 800, 0.05), levels, levels - 1e-6]))
        absorbed, escapes = np.ones(energies.size), []
        if sensor is not None:
            material, thickness = _layer(sensor)
            covered = np.clip(energies, material.energies[0], material.energies[-1])
            absorbed, escapes = 1 - material.transmission(covered, thickness), list(k_escapes(material, covered))
        over = absorbed * counts_over(
            levels, energies, number("resolution", resolution, least=0), charge_sharing, escapes
        )
        return cls(energies, np.maximum(over - np.vstack([over[1:], np.zeros(energies.size)]), 0))

    def _recorded(self, source: Spectrum) -> list[NDArray[np.float64]]:
        if not isinstance(source, Spectrum):
            raise InputError(f"The source must be one Spectrum, not {type(source).__name__}.")
        used = source.energies[np.atleast_2d(source.weights).max(axis=0) > NEGLIGIBLE_WEIGHT]
        if used[0] < self.energies[0] or used[-1] > self.energies[-1]:
            raise InputError(
                f"The detector's response covers {self.energies[0]:g} to {self.energies[-1]:g} keV, but the spectrum "
                f"runs from {used[0]:g} to {used[-1]:g} keV. Extend the response, with zeros if need be."
            )
        return [source.weights * np.interp(source.energies, self.energies, row) for row in self.response]

    def spectra(self, source: Spectrum) -> tuple[Spectrum, ...]:
        """The detected spectrum of each channel, given the photon fluence of the source."""
        recorded = self._recorded(source)
        gain = source.energies if self.integrating else 1.0
        for channel, weights in enumerate(recorded):
            if not weights.any():
                raise InputError(
                    f"Channel {channel} of the detector records nothing of this source. Lower its threshold."
                )
        return tuple(Spectrum(source.energies, weights * gain) for weights in recorded)

    def efficiency(self, source: Spectrum) -> NDArray[np.float64]:
        """The share of the source's photons that each channel records in air."""
        return np.array([weights.sum(axis=-1) for weights in self._recorded(source)])
