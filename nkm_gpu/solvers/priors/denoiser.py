"""Any denoiser in place of a penalty's proximal step (plug and play)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, accept, all_finite
from nkm_gpu.errors import InputError
from nkm_gpu.physics.model import background_first
from nkm_gpu.physics.quantities import combined
from nkm_gpu.solvers.priors.protocol import Prior, PriorContext

# Takes whitened images (materials, [z,] y, x) and a noise level, and returns images like them.
Denoiser = Callable[[Any, float], Any]


def denoiser_prior(denoise: Denoiser) -> type[Prior]:
    class PlugAndPlay:
        emphasis: ClassVar[float] = 2.0
        # A denoiser is slow, and goes all the way in one call.
        most_subsets: ClassVar[int] = 8

        def __init__(self, context: PriorContext) -> None:
            self.state: dict[str, Array] = {}
            self._context, self._whiten = context, background_first(context.whiten, context.background)

        def proximal_step(self, step: NDArray[np.float64]) -> None:
            context, space = self._context, self._context.space
            images = space.unpack(context.center)
            for index in range(space.count):
                whitened = _mixed(self._whiten[index], images[:, index])
                denoised = accept("What the prior returned", denoise(whitened, math.sqrt(step[index] * context.scale)))
                if denoised.shape != whitened.shape or not all_finite(denoised):
                    raise InputError(
                        f"The prior must return finite images of shape {whitened.shape}, like those given."
                    )
                images[:, index] = _mixed(
                    np.linalg.inv(self._whiten[index]), space.backend.upload(denoised, space.real)
                )
            context.image[...] = space.pack(images)
            context.constrain()

    return PlugAndPlay


def _mixed(matrix: NDArray[np.floating], images: Array) -> Array:
    mixed = images.copy()
    for index, row in enumerate(matrix):
        mixed[index] = combined(images, row)
    return mixed
