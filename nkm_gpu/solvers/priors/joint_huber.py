"""Nearly a total variation, joint over materials and axes, of the whitened images."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from nkm_gpu.backends.kernels.prior import Flux, HuberDual, HuberPrimal
from nkm_gpu.physics.model import background_first
from nkm_gpu.solvers.priors.protocol import PriorContext
from nkm_gpu.values import Floats

# In whitened units, where one pixel alone is known to a standard deviation of one.
KNEE, EDGE = 0.05, 1.2
# a = rate x step x |grad|^2. Each call starts from an image that already holds the flux, so with nothing else to damp
# it the finest mode grows by the roots of L^2 - 2 (1 - a) L + (1 - a). They lie within the unit circle for a under 4/3.
ASCENT = 1.2
# Where the data leave the mixture open, the joint norm would trade the skin's edge for false contrast. The contrast
# term must then outweigh it at any jump, so it is this much stronger and does not level off.
TO_BACKGROUND, NO_EDGE = 4.0, 1e6


class JointHuber:
    """The penalty is strength * scale * the sum over pixels of huber_KNEE(|W grad f|).

    Each call takes one step on the proximal problem's dual, the flux, which is kept for the next call.
    """

    emphasis: ClassVar[float] = 3.0
    most_subsets: ClassVar[int] = 32
    strength, contrast_strength, in_volumes = 0.7, 0.0, 1.0

    def __init__(self, context: PriorContext) -> None:
        space, whiten = context.space, background_first(context.whiten, context.background)
        weights, scale = space.axis_weights, context.scale * (self.in_volumes if len(space.grid.shape) == 3 else 1)
        outer = space.zeros()
        middle, inner = (space.zeros() if weight else None for weight in weights[1:])
        fluxes = {"outer_flux": outer, "middle_flux": middle, "inner_flux": inner}
        self.state = {name: array for name, array in fluxes.items() if array is not None}
        flux = Flux(
            size=space.lattice.size,
            outer_weight=weights[0],
            middle_weight=weights[1],
            inner_weight=weights[2],
            outer=outer,
            middle=middle,
            inner=inner,
        )
        self._space = space
        steps = self._steps = space.per_slice(np.nan)
        self._last_step: object = None
        primal = HuberPrimal(
            lattice=space.lattice,
            steps=steps,
            unwhiten=space.per_slice(np.linalg.inv(whiten)),
            flux=flux,
            center=context.center,
            image=context.image,
        )
        dual = HuberDual(
            lattice=space.lattice,
            steps=steps,
            ascent=ASCENT,
            knee=KNEE,
            edge=NO_EDGE if context.lacks_spectra else EDGE,
            whiten=space.per_slice(whiten),
            strength=self.strength * scale,
            extra=self.contrast_strength * scale * (TO_BACKGROUND if context.lacks_spectra else 1),
            image=context.image,
            flux=flux,
        )
        update_image = space.bind(primal), context.constrain
        self._launches = *update_image, space.bind(dual), *update_image

    def proximal_step(self, step: Floats) -> None:
        if step is not self._last_step:
            self._steps[...], self._last_step = self._space.per_slice(step), step
        self._space.run_in_bands(self._launches)


class ContrastHuber(JointHuber):
    """Adds a total variation of all that is not the background material.

    Under the joint norm alone, iodine or bone may jump for free wherever water does, and shows as a rim at the skin.
    This term levels off at jumps past EDGE, as EDGE atan(jump / EDGE), so that small vessels keep their contrast.
    """

    emphasis, is_postprocessed = 2.1, True
    # A voxel has half again a pixel's neighbours to lean on. At full strength thin bodies got a bright rim of 10 HU.
    strength, contrast_strength, in_volumes = 0.57, 0.34, 2 / 3
