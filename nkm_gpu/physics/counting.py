"""What a photon-counting sensor makes of each photon: blur, K-escape and charge sharing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nkm_gpu.physics import compositions
from nkm_gpu.physics.material import Material
from nkm_gpu.values import Floats

FWHM_PER_SIGMA = 2.3548200450309493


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
