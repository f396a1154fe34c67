"""What a job will need, worked out before anything is allocated, and the room that there is for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.backends.cuda_memory import UPLOAD_BYTES
from nkm_gpu.backends.memory import free_host_bytes, require_memory
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.settings import Settings
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.sampling import SAMPLED_ROWS, SAMPLED_VIEWS
from nkm_gpu.projection.images import layout_of
from nkm_gpu.projection.view_passes import MOST_VIEWS
from nkm_gpu.reconstruction.method import Method
from nkm_gpu.solvers.misfit import PLANE_SUBSETS, VOLUME_SUBSETS

SMALLER = "Use a coarser grid, binned data, float32, or on a small GPU device='cpu'."
# Kernels index the rays of a slice, and its pixels, with 32 bits.
MOST_INDICES = 2**31 - 2**16
# Entries in a row for each pixel of the grid's width, averaged over the rays of a field of view as wide as the grid.
ENTRIES = {"exact": 1.3, "astra-line": 1.3, "astra-linear": 1.8, "astra-strip": 2.5}
# For small arrays, and what the formulas miss.
MARGIN = 1.05
# Of a card's free memory. The rest is for padding, FFT plans and the pool's gaps, since a card cannot swap.
USABLE_ON_GPU = 0.9


class Room(NamedTuple):
    """Free bytes. `device` is None where the host does the work. `result_on` is where a result in parts is kept."""

    name: str
    host: float
    device: float | None
    result_on: str = "host"
    copies_data: bool = False
    """Whether each part's rays are read into host memory."""
    corrected_copies: int = 0
    """Arrays as large as those rays that corrections leave on the device: readings, and scatter with its variance."""

    @classmethod
    def of(cls, backend: Backend, most: float = math.inf, *, result_on: str) -> Room:
        own = min(backend.free_bytes() * (1 if backend.name == "cpu" else USABLE_ON_GPU), most)
        host, device = (own, None) if backend.name == "cpu" else (min(free_host_bytes(), most), own)
        return cls(backend.name, host, device, result_on)

    def beside_result(self, size: float) -> Room:
        remedy = "Use reconstruct_file, which streams by slices."
        if self.result_on == "device" and self.device is not None:
            require_memory("The result", size, remedy, self.device)
            return self._replace(device=self.device - size)
        require_memory("The result", size * (self.result_on == "host"), remedy, self.host)
        return self._replace(host=self.host - size * (self.result_on == "host"))


class Peak(NamedTuple):
    host: float
    device: float

    def fits(self, room: Room) -> bool:
        return self.host <= room.host and (room.device is None or self.device <= room.device)

    def require(self, what: str, room: Room) -> None:
        if room.device is not None:
            require_memory(f"{what} on {room.name}", self.device, SMALLER, room.device)
        require_memory(what, self.host, SMALLER, room.host)


@dataclass(frozen=True)
class Workload:
    """A part of a reconstruction, as far as its memory goes. `shapes` are its beams'. Counts are for one slice."""

    shapes: Sequence[tuple[int, ...]]
    grid: Grid
    materials: int
    real: DTypeLike
    projector: str
    method: Method
    is_joint: bool = False

    @property
    def size(self) -> int:
        return np.dtype(self.real).itemsize

    @property
    def rays(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def paths(self) -> int:
        """Basis line integrals on one channel's rays."""
        return self.materials * max(map(math.prod, self.shapes))

    @property
    def equations(self) -> int:
        """Two steps solve one for each of the rays that all channels share."""
        return self.rays // len(self.shapes) if self.method.two_step else self.rays

    @property
    def images(self) -> int:
        return self.materials * math.prod(self.grid.shape)

    def _row_bytes(self) -> float:
        entries = self.equations * max(self.grid.shape) * ENTRIES[self.projector] * (4 + self.size)
        lines = self.equations * ((3 * len(self.grid.shape) - 2) * self.size + 12)
        return (lines if self.projector == "exact" else entries) + self.method.stores_columns * entries

    def _of_a_pass(self) -> float:
        """The numbers that its cells leave: squares, changes and couplings."""
        views, cells = max(shape[0] for shape in self.shapes), max(math.prod(shape[1:]) for shape in self.shapes)
        subsets = VOLUME_SUBSETS if len(self.grid.shape) == 3 else PLANE_SUBSETS
        return min(MOST_VIEWS, math.ceil(views / subsets)) * cells * (2 * self.materials + 4)

    def _with_footprints(self, is_stack: bool) -> float:
        """The numbers that the largest stage holds."""
        method, is_volume = self.method, len(self.grid.shape) == 3
        rays, paths, images = self.rays, self.paths, self.images
        # The paths, their filtered lines, and those packed for the kernel with rows to spare.
        filtering = (3.45 if is_volume else 2 if method.by_fbp else 4) * paths + images
        # Data, and their variance or covariance.
        equations = (1 + self.materials) * paths if method.two_step else 2 * rays
        if method.by_fbp:
            return max(rays + 1.15 * paths, filtering, paths + 2 * images)
        if not method.has_prior:
            return max(equations + method.two_step * paths + images, equations + rays / 2 + 2 * images)
        duals = paths if self.is_joint else self.materials * rays
        # The image, the proximal step's input, the summed duals, a flux for each axis, and what the stop rule keeps. A
        # stack also keeps the slices that have finished. The refit needs an image for each column of the curvature.
        solving = (6.15 if is_volume else 12 if is_stack else 8) + method.has_bounds
        copies = max(solving, (4 + self.materials) * (not method.two_step))
        covariances = method.two_step * (1 + 2 * self.materials) * paths
        return max(filtering, covariances + images, equations + duals + self._of_a_pass() + copies * images)

    def arrays(self, slices: int = 1) -> float:
        """Peak bytes on the device that does the work, beside the scan itself. Refuses what cannot be indexed."""
        method, rays, materials = self.method, self.rays, self.materials
        if self.projector == "footprint":
            if max(*self.grid.shape, *(math.prod(shape[1:]) * materials**2 for shape in self.shapes)) > MOST_INDICES:
                raise InputError(
                    "A single view, or a side of the grid, is too large. Bin the data or use a coarser grid."
                )
            return MARGIN * self.size * self._with_footprints(slices > 1) * slices
        if method.two_step:
            equations: float = self.equations + ((3 + materials) if method.has_prior else 2) * self.paths
        else:
            equations = rays * ((4 + materials) if method.has_prior else 2.5)
        pixels, copies = layout_of(self.grid).pixels, 8.5 + method.has_bounds if method.has_prior else 3.5
        shared = self._row_bytes() + self.equations * (4 if method.two_step else 8)
        need = MARGIN * (shared + slices * self.size * (equations + copies * pixels * materials))
        if max(rays, pixels) > MOST_INDICES:
            raise InputError(
                f"{rays:,} rays on {pixels:,} pixels would need about {need / 1e9:,.0f} GB of memory, and the limit "
                f"for either is {MOST_INDICES:,}. Bin the data or use a coarser grid."
            )
        return need

    def _on_host(self, slices: int) -> float:
        """Peak bytes there beside the scan, when a GPU does the work: the result, samples, and any planning."""
        sampled = 4 * sum(min(views, SAMPLED_VIEWS) * math.prod(cells) for views, *cells in self.shapes)
        planes = (
            4 * self.materials * math.prod(self.grid.shape[-2:]) * (SAMPLED_ROWS if len(self.grid.shape) == 3 else 1)
        )
        # The review's peak is in gathering its rays, or in comparing its planes. Uploads may be converted in pieces.
        reviewing = slices * (self.size * self.images + max(10 * sampled, 5 * sampled + 7 * planes))
        need = max(
            reviewing, slices * 2 * sampled + 2 * min(UPLOAD_BYTES, slices * self.size * self.rays / len(self.shapes))
        )
        if self.projector == "footprint":
            return need
        copies = 1 + (self.projector != "exact") + 2 * self.method.stores_columns
        return need + copies * self._row_bytes() + self.equations * (21 if self.method.has_prior else 12)

    def peak(self, slices: int, room: Room, surroundings: Grid | None, *, is_part: bool) -> Peak:
        """On a GPU, each part's data wait there beside the next one's."""
        arrays, data = self.arrays(slices), self.rays * slices * self.size
        if surroundings:
            # Their images stay, and so do their line integrals along every ray.
            coarse = replace(self, grid=surroundings)
            arrays = max(coarse.arrays(slices), arrays + self.materials * data + 2 * slices * self.size * coarse.images)
        if room.device is None:
            return Peak(max(arrays, self._on_host(slices)) + max(room.copies_data, room.corrected_copies) * data, 0)
        on_device = (1 + is_part) * max(is_part, room.corrected_copies) * data
        return Peak(self._on_host(slices) + room.copies_data * data, arrays + on_device)


def require_indexable(beams: Sequence[Beam], grid: Grid, materials: int, settings: Settings) -> None:
    shapes = [beam.shape for beam in beams]
    Workload(shapes, grid, materials, settings["precision"], settings["projector"], Method.of(settings)).arrays()
