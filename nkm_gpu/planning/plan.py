"""How many slices of a stack or a volume are solved together, so that they fit in memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nkm_gpu.backends.cuda_launches import QUAD
from nkm_gpu.backends.memory import free_host_bytes, require_memory
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.data.scan import PART_SLICES
from nkm_gpu.data.settings import Settings
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import row_heights
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_rows, some_views
from nkm_gpu.planning.domain import part_windows, slab
from nkm_gpu.planning.memory import MemoryNeed, Method, host_need, memory_need
from nkm_gpu.projection.line_integrals import footprint_obstacles
from nkm_gpu.solvers.row_action.strategies import BLIND, EXACT_RULES

SMALLER = "Use a coarser grid, binned data, float32, or on a small GPU device='cpu'."
# Thinner parts would be mostly overlap.
THINNEST_SLAB = 4


def _projector(beams: Sequence[Beam], grid: Grid, settings: Settings) -> str:
    takes_footprints = settings["projector"] == "footprint" and not footprint_obstacles(beams, grid)
    return "footprint" if takes_footprints else row_projector(settings)


def _method(settings: Settings) -> Method:
    return Method(
        two_step=settings["method"] == "two-step",
        by_fbp=settings["inversion"] == "fbp",
        has_prior=bool(settings["regularization"]),
        limited=settings["bounds"] is not None,
        transposed=settings["method"] == "one-step" and settings["strategy"] in EXACT_RULES,
    )


def need_of(beams: Sequence[Beam], grid: Grid, materials: int, settings: Settings) -> MemoryNeed:
    """For the arrays on the device that does the work."""
    return memory_need(
        beams, grid, materials, settings["precision"], _projector(beams, grid, settings), _method(settings)
    )


def row_projector(settings: Settings) -> str:
    return "exact" if settings["projector"] == "footprint" else settings["projector"]


class Room(NamedTuple):
    """Free bytes. `device` is None where the host does the work."""

    name: str
    host: float
    device: float | None

    @classmethod
    def of(cls, backend: Backend, most: float = math.inf) -> Room:
        own = min(backend.free_bytes(), most)
        return cls("cpu", own, None) if backend.name == "cpu" else cls(backend.name, min(free_host_bytes(), most), own)

    def less(self, taken: float, *, on_device: bool) -> Room:
        if on_device and self.device is not None:
            return self._replace(device=self.device - taken)
        return self._replace(host=self.host - taken)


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
class Sizes:
    """A reconstruction, as far as its memory goes."""

    beams: Sequence[Beam]
    grid: Grid
    materials: int
    settings: Settings

    def require_indexable(self) -> None:
        need_of(self.beams, self.grid, self.materials, self.settings)

    def peak(self, slices: int, *, on_gpu: bool, unread: bool = False, is_part: bool = False) -> Peak:
        """`unread` data have yet to come from a file. On a GPU, each part's data wait there beside the next one's."""
        real, projector = self.settings["precision"], _projector(self.beams, self.grid, self.settings)
        job = self.beams, self.grid, self.materials, real, projector, _method(self.settings)
        arrays, host = memory_need(*job).of(slices), host_need(*job).of(slices)
        data = sum(math.prod(beam.shape) for beam in self.beams) * slices * np.dtype(real).itemsize
        if on_gpu:
            return Peak(host + unread * data, arrays + 2 * is_part * data)
        return Peak(max(arrays, host) + unread * data, 0)

    def part_size(self, room: Room, slices: int | None, *, unread: bool = False) -> int:
        """How many slices of a stack, or of the volume, go together. Refuses what cannot fit."""
        if len(self.grid.shape) == 3:
            return self._slab_size(room, unread)
        takes_many = self.settings["method"] != "one-step" or self.settings["strategy"] in BLIND
        total, on_gpu = slices or 1, room.device is not None
        # Parts are padded to whole vectors, so sizes in between would save nothing.
        for size in (PART_SLICES, 8, QUAD, 1) if on_gpu else (PART_SLICES, 1):
            padded = 1 if total == 1 or size == 1 else min(size, -(-total // QUAD) * QUAD) if on_gpu else size
            peak = self.peak(padded, on_gpu=on_gpu, unread=unread, is_part=size < total)
            if size == 1 or (takes_many and peak.fits(room)):
                break
        peak.require("This reconstruction", room)
        return size

    def _slab(self, first: int, end: int) -> Sizes:
        """If the object is as wide as the field and longer than it."""
        grid = slab(self.grid, slice(first, end))
        beams = [
            some_rows(some_views(beam, views), rows or slice(None))
            for beam, (views, rows) in zip(self.beams, part_windows(self.beams, grid), strict=True)
        ]
        if self.settings["inversion"] != "fbp":
            heights = np.concatenate([row_heights(beam, beam.field_radius) for beam in beams])
            grid = grid.with_slices(max(grid.shape[0], math.ceil(np.ptp(heights) / grid.slice_thickness)))
        return replace(self, beams=beams, grid=grid)

    def _slab_size(self, room: Room, unread: bool) -> int:
        depth, settings, on_gpu, count = self.grid.shape[0], self.settings, room.device is not None, 1
        if settings["projector"] != "footprint" or not (settings["regularization"] or settings["inversion"] == "fbp"):
            self.peak(1, on_gpu=on_gpu, unread=unread).require("This reconstruction", room)
            return depth
        while True:
            size = math.ceil(depth / count)
            # Rays climb most in the outer slabs, but those may also end at the detector's edge.
            slabs = list(pieces(0, depth, size))
            tried = [self._slab(*ends) for ends in {*slabs[:: 1 + len(slabs) // 8], *slabs[-2:]}]
            peak = Peak(
                *np.max([each.peak(1, on_gpu=on_gpu, unread=unread, is_part=count > 1) for each in tried], axis=0)
            )
            if peak.fits(room) or size <= THINNEST_SLAB:
                peak.require("This reconstruction" if count == 1 else "Even a thin slab of this reconstruction", room)
                return size
            count = math.ceil(1.2 * count)
