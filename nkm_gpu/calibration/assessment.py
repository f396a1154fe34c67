"""How well a fit is constrained by its rays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.calibration.fit import Fit
from nkm_gpu.data.calibration_record import ChannelFit
from nkm_gpu.errors import InputError, check_flag, real_array
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.material import as_materials
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum

# The relative uncertainty of a reading past which a calibration is doubtful, and past which it is of no use.
# Marked regions serve the scanned object and its like, while a phantom must serve any.
DOUBTFUL, USELESS = 0.01, {"phantom": 0.025, "steps": 0.025, "regions": 0.08}
# An object that attenuates less than this hardly hardens the beam.
THINNEST = 0.15
# A fit is not believed past this misfit, over the deepest reading, or this many of its prior's standard deviations.
LARGEST_MISFIT, LARGEST_DEPARTURE = 0.05, 12.0
BETTER_PHANTOM = "Use two materials as unlike as water and aluminium, as thick as your objects, and off the axis."


def require_thick_enough(deepest_reading: float) -> None:
    if deepest_reading < THINNEST:
        raise InputError(
            f"This object cannot pin the spectra: it reads at most {deepest_reading:.2f}, so it hardly hardens the "
            f"beam. {BETTER_PHANTOM}"
        )


def uncertainty(fit: Fit, channel: int, deepest_reading: float) -> float:
    """The relative standard deviation of readings through water and some bone, in the columns that the object met."""
    model, materials = fit.models[channel], as_materials(["water", "bone"])
    parameters, columns = fit.parameters(channel), len(model.rays.readings)
    spectrum = model.family.spectrum(parameters[model.spectral])
    water = SpectralModel.of([spectrum], materials[:1]).typical_paths(np.array([0.3, 0.6]) * deepest_reading)
    paths = np.broadcast_to(water * [1, 0.15], (columns, 2, 2))
    probe = replace(model.rays.some(np.zeros(2, int)), materials=materials, paths=paths)
    probe = replace(probe, scatter_fields=0 * probe.scatter_fields, path_errors=0 * probe.path_errors)
    probe = replace(probe, rates=0 * probe.rates)
    probed = model.with_rays(probe)
    relative = fit.deviations(channel, probed.jacobian(parameters)) / (
        probed.predicted(parameters) - parameters[model.readout][0]
    )
    met = (model.rays.readings - parameters[model.readout][0]).max(axis=1) > 0.5 * deepest_reading
    return float(np.sqrt(np.mean(relative[met | ~met.any()] ** 2)))


def judge(fits: Sequence[ChannelFit], source: str) -> list[str]:
    """Raises if the spectra are not constrained, and returns warnings if they are only poorly."""
    worst = max(fit.uncertainty for fit in fits)
    if worst > USELESS[source]:
        raise InputError(
            f"This object cannot pin the spectra: readings stay uncertain by {worst:.1%}. {BETTER_PHANTOM}"
        )
    if worst > DOUBTFUL:
        return [
            f"The spectra are poorly constrained: readings through water and bone are uncertain by {worst:.1%}, "
            f"and any scatter that was found may be far off. {BETTER_PHANTOM}"
        ]
    return []


def require_plausible(fit: Fit, channel: int, relative_misfit: float) -> None:
    """Wrong units or materials leave a misfit, or force the spectrum far from any that the nominal one allows."""
    model = fit.models[channel]
    spreads = np.array([math.hypot(parameter.shared, parameter.own) for parameter in model.fitted])
    departure = np.abs(fit.parameters(channel) / spreads).max()
    if relative_misfit > LARGEST_MISFIT or departure > LARGEST_DEPARTURE:
        raise InputError(
            f"The fit does not explain channel {channel} with any likely spectrum. Check the materials and their "
            f"densities, the units of length, and the nominal spectra and their order."
        )


class Counter(NamedTuple):
    """A model of pile-up to fit, and whether it is wanted for sure or only if rays that were left out show it."""

    unfitted: PileUp
    is_stated: bool


def counter_model(
    spectra: Sequence[Spectrum],
    detectors: Sequence[Detector | None],
    photons: Sequence[Any],
    matched: bool,
    wanted: object,
) -> Counter | None:
    """`wanted` is the user's pile_up. The bins' `photons` may be None."""
    given, first = [real_array("photons", each) for each in photons if each is not None], detectors[0]
    if not all(each.size and 0 < np.nanmean(each) < 1e30 for each in given):
        raise InputError("photons must be the bins' counts in air, above zero.")
    integrates = any(each and each.integrating for each in detectors)
    if wanted is not None and check_flag("pile_up", wanted) and (integrates or not matched):
        raise InputError("pile_up needs the bins of one counter, which share their rays. Leave it out.")
    if not (matched and len(spectra) > 1 and not integrates if wanted is None else wanted):
        return None
    # A counter's scans at several voltages are more channels than it has bins.
    are_bins = first is not None and len(spectra) <= len(first.response) and all(each == first for each in detectors)
    shares = [np.nanmean(each) for each in given] if len(given) == len(spectra) else [1.0] * len(spectra)
    unfitted = PileUp.unfitted(spectra, np.array(shares, float), first.thresholds if first and are_bins else None)
    return Counter(unfitted, bool(wanted) or are_bins)
