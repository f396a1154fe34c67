"""What people read off basis images. `images` is (materials, ...) in g/cm3, on the host or a device."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from numpy.typing import NDArray

from nkm_gpu.errors import InputError, number, one_of
from nkm_gpu.physics.compositions import atom
from nkm_gpu.physics.material import Material

# Mayneord's exponent for the effective atomic number.
EXPONENT = 2.94
# Below this electron density, relative to water's, an atomic number would be a ratio of noise.
EMPTY = 0.1


def combined(images: NDArray[Any], factors: Iterable[float]) -> NDArray[Any]:
    return functools.reduce(operator.add, (float(factor) * images[index] for index, factor in enumerate(factors)))


def monochromatic(
    images: NDArray[Any], materials: Sequence[Material], energy: float, unit: str, without: int | None = None
) -> NDArray[Any]:
    """The VMI at `energy` keV in "1/cm" or "HU", optionally leaving out one material."""
    energy = number("energy", energy, above=0)
    linear = combined(images, [0 if index == without else m.at(energy) for index, m in enumerate(materials)])
    if one_of("unit", unit, ("1/cm", "HU")) == "1/cm":
        return linear
    return linear * (1000 / float(Material.named("water").at(energy))) - 1000


def _electrons(material: Material, power: float) -> float:
    """Moles of electrons in a gram, each weighted by its atom's number to `power`."""
    if not material.composition:
        raise InputError(f"The composition of {material.name} is not known. Make it with Material(..., composition=).")
    return sum(share * atom(element)[0] ** (1 + power) / atom(element)[1] for element, share in material.composition)


def electron_moments(materials: Sequence[Material]) -> list[list[float]]:
    """For each material, over water's electrons: its electrons, and those weighted for the effective atomic number."""
    water = _electrons(Material.named("water"), 0)
    return [[_electrons(material, power) / water for material in materials] for power in (0, EXPONENT)]


def electron_density(images: NDArray[Any], materials: Sequence[Material]) -> NDArray[Any]:
    """Relative to water."""
    return combined(images, electron_moments(materials)[0])


def effective_atomic_number(images: NDArray[Any], materials: Sequence[Material]) -> NDArray[Any]:
    """0 where there is next to no matter, or where noise leaves no positive value."""
    density, moment = (combined(images, factors) for factors in electron_moments(materials))
    defined = (density > EMPTY) & (moment > 0)
    return (abs(moment) / (abs(density) + ~defined)) ** (1 / EXPONENT) * defined


def has_attenuation(materials: Sequence[Material], energy: float) -> bool:
    """A material from a table has it only within the table's range."""
    try:
        return all(material.at(energy) >= 0 for material in materials)
    except InputError:
        return False
