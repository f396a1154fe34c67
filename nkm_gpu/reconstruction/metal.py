"""Rays through metal. Two basis materials and square pixels fit them worst, and they are the most attenuated.

They are kept, since they alone show the metal, but are given less weight the more of it they cross.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.quantities import combined
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.values import Floats

# Metal attenuates this many times more than compact bone, and than the rest of the object.
OVER_BONE, OVER_OBJECT, BONE_DENSITY = 1.6, 3.0, 1.92
# Streaks beside the metal stay under this share of its peak.
OF_PEAK = 0.3
# The background material's density in a solution, over its own. Titanium has over 2 with iodine in the basis, and is
# negative with bone; steel is further out.
SOLUTION = 0.4, 1.6
# In pixels: three times the start's blur.
SPREAD = 4
# A ray is in the metal's trace if the metal attenuates it by more than this.
FAINTEST_TRACE = 0.02


def least_metal(model: SpectralModel) -> float:
    """In 1/cm, on a usual ray."""
    return OVER_BONE * BONE_DENSITY * float(Material.named("bone").at(model.energies) @ model.usual_shares.mean(axis=0))


def _without_solutions(dense: NDArray[np.bool_], background: Floats) -> NDArray[np.bool_]:
    """Of a plane. A dense region that still holds the background material is a solution of an agent in the basis."""
    from scipy.ndimage import binary_dilation, find_objects, label

    regions, count = label(dense)
    shares = np.zeros(count + 1)
    for index, box in enumerate(find_objects(regions), 1):
        around = tuple(slice(max(0, side.start - SPREAD - 2), side.stop + SPREAD + 2) for side in box)
        region, values = regions[around] == index, background[around]
        # A start blurs the materials unequally, so only sums over all that it spread to are right.
        spread = binary_dilation(region, iterations=SPREAD)
        outside = np.median(values[~spread]) if not spread.all() else 0.0
        shares[index] = outside + (values[spread] - outside).sum() / region.sum()
    return dense & ((shares < SOLUTION[0]) | (shares > SOLUTION[1]))[regions]


def find_metal(model: SpectralModel, space: FootprintSpace, image: Array) -> Array | None:
    """The attenuation in 1/cm of the metal in a packed image, (1, count, *grid.shape) on the host, if there is any.

    Each plane is judged alone, so that slabs agree with the whole.
    """
    least, images = least_metal(model), space.as_images(image)
    attenuation = combined(images, model.usual_jacobian.mean(axis=0))
    if float(attenuation.max()) < least:
        return None
    attenuation, density = to_host(attenuation), model.materials[model.background].density
    metal = np.zeros_like(attenuation)
    for index in np.flatnonzero(attenuation.max(axis=(1, 2)) > least):
        values = attenuation[index]
        sample = values.ravel()[:: max(1, values.size // 50_000)]
        matter = sample[sample > 0.08 * least]
        dense = values > max(least, OF_PEAK * values.max(), OVER_OBJECT * np.median(matter) if matter.size else 0)
        if density and len(images) > 1:
            dense = _without_solutions(dense, to_host(images[model.background, index]) / density)
        metal[index] = values * dense
    return metal.reshape(1, space.count, *space.grid.shape) if metal.any() else None


def metal_paths(space: FootprintSpace, beams: Sequence[Beam], metal: Array) -> list[Array]:
    """What the metal alone attenuates each beam's rays by, as (views, rows or slices, columns)."""
    from scipy.ndimage import maximum_filter

    # Rays that graze it are the least like their model.
    widened = maximum_filter(metal, (1, 1, *[3] * len(space.grid.shape)))
    alone = FootprintSpace(space.backend, space.real, space.grid, 1, space.count)
    view_set = ViewSet(alone, beams)
    packed = view_set.project(alone.pack(widened))
    return [view_set.unpack(packed, index)[0] for index in range(len(beams))]
