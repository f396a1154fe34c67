"""One part's rays on a device, with all that was decided for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_source import Window, channel_part
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import ray_heights
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.noise import Noise, weighed_channel
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.images import FootprintSpace, ImageSpace, TracedSpace
from nkm_gpu.reconstruction.domain import Domain, Matter, Region
from nkm_gpu.reconstruction.method import fits_counts
from nkm_gpu.reconstruction.plan import Part, Plan


@dataclass(frozen=True)
class Problem:
    """It holds no array of its own: each stage asks for the readings, and lets them go when it returns."""

    backend: Backend
    scan: Scan
    model: SpectralModel
    outline: Outline
    plan: Plan
    part: Part
    noises: Mapping[float, Sequence[Noise]]
    """By pixel size and channel."""
    matter: Matter | None = None

    @property
    def real(self) -> np.dtype[Any]:
        return np.dtype(self.plan.settings["precision"])

    @property
    def beams(self) -> Sequence[Beam]:
        return [channel.geometry for channel in self.scan.channels]

    @property
    def distinct_beams(self) -> Sequence[Beam]:
        return self.beams[: self.plan.distinct_beams]

    @property
    def slices(self) -> int:
        return self.scan.slices or 1

    @property
    def region(self) -> Region:
        """The box that is solved on."""
        return self.matter.region if self.matter else self.part.domain.solved

    @property
    def grid(self) -> Grid:
        return self.region.grid()

    def space(self) -> ImageSpace:
        arguments = self.backend, self.real, self.grid, len(self.model.materials), self.slices
        if self.plan.projector != "footprint":
            return TracedSpace(*arguments)
        space = FootprintSpace(*arguments, self.part.domain.solved.grid())
        return space.occupying(self.matter.marked, self.matter.blocks) if self.matter else space

    def with_air(self, images: Array) -> Array:
        """From the box that is solved on to the part's whole domain."""
        solved = self.part.domain.solved
        if self.grid.shape == solved.grid().shape:
            return images
        whole = self.backend.zeros((*images.shape[:2], *solved.grid().shape), self.real)
        whole[self.region.within(solved)] = images
        return whole

    def surroundings(self) -> Problem | None:
        """The whole object on coarse pixels, if the grid is a zoom."""
        domain = self.part.domain
        coarse = replace(self.part, domain=Domain.only(domain.widest))
        return replace(self, part=coarse) if domain.surroundings else None

    def noise(self, channel: int) -> Noise:
        noise = self.noises[self.part.domain.solved.base.pixel_size][channel]
        return noise.of_slices(self.part.slices) if self.plan.stack else noise

    def _weighed(self, index: int, name: str, views: slice = slice(None)) -> Array:
        channel = channel_part(self.scan.channels[index], Window(views))
        counts = fits_counts(self.plan.settings)
        return getattr(weighed_channel(self.backend, self.real, channel, self.noise(index), counts, name), name)

    def readings(self, channel: int) -> Array:
        """(views, slices, cells), with NaN for masked rays. Where counts are fitted, zero counts are infinite."""
        return self._weighed(channel, "readings")

    def variances(self, channel: int) -> Array:
        return self._weighed(channel, "variances")

    def photon_variances(self, channel: int, *, of_one_view: bool = False) -> Array:
        return self._weighed(channel, "photon_variances", slice(1 if of_one_view else None))

    def tally(self) -> NDArray[np.int64]:
        """How many of this part's own rays are masked, and how many are starved of photons."""
        lines = (to_host(self._weighed(index, "tally"))[self.own_rays(beam)] for index, beam in enumerate(self.beams))
        return np.asarray(sum(each.sum(axis=0, dtype=np.int64) for each in lines))

    @property
    def photons_vary_by_view(self) -> bool:
        return any(
            each.removed_scatter is not None or (np.ndim(each.photons) == each.sinogram.ndim and len(each.photons) > 1)
            for each in self.scan.channels
        )

    def own_rays(self, beam: Beam) -> NDArray[np.bool_]:
        """(views, rows): the rays that pass the axis within this part. Each ray of a scan is one part's own."""
        slices, whole, grid = self.part.slices, self.plan.whole.slices, self.plan.grid
        if not beam.rows or slices == whole:
            return np.ones((beam.views, beam.rows or self.slices), bool)
        # A little off the slices' borders, so that rounding cannot give a ray to two parts.
        place = (ray_heights(beam, 0)[0] - grid.center[2]) / grid.slice_thickness + grid.shape[0] / 2 + 1e-6
        place = np.clip(np.floor(place), whole[0], whole[-1])
        return (place >= slices[0]) & (place <= slices[-1])

    def jacobians(self, space: ImageSpace) -> NDArray[Any]:
        """(slices, channels, materials) on a typical ray of each slice."""
        level = space.pad(np.mean([self.noise(index).level for index in range(self.model.channels)], axis=0))
        return self.model.jacobian(self.model.typical_paths(level))
