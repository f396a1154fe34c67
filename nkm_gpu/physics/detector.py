"""Detector response: from the spectrum that arrives to those recorded, with a counter's blur, K-escape and sharing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.errors import InputError, check_flag, frozen_array, number
from nkm_gpu.physics import compositions
from nkm_gpu.physics.compositions import ENERGY_GRID
from nkm_gpu.physics.material import Material, MaterialLike, as_material
from nkm_gpu.physics.spectrum import NEGLIGIBLE_WEIGHT, Spectrum
from nkm_gpu.values import Floats, Value

KINDS = "photon-counting", "energy-integrating"
FWHM_PER_SIGMA = 2.3548200450309493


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
    photon by its energy; any other counts it. A counter's `thresholds`, in keV, are where its channels begin.
    """

    energies: NDArray[np.float64]
    response: NDArray[np.float64]
    integrating: bool
    thresholds: NDArray[np.float64] | None = None

    def __init__(
        self,
        energies: ArrayLike,
        response: ArrayLike,
        *,
        integrating: bool = False,
        thresholds: ArrayLike | None = None,
    ) -> None:
        energies = frozen_array("A detector's energies", energies, 1)
        response = np.atleast_2d(frozen_array("A detector's response", response, 1, 2))
        if response.shape[1] != energies.size:
            raise InputError(f"A detector's response must be (channels, {energies.size}), not {response.shape}.")
        if (np.diff(energies) < 0).any() or (response < 0).any():
            raise InputError("A detector's energies must ascend, and its response must not be negative.")
        levels = None if thresholds is None else frozen_array("thresholds", thresholds, 1)
        if levels is not None and (integrating or levels.size != len(response) or (np.diff(levels) <= 0).any()):
            raise InputError("thresholds are for a counter: one for each of its channels, strictly ascending.")
        self._set(
            energies=energies, response=response, integrating=check_flag("integrating", integrating), thresholds=levels
        )

    def __repr__(self) -> str:
        levels = "" if self.thresholds is None else f", thresholds {', '.join(f'{at:g}' for at in self.thresholds)} keV"
        return f"Detector({self.kind}{levels})"

    @property
    def kind(self) -> str:
        """Either "energy-integrating" or "photon-counting"."""
        return KINDS[self.integrating]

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
        return cls(energies, np.maximum(over - np.vstack([over[1:], np.zeros(energies.size)]), 0), thresholds=levels)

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
        return tuple(Spectrum(source.energies, weights * gain)._recorded_by(self) for weights in recorded)

    def efficiency(self, source: Spectrum) -> NDArray[np.float64]:
        """The share of the source's photons that each channel records in air."""
        return np.array([weights.sum(axis=-1) for weights in self._recorded(source)])


def _over_threshold(deposit: Floats, thresholds: Floats, sigma: float) -> Floats:
    """(thresholds, energies): the chance that a pulse of this mean height passes each threshold."""
    from scipy.special import ndtr

    margin = deposit - thresholds[:, None]
    return ndtr(margin / sigma) if sigma else (margin >= -1e-9).astype(float)


def _shared_over_threshold(deposit: Floats, thresholds: Floats, sigma: float) -> Floats:
    """The counts from a charge that two pixels split at a uniformly random ratio.

    Each pixel's pulse is uniform from 0 to the deposit, so this is twice the mean of `_over_threshold` over that range.
    """
    from scipy.special import ndtr

    def integral(margin: Floats) -> Floats:
        if not sigma:
            return np.maximum(margin, 0)
        return margin * ndtr(margin / sigma) + sigma * np.exp(-((margin / sigma) ** 2) / 2) / math.sqrt(2 * math.pi)

    return 2 * (integral(deposit - thresholds[:, None]) - integral(-thresholds[:, None])) / np.maximum(deposit, 1e-9)


def k_escapes(sensor: Material, energies: Floats) -> Iterator[tuple[float, Floats]]:
    """Each K line's energy, and the chance that an absorbed photon loses it through the sensor's front face.

    The sensor is taken as thick beside the line's range. For attenuation m of the photon and k of the line, the share
    of lines that get out is then (1 - k/m ln(1 + m/k)) / 2.
    """
    attenuation = sensor.at(energies)
    for element, share in sensor.composition:
        shell = compositions.k_shell(element)
        if shell is None or shell.line < sensor.energies[0]:
            continue
        in_element = share * Material.named(element).at(energies) / attenuation
        ratio = attenuation / sensor.at(shell.line)
        yield shell.line, (energies > shell.edge) * in_element * shell.chance * (1 - np.log1p(ratio) / ratio) / 2


def counts_over(
    thresholds: Floats,
    energies: Floats,
    resolution: float,
    charge_sharing: float,
    escapes: Sequence[tuple[float, Floats]],
) -> Floats:
    """(thresholds, energies): the mean counts over each threshold for an absorbed photon."""
    sigma = resolution / FWHM_PER_SIGMA
    whole_energy = (0.0, np.ones(energies.size) - sum(chance for _, chance in escapes))
    counts = np.zeros((thresholds.size, energies.size))
    for lost, chance in [whole_energy, *escapes]:
        deposit = np.maximum(energies - lost, 0)
        alone, shared = _over_threshold(deposit, thresholds, sigma), _shared_over_threshold(deposit, thresholds, sigma)
        counts += chance * ((1 - charge_sharing) * alone + charge_sharing * shared)
    return counts
