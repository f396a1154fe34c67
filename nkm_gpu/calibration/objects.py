"""What is known of the scanned object: a phantom of named materials, or any object with marked regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.calibration.imaging import Imager
from nkm_gpu.calibration.segmentation import (
    EDGE_WIDTH,
    FEWEST_PIXELS,
    Neighbourhood,
    assigned,
    flattened,
    fractions,
    grown,
    uniform_regions,
)
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.material import Material, as_material
from nkm_gpu.values import Floats

# What makes unmarked matter denser than the marked is taken to be this.
DENSE_MATTER = "bone"
# A pixel within this share of a marked material's attenuation is taken to be of that material.
LIKE_MARKED = 0.04
# A marked region that attenuates less than this share of the object's typical value is in air.
IN_AIR = 0.1
# At least this share of the object must be as dense as the lightest marked material.
LEAST_LIKE_MARKS = 0.25
# With less than this share of it unmarked, an object is known throughout.
LARGEST_UNKNOWN = 0.002


class ObjectEstimate(NamedTuple):
    """The object as it is thought to be. All are images, (..., z, y, x)."""

    densities: Floats
    """One for each material, in g/cm3."""
    surfaces: Floats
    """For each known material, a layer one pixel thick round it."""
    unknown: Floats
    """The attenuation by which unknown matter differs from the known, in 1/cm."""


class ScannedObject(Protocol):
    source: str
    materials: tuple[Material, ...]
    known: tuple[Material, ...]

    def first_images(self, imagers: Sequence[Imager], sinograms: Sequence[Floats], attenuation: Floats) -> Floats:
        """Each channel's image in 1/cm, before the spectra are known. `attenuation` is (materials, channels)."""

    def estimate(self, images: Floats, attenuation: Floats) -> ObjectEstimate: ...


def _densities_of(materials: Sequence[Material]) -> Floats:
    for material in materials:
        if material.density is None:
            raise InputError(
                f"The density of {material.name} is not known. Make it with Material.mixture(..., density=)."
            )
    return np.array([material.density for material in materials])


def _levels(densities: Floats, attenuation: Floats) -> Floats:
    """(air and each material, channels) in 1/cm."""
    return np.vstack([np.zeros(attenuation.shape[1]), densities[:, None] * attenuation[: densities.size]])


def _surfaces(shares: Floats, near: Neighbourhood) -> Floats:
    return np.hypot(*np.gradient(near.smoothed(shares, 1.0), axis=(-2, -1)))


def _of_parts(
    images: Floats, cores: Sequence[NDArray[np.bool_]], densities: Floats, near: Neighbourhood
) -> ObjectEstimate:
    """An object that is known throughout. The first core is the air's."""
    levels = np.array([np.zeros(len(images)), *(np.median(images[:, core], axis=1) for core in cores[1:])])
    shares = fractions(images, levels, grown(images, levels, cores, near), near)[1:]
    return ObjectEstimate(shares * densities[:, None, None, None], _surfaces(shares, near), np.zeros(images.shape[1:]))


class Phantom:
    source = "phantom"

    def __init__(self, materials: tuple[Material, ...], grid: Grid) -> None:
        self.materials = self.known = materials
        self._densities, self._near = _densities_of(materials), Neighbourhood(grid)
        self._cores: list[NDArray[np.bool_]] = []

    def first_images(self, imagers: Sequence[Imager], sinograms: Sequence[Floats], attenuation: Floats) -> Floats:
        """Each material in turn is tried as the most common one."""
        relative = np.array(
            [flattened(imager, sinogram, self._near) for imager, sinogram in zip(imagers, sinograms, strict=True)]
        )
        (regions, values), levels = uniform_regions(relative, self._near), _levels(self._densities, attenuation)
        sizes = np.bincount(regions.ravel())[1:]
        host = min(levels[1:], key=lambda host: assigned(values * host, sizes, levels)[1])
        return relative * host[:, None, None, None]

    def estimate(self, images: Floats, attenuation: Floats) -> ObjectEstimate:
        regions, values = uniform_regions(images, self._near)
        levels = _levels(self._densities, attenuation)
        labels = np.append(-1, assigned(values, np.bincount(regions.ravel())[1:], levels)[0])[regions]
        cores = [labels == label for label in range(len(levels))]
        if self._cores and min(map(np.count_nonzero, cores)) < FEWEST_PIXELS:
            # An early fit can leave the images worse than they were, and the parts have not moved.
            cores = self._cores
        self._cores = cores
        for material, core in zip(self.materials, cores[1:], strict=True):
            if core.sum() < FEWEST_PIXELS:
                raise InputError(
                    f"The phantom cannot pin the fit: beside the others, no part looks like {material.name}. Name just "
                    f"the materials that it is made of, each at least {2 * EDGE_WIDTH + 3} pixels thick, or mark them."
                )
        return _of_parts(images, cores, self._densities, self._near)


class MarkedObject:
    """Each mark is grown to all that looks like it. The rest follows the data, and rays through it count for less."""

    source = "regions"

    def __init__(self, marks: Sequence[tuple[Material, NDArray[np.bool_], str]], grid: Grid) -> None:
        """A mark is a material, its pixels, and how to name it."""
        self.known = tuple(dict.fromkeys(material for material, _, _ in marks))
        self.materials = (*self.known, as_material(DENSE_MATTER))
        self._marks, self._densities, self._near = marks, _densities_of(self.known), Neighbourhood(grid)
        self._parts: list[NDArray[np.bool_]] | None = None
        self._marked = [
            np.any([mask for other, mask, _ in marks if other == material], axis=0) for material in self.known
        ]

    def first_images(self, imagers: Sequence[Imager], sinograms: Sequence[Floats], attenuation: Floats) -> Floats:
        plain = imagers[0].image(sinograms[0])
        smooth = self._near.smoothed(plain, 1.5)
        typical = np.average(smooth, weights=np.maximum(smooth, 1e-30))
        for _, mask, name in self._marks:
            if np.median(smooth[mask]) < IN_AIR * typical:
                raise InputError(
                    f"The region {name} is in air. Mark it inside the object: x and y are in cm from the axis, with y "
                    f"up."
                )
        # The lightest marked material is most likely to be the bulk of the object.
        levels = _levels(self._densities, attenuation)[1:]
        host = int(levels.mean(axis=1).argmin())
        relative = [
            flattened(imager, sinogram, self._near, self._marked[host])
            for imager, sinogram in zip(imagers, sinograms, strict=True)
        ]
        matter = self._near.smoothed(np.mean(relative, axis=0), 1.5)[smooth > 0.5 * typical]
        if np.mean(matter > 1 - LIKE_MARKED) < LEAST_LIKE_MARKS:
            raise InputError(
                "Most of the object is lighter than anything that is marked. Mark the background that the inserts lie "
                "in too, such as the water round them."
            )
        return np.array(relative) * levels[host][:, None, None, None]

    def estimate(self, images: Floats, attenuation: Floats) -> ObjectEstimate:
        near, known = self._near, len(self.known)
        levels, smooth = _levels(self._densities, attenuation), near.smoothed(images, 2.0)
        air = near.interior(smooth.mean(axis=0) < IN_AIR * levels[1:].mean(axis=1).min(), 1)
        if self._parts is None:
            self._parts = self._marked_parts(images, air)
        if self._parts:
            whole = _of_parts(images, self._parts, self._densities, near)
            return whole._replace(densities=np.concatenate([whole.densities, np.zeros((1, *air.shape))]))
        cores, densities = [air], np.zeros((len(self.materials), *air.shape))
        for index, marked in enumerate(self._marked):
            distances = np.sqrt(((smooth / smooth[:, marked].mean(axis=1)[:, None, None, None] - 1) ** 2).mean(axis=0))
            noise = np.sqrt(np.mean(distances[marked] ** 2))
            grown = near.interior(distances < max(LIKE_MARKED, 3 * noise), 1) & ~np.any(cores, axis=0)
            cores.append(grown | marked)
            # Only the marked pixels are known to have the density itself.
            relative = smooth[:, cores[-1]].mean() / smooth[:, marked].mean()
            densities[index] = cores[-1] * self._densities[index] * relative
        free = ~np.any(cores, axis=0)
        # Free pixels are the bulk material, downsampled or with as much bone as their excess needs.
        lightest = int(levels[1:].mean(axis=1).argmin())
        mean, bulk, bone = images.mean(axis=0), levels[1 + lightest].mean(), attenuation[known].mean()
        denser = free & (near.smoothed(mean, 0.7) > 1.15 * bulk)
        densities[lightest] += free * self._densities[lightest] * np.where(denser, 1, mean / bulk)
        densities[known] = denser * (mean - bulk) / bone
        unknown = free * np.minimum(np.abs(smooth.mean(axis=0) - bulk), np.abs(smooth.mean(axis=0)))
        surfaces = _surfaces(
            np.array([~air, *cores[1:]], float)[[0 if index == lightest else index + 1 for index in range(known)]], near
        )
        return ObjectEstimate(densities, surfaces, unknown)

    def _marked_parts(self, images: Floats, air: NDArray[np.bool_]) -> list[NDArray[np.bool_]]:
        """The cores of air and of each material, if the object is a phantom whose every part is marked."""
        regions, cores = uniform_regions(images, self._near)[0], [air]
        for marked in self._marked:
            inside = np.bincount(regions[marked], minlength=regions.max() + 1)
            cores.append(
                ((inside > 0.1 * marked.sum() / len(self._marks)) & (np.arange(inside.size) > 0))[regions] & ~air
            )
        nearest, second = np.sort([self._near.distance_to(core) for core in cores], axis=0)[:2]
        is_known = (nearest <= EDGE_WIDTH) | (second <= 4 * EDGE_WIDTH)
        is_whole = np.sum(cores, axis=0).max() == 1 and all(core.any() for core in cores)
        return cores if is_whole and np.mean(~is_known[~air]) < LARGEST_UNKNOWN else []
