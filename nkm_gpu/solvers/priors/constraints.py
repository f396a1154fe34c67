"""Limits on each material, and the support."""

from __future__ import annotations

from dataclasses import dataclass

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.prior import Confine, ProjectOnLimits
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.projection.images import ImageSpace


@dataclass(frozen=True)
class Constraints:
    """`limits` is (2, materials); `support` is a packed image that is zero outside."""

    limits: Array | None = None
    support: Array | None = None

    def clip(self, space: ImageSpace, image: Array) -> None:
        if self.limits is not None or self.support is not None:
            space.run(Confine(lattice=space.lattice, limits=self.limits, support=self.support, image=image))


class WhitenedProjection:
    """Projects an image on the constraints in the whitened metric, where clipping each material would not."""

    def __init__(self, space: ImageSpace, constraints: Constraints, unwhiten: Array, image: Array) -> None:
        self._space, self._constraints, self._image = space, constraints, image
        self._onto_limits: Launch | None = None
        self.state: dict[str, Array] = {}
        if (limits := constraints.limits) is not None:
            multipliers = self.state["multipliers"] = space.zeros()
            self._onto_limits = space.bind(
                ProjectOnLimits(
                    lattice=space.lattice, unwhiten=unwhiten, limits=limits, multipliers=multipliers, image=image
                )
            )

    def __call__(self) -> None:
        if self._onto_limits:
            self._onto_limits()
        self._constraints.clip(self._space, self._image)
