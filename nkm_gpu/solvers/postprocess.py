"""What is done to the minimum afterwards: agents get their amounts back, and overshoots are corrected."""

from __future__ import annotations

from dataclasses import dataclass

from nkm_gpu.backends.arrays import Array
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.solvers.misfit import Misfit
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.priors.overshoots import correct_overshoots
from nkm_gpu.solvers.refit import Refit
from nkm_gpu.values import Floats


@dataclass(frozen=True)
class Postprocessing:
    """`information` is the misfit's curvature for a typical pixel, and `ray_spacing` is in cm, or None for no refit."""

    misfit: Misfit
    model: SpectralModel
    information: Floats
    constraints: Constraints
    ray_spacing: float | None

    def __call__(self, image: Array, summed_duals: Array, to_descent: Floats) -> Array:
        """In place. `to_descent` maps the summed duals, which are overwritten, to the misfit's steepest descent."""
        space, model = self.misfit.space, self.model
        correct_overshoots(space, image, model.usual_jacobian.mean(axis=0), model.background)
        if space.materials > 1 and self.misfit.can_probe and self.ray_spacing is not None:
            refit = Refit(self.misfit, model, self.information, self.ray_spacing)
            refit(image, summed_duals, to_descent)
        self.constraints.clip(space, image)
        return image
