"""How many slices of a stack or a volume are solved together, so that they fit in memory."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.scan import PART_SLICES
from nkm_gpu.data.settings import Settings
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import row_heights
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_rows, some_views
from nkm_gpu.inspection.memory import MemoryNeed, footprint_need, memory_need
from nkm_gpu.pipeline.domain import part_windows, slab
from nkm_gpu.projection.line_integrals import footprint_obstacles
from nkm_gpu.solvers.row_action.strategies import BLIND, EXACT_RULES

SMALLER = "Use a coarser grid, binned data, float32, or on a small GPU device='cpu'."
# Thinner parts would be mostly overlap.
THINNEST_SLAB = 4


def need_of(beams: Sequence[Beam], grid: Grid, materials: int, settings: Settings) -> MemoryNeed:
    real, projector = settings["precision"], settings["projector"]
    if projector == "footprint" and not footprint_obstacles(beams, grid):
        by_fbp, limited = settings["inversion"] == "fbp", settings["bounds"] is not None
        return footprint_need(beams, grid, materials, real, by_fbp=by_fbp, limited=limited)
    transposed = settings["method"] == "one-step" and settings["strategy"] in EXACT_RULES
    return memory_need(beams, grid, materials, real, row_projector(settings), transposed)


def row_projector(settings: Settings) -> str:
    return "exact" if settings["projector"] == "footprint" else settings["projector"]


def stack_part_size(backend: Backend, need: MemoryNeed, settings: Settings, free: float) -> int:
    require_memory(f"This reconstruction on {backend.name}", sum(need), SMALLER, free)
    if settings["method"] == "one-step" and settings["strategy"] not in BLIND:
        return 1
    fitting = int((free - need.shared) / need.per_slice)
    # Short parts are padded to whole vectors, so when a full one does not fit, slices go one at a time.
    return PART_SLICES if fitting >= PART_SLICES else max(1, fitting) if backend.name != "cpu" else 1


def _slab_need(beams: Sequence[Beam], grid: Grid, materials: int, settings: Settings, with_scan: bool) -> float:
    """If the object is as wide as the field and longer than it."""
    windows = part_windows(beams, grid)
    beams = [
        some_rows(some_views(beam, views), rows or slice(None))
        for beam, (views, rows) in zip(beams, windows, strict=True)
    ]
    if settings["inversion"] != "fbp":
        heights = np.concatenate([row_heights(beam, beam.field_radius) for beam in beams])
        grid = grid.with_slices(max(grid.shape[0], math.ceil(np.ptp(heights) / grid.slice_thickness)))
    rays = sum(math.prod(beam.shape) for beam in beams)
    return sum(need_of(beams, grid, materials, settings)) + with_scan * rays * np.dtype(settings["precision"]).itemsize


def volume_part_size(
    beams: Sequence[Beam], grid: Grid, materials: int, settings: Settings, free: float, *, with_scan: bool
) -> int:
    """`with_scan` counts the part's data too, which have yet to be read."""
    depth, name = grid.shape[0], "This reconstruction"
    if settings["projector"] != "footprint" or not (settings["regularization"] or settings["inversion"] == "fbp"):
        require_memory(name, sum(need_of(beams, grid, materials, settings)), SMALLER, free)
        return depth
    count = 1
    while True:
        size = math.ceil(depth / count)
        # The cone is widest at the two ends.
        ends = {(0, size), (depth - size, depth)}
        need = max(_slab_need(beams, slab(grid, slice(*end)), materials, settings, with_scan) for end in ends)
        if need <= free or size <= THINNEST_SLAB:
            require_memory(name if count == 1 else "Even a thin slab of this reconstruction", need, SMALLER, free)
            return size
        count = math.ceil(1.2 * count)
