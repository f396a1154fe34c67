"""What the data may hold no proof of: how far the maps would move for small errors in the spectra."""

from __future__ import annotations

import numpy as np

from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.model_errors import CAUSES, ModelErrors
from nkm_gpu.physics.quantities import has_attenuation

VMI_ENERGY = 70

# For each cause, each map's name with its unit, and its shift.
Sensitivity = dict[str, dict[str, float]]


def sensitivity(model: SpectralModel, deepest_reading: float) -> Sensitivity:
    """The mean shifts in a cylinder of the background material that attenuates as much as the object."""
    thickest = float(
        np.mean(
            [model.background_paths(index, np.array(max(deepest_reading, 0.01))) for index in range(model.channels)]
        )
    )
    shifts = ModelErrors.of(model, thickest).in_a_cylinder(model.materials[model.background].density or 1.0)
    found = {}
    for cause, shift in zip(CAUSES, shifts, strict=True):
        found[cause] = {
            f"{each.name} (mg/ml)": 1000 * float(by) for each, by in zip(model.materials, shift, strict=True)
        }
        if has_attenuation(model.materials, VMI_ENERGY):
            change = shift @ [material.at(VMI_ENERGY) for material in model.materials]
            found[cause][f"{VMI_ENERGY} keV (HU)"] = float(1000 * change / Material.named("water").at(VMI_ENERGY))
    return found


def statement(shifts: Sensitivity) -> str:
    sentences = [
        f"{cause[0].upper()}{cause[1:]} would move "
        + ", ".join(f"{name} by {by:+.{2 if abs(by) < 10 else 0}f}" for name, by in maps.items())
        + "."
        for cause, maps in shifts.items()
    ]
    return " ".join(["The spectra are not calibrated, and the data may hold no sign of an error in them.", *sentences])
