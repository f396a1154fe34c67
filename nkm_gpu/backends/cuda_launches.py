"""Which CUDA kernel serves a call, and how it is compiled and launched. Nothing here needs CuPy."""

from __future__ import annotations

import functools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.backends.kernels import KERNELS
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import ImageKernel, Size
from nkm_gpu.backends.kernels.footprint import (
    BackprojectViews,
    Depth,
    ProjectViews,
    ScaleByLengths,
    ViewKernel,
    ViewStep,
)
from nkm_gpu.backends.kernels.measurement import LineKernel, Weigh
from nkm_gpu.backends.kernels.per_ray import FittedInverse, RayKernel
from nkm_gpu.backends.kernels.prior import ImageChange
from nkm_gpu.backends.kernels.projection import BackprojectFiltered, SweepKernel
from nkm_gpu.backends.kernels.row_action import ResidualRule
from nkm_gpu.backends.protocol import pieces

# Generic lambdas in the shared headers carry no __device__ mark.
OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
# As in kernels/cuda/teams.cuh and quads.cuh.
WARP, BLOCK_THREADS, CELL_THREADS, RULE_THREADS, QUAD = 32, 128, 256, 256, 4
# Rays are split until a pass has about the threads that a large GPU holds at once, or this many to a ray.
RESIDENT_THREADS, MOST_PARTS = 2**17, 64
# Instructions in one launch of a footprint kernel, for each size of number. By estimate that is a tenth of a second on
# a small display GPU, which issues 10^12 a second in float32 and a sixteenth of that in float64.
FOOTPRINT_BUDGET = {4: 2**36, 8: 2**32}


class LaunchShape(NamedTuple):
    """`numbers` are the kernel's last arguments.

    A kernel with an `item_budget` takes its first block before them. It is launched in as many runs of blocks as its
    items take of that.
    """

    file: str
    expression: str
    threads_per_item: int
    shared_bytes: int = 0
    block: int = BLOCK_THREADS
    fixed_threads: int = 0
    numbers: tuple[int, ...] = ()
    item_budget: float | None = None

    def runs(self, items: int) -> list[tuple[int, tuple[int, ...]]]:
        """Each launch's blocks, and its last arguments."""
        blocks = max(1, -(-(items * self.threads_per_item + self.fixed_threads) // self.block))
        if self.item_budget is None:
            return [(blocks, self.numbers)]
        size = math.ceil(blocks / max(1, math.ceil(items * self.item_budget)))
        return [(end - first, (first, *self.numbers)) for first, end in pieces(0, blocks, size)]


@functools.cache
def source(file: str) -> str:
    """One .cu file with its headers pasted in: CuPy's cache of binaries does not notice a changed include."""
    seen: set[Path] = set()

    def expand(path: Path) -> list[str]:
        seen.add(path)
        name = path.relative_to(KERNELS).as_posix()
        lines = [f'#line 1 "{name}"']
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), start=1):
            if include := re.fullmatch(r'#include "(?!\.\./cpu/)(.+)"', line):
                header = (path.parent / include[1]).resolve()
                lines += [] if header in seen else expand(header)
                lines.append(f'#line {number + 1} "{name}"')
            else:
                lines.append("" if line == "#pragma once" else line)
        return lines

    return "\n".join(expand(KERNELS / "cuda" / file)) + "\n"


def launch_shapes(kernel: Kernel, real: np.dtype[Any]) -> list[LaunchShape]:
    """The CUDA kernels that run, one after another, for a range of a kernel's items."""
    return _view_shapes(kernel, real) if isinstance(kernel, ViewKernel) else [_only_shape(kernel, real)]


def line_sums(materials: int, real: np.dtype[Any]) -> tuple[int, int]:
    """The outputs of a warp's LineSums (kernels/cuda/line_sums.cuh), and the shared bytes of a block's."""
    outputs = WARP * min(8, 64 // real.itemsize // materials)
    entry, window = 32 + 4 * real.itemsize, (2 * outputs + 2 * QUAD) * materials * real.itemsize
    return outputs, BLOCK_THREADS // WARP * (WARP * entry + window)


def _of_planes(
    kernel: ViewKernel, arguments: str, real: np.dtype[Any], together: int
) -> tuple[LaunchShape, LaunchShape]:
    """The projection of one view, of which so many go `together`; and a back-projection."""
    views, arguments = kernel.views, f"{arguments}, nkm::{kernel.views.depth.name}"
    lanes, line = (1, 1) if views.depth == Depth.SLICE else (QUAD, views.lattice.material_stride)
    runs, parts = views.lines * views.line_length // lanes, lanes
    while together * runs * parts < RESIDENT_THREADS and parts < min(MOST_PARTS, max(views.width, views.height) / 4):
        parts *= 2
    cells = LaunchShape(
        "planes.cu",
        f"each_cell<{arguments}>",
        threads_per_item=-(-runs * parts // CELL_THREADS) * CELL_THREADS,
        shared_bytes=CELL_THREADS * lanes * real.itemsize,
        block=CELL_THREADS,
        numbers=(parts,),
    )
    pixels = views.width * views.height * line // lanes
    return cells, LaunchShape("planes.cu", f"each_pixel<{arguments}>", 0, fixed_threads=pixels)


def _of_volumes(kernel: ViewKernel, arguments: str, real: np.dtype[Any]) -> tuple[LaunchShape, LaunchShape]:
    views, (outputs, shared_bytes) = kernel.views, line_sums(kernel.materials, real)
    blocks = views.columns * -(-views.line_length // outputs)
    warps = views.width * views.height * -(-views.slices // outputs)
    return (
        LaunchShape("volumes.cu", f"each_column<{arguments}>", blocks * BLOCK_THREADS, shared_bytes),
        LaunchShape("volumes.cu", f"each_voxel<{arguments}>", 0, shared_bytes, fixed_threads=warps * WARP),
    )


def _view_shapes(kernel: ViewKernel, real: np.dtype[Any]) -> list[LaunchShape]:
    c_real, views, budget = "float" if real.itemsize == 4 else "double", kernel.views, FOOTPRINT_BUDGET[real.itemsize]
    arguments = f"{c_real}, {kernel.materials}, nkm::{type(kernel).__name__}<{c_real}>"
    if isinstance(kernel, ScaleByLengths):
        cells = views.lines * views.line_length
        return [LaunchShape("planes.cu", f"each_length<{arguments}>", cells, item_budget=kernel.cell_cost / budget)]
    in_item = kernel.most_views if isinstance(kernel, ViewStep) else 1
    if views.depth == Depth.VOLUME:
        forward, back = _of_volumes(kernel, arguments, real)
    else:
        forward, back = _of_planes(
            kernel, arguments, real, kernel.items if isinstance(kernel, ProjectViews) else in_item
        )
    forward = forward._replace(
        threads_per_item=in_item * forward.threads_per_item,
        item_budget=in_item * (kernel.voxel_cost + kernel.cell_cost) / budget,
    )
    back = back._replace(item_budget=in_item * kernel.voxel_cost / budget)
    if not isinstance(kernel, ViewStep):
        return [back if isinstance(kernel, BackprojectViews) else forward]
    rows = in_item * (1 if views.depth == Depth.SLICE else views.line_length)
    damping = LaunchShape("planes.cu", f"each_row<{arguments}>", rows, item_budget=0.0)
    return [forward, back] if kernel.couplings is None else [forward, damping, back]


def _places(kernel: Kernel) -> int:
    """The voxels or cells in an item, or 0 if they are summed over."""
    if isinstance(kernel, ImageKernel):
        return 0 if isinstance(kernel, ImageChange) else kernel.lattice.inner
    if isinstance(kernel, LineKernel):
        return 0 if isinstance(kernel, Weigh) else kernel.columns
    return kernel.pitch if isinstance(kernel, BackprojectFiltered) else 0


def _only_shape(kernel: Kernel, real: np.dtype[Any]) -> LaunchShape:
    name, size = type(kernel).__name__, real.itemsize
    c_real = "float" if size == 4 else "double"
    common, struct = f"{c_real}, {kernel.materials}", f"nkm::{name}<{c_real}>"
    if isinstance(kernel, RayKernel):
        model = kernel.model
        per_column = model.columns > 1
        table_bytes = (model.materials + (0 if per_column else model.channels)) * model.bins * size
        staged_bytes = table_bytes if table_bytes <= Size.STAGED_BYTES else 0
        return LaunchShape("rays.cu", f"{name.lower()}<{common}, {str(per_column).lower()}>", 1, staged_bytes)
    if isinstance(kernel, FittedInverse):
        table_bytes = kernel.along * kernel.across * 2 * size
        return LaunchShape("rays.cu", f"fitted_inverse<{c_real}, {kernel.across}>", 1, table_bytes)
    if isinstance(kernel, SweepKernel):
        warps = kernel.sweep.layout.slices * (1 if kernel.sweep.serial else kernel.sweep.widest_wave)
        return LaunchShape("sweep.cu", f"each_ray<{common}, {struct}>", WARP * warps)
    if isinstance(kernel, ResidualRule):
        return LaunchShape("sweep.cu", f"residual_rule<{common}>", 0, RULE_THREADS // WARP * 8, RULE_THREADS)
    if places := _places(kernel):
        return LaunchShape("items.cu", f"each_place<{common}, {struct}>", places, numbers=(places,))
    return LaunchShape("items.cu", f"each_item<{common}, {struct}>", WARP)
