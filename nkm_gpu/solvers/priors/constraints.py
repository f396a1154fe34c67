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

    def clipping(self, space: ImageSpace, image: Array) -> list[Launch]:
        if self.limits is None and self.support is None:
            return []
        return [space.bind(Confine(lattice=space.lattice, limits=self.limits, support=self.support, image=image))]

    def clip(self, space: ImageSpace, image: Array) -> None:
        for launch in self.clipping(space, image):
            launch()


class WhitenedProjection:
    """Projects an image on the constraints in the whitened metric, where clipping each material would not."""

    def __init__(self, space: ImageSpace, constraints: Constraints, unwhiten: Array, image: Array) -> None:
        self._launches = constraints.clipping(space, image)
        self.state: dict[str, Array] = {}
        if (limits := constraints.limits) is not None:
            multipliers = self.state["multipliers"] = space.zeros()
            onto_limits = ProjectOnLimits(
                lattice=space.lattice, unwhiten=unwhiten, limits=limits, multipliers=multipliers, image=image
            )
            self._launches.insert(0, space.bind(onto_limits))

    def __call__(self, first: int = 0, last: int | None = None) -> None:
        for launch in self._launches:
            launch(first, last)
