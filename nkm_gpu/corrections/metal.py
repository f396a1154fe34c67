"""Rays through metal. Two basis materials and square pixels fit them worst, and they are the most attenuated.

They are kept, since they alone show the metal, but are given less weight the more of it they cross.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.quantities import combined
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet

# Metal attenuates this many times more than compact bone, and than the rest of the object.
OVER_BONE, OVER_OBJECT, BONE_DENSITY = 1.6, 3.0, 1.92
# Streaks beside the metal stay under this share of its peak.
OF_PEAK = 0.3
# The error of a reading, as a share of what the metal alone attenuates.
METAL_ERROR = 0.1
# A ray is in the metal's trace if the metal attenuates it by more than this.
FAINTEST_TRACE = 0.02


def find_metal(model: SpectralModel, space: FootprintSpace, image: Array) -> Array | None:
    """The attenuation in 1/cm of the metal in a packed image, (1, count, *grid.shape) on the host, if there is any.

    Each plane is judged alone, so that slabs agree with the whole.
    """
    shares, bone = model.usual_shares.mean(axis=0), Material.named("bone")
    least = OVER_BONE * BONE_DENSITY * float(bone.at(model.energies) @ shares)
    attenuation = combined(space.as_images(image), model.attenuation @ shares)
    if float(attenuation.max()) < least:
        return None
    attenuation = to_host(attenuation).reshape(len(attenuation), -1)
    metal = np.zeros_like(attenuation)
    for values, found in zip(attenuation, metal, strict=True):
        sample = values[:: max(1, values.size // 50_000)]
        matter = sample[sample > 0.08 * least]
        threshold = max(least, OF_PEAK * values.max(), OVER_OBJECT * np.median(matter) if matter.size else 0)
        found[...] = values * (values > threshold)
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
