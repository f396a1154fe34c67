"""The default prior: nearly a total variation, joint over materials and axes, of the whitened images."""

from __future__ import annotations

import numpy as np

from nkm_gpu.backends.kernels.prior import HuberDual, HuberPrimal
from nkm_gpu.solvers.priors.protocol import PriorContext

# In whitened units, where one pixel alone is known to a standard deviation of one.
STRENGTH, KNEE = 0.7, 0.05


class JointHuber:
    """The penalty is STRENGTH * scale * the sum over pixels of huber_KNEE(|W grad f|).

    Each call takes one step on the proximal problem's dual, the flux, which is kept for the next call.
    """

    def __init__(self, context: PriorContext) -> None:
        space, grid = context.space, context.space.grid
        axes, depth_weight = len(grid.shape), grid.pixel_size / grid.slice_thickness
        flux = space.zeros(axes * space.materials)
        self.state = {"flux": flux}
        self._constrain = context.constrain
        primal = HuberPrimal(
            layout=space.layout,
            axes=axes,
            step=context.step,
            depth_weight=depth_weight,
            frames=space.per_slice(np.linalg.inv(context.whiten)),
            flux=flux,
            center=context.center,
            image=context.image,
        )
        dual = HuberDual(
            layout=space.layout,
            axes=axes,
            step=context.step,
            depth_weight=depth_weight,
            knee=KNEE,
            whiten=space.per_slice(context.whiten),
            strength=space.per_slice(STRENGTH * context.scale),
            image=context.image,
            flux=flux,
        )
        self._update_image, self._update_flux = space.bind(primal), space.bind(dual)

    def proximal_step(self) -> None:
        self._update_image()
        self._constrain()
        self._update_flux()
        self._update_image()
        self._constrain()
