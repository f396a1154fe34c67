"""What is done to the minimum afterwards: agents get their amounts back, and overshoots are corrected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.physics.model import SpectralModel, background_first, whitening
from nkm_gpu.projection.views import SQUARED_CHORDS
from nkm_gpu.solvers.misfit import Misfit
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.priors.overshoots import correct_overshoots
from nkm_gpu.solvers.refit import mix, refit
from nkm_gpu.values import Floats


@dataclass(frozen=True)
class Postprocessing:
    """`information` is the misfit's curvature for a typical pixel, and `ray_spacing` is in cm."""

    misfit: Misfit
    model: SpectralModel
    information: Floats
    constraints: Constraints
    ray_spacing: float

    def __call__(self, image: Array, summed_duals: Array, to_descent: Floats) -> Array:
        """In place. `to_descent` maps the summed duals, which are overwritten, to the misfit's steepest descent."""
        space, model, misfit = self.misfit.space, self.model, self.misfit
        correct_overshoots(space, image, model.usual_jacobian.mean(axis=0), model.background)
        if space.materials > 1 and misfit.has_curvature:
            whiten = background_first(whitening(self.information)[0], model.background)
            unwhiten = np.linalg.inv(whiten)
            # Back-projection sums lengths. Times a pixel's mean chord they are squared lengths, and a typical pixel's are 1.
            chord = SQUARED_CHORDS * space.grid.pixel_size
            curvature = space.backend.zeros((space.materials, *image.shape), space.real)
            misfit.add_curvature(image, unwhiten * np.sqrt(chord), curvature)
            mix(space, SQUARED_CHORDS * unwhiten.swapaxes(1, 2) @ to_descent, summed_duals, summed_duals)
            density = model.materials[model.background].density or 0.0
            refit(space, image, summed_duals, curvature, whiten, model.background, density, self.ray_spacing)
        self.constraints.clip(space, image)
        return image
