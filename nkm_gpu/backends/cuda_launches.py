"""Which CUDA kernel serves a call, and how it is compiled and launched. Nothing here needs CuPy."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.backends.kernels import KERNELS
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import ImageKernel, Size
from nkm_gpu.backends.kernels.footprint import Depth, ProjectViews, ViewKernel, ViewStep
from nkm_gpu.backends.kernels.per_ray import FittedInverse, RayKernel
from nkm_gpu.backends.kernels.prior import ImageChange
from nkm_gpu.backends.kernels.projection import BackprojectFiltered, RampFilter, SweepKernel
from nkm_gpu.backends.kernels.row_action import ResidualRule

# Generic lambdas in the shared headers carry no __device__ mark.
OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
# As in kernels/cuda/teams.cuh and quads.cuh.
WARP, BLOCK_THREADS, CELL_THREADS, RULE_THREADS, QUAD = 32, 128, 256, 256, 4
# Rays are split until a view has about the threads that a large GPU holds at once, or this many to a ray.
RESIDENT_THREADS, MOST_PARTS = 2**17, 64


class LaunchShape(NamedTuple):
    """`numbers` are the kernel's last arguments."""

    file: str
    expression: str
    threads_per_item: int
    shared_bytes: int = 0
    block: int = BLOCK_THREADS
    fixed_threads: int = 0
    numbers: tuple[int, ...] = ()

    def blocks(self, items: int) -> int:
        return max(1, -(-(items * self.threads_per_item + self.fixed_threads) // self.block))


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


def _view_shapes(kernel: ViewKernel, real: np.dtype[Any]) -> list[LaunchShape]:
    c_real, views = "float" if real.itemsize == 4 else "double", kernel.views
    arguments = f"{c_real}, {kernel.materials}, nkm::{type(kernel).__name__}<{c_real}>, nkm::{views.depth.name}"
    lanes, line = (1, 1) if views.depth == Depth.SLICE else (QUAD, views.lattice.material_stride)
    runs, parts = views.lines * views.line_length // lanes, lanes
    together, slabs = kernel.items if isinstance(kernel, ProjectViews) else 1, max(views.width, views.height)
    while together * runs * parts < RESIDENT_THREADS and parts < min(MOST_PARTS, slabs / 4):
        parts *= 2
    cells = LaunchShape(
        "footprints.cu",
        f"each_cell<{arguments}>",
        threads_per_item=-(-runs * parts // CELL_THREADS) * CELL_THREADS,
        shared_bytes=CELL_THREADS * lanes * real.itemsize,
        block=CELL_THREADS,
        numbers=(parts,),
    )
    voxels = LaunchShape(
        "footprints.cu", f"each_voxel<{arguments}>", 0, fixed_threads=views.width * views.height * line // lanes
    )
    if isinstance(kernel, ViewStep):
        return [cells, voxels]
    return [cells] if isinstance(kernel, ProjectViews) else [voxels]


def _places(kernel: Kernel) -> int:
    """The voxels or cells in an item, or 0 if they are summed over."""
    if isinstance(kernel, ImageKernel):
        return 0 if isinstance(kernel, ImageChange) else kernel.lattice.inner
    if isinstance(kernel, BackprojectFiltered):
        return kernel.pitch
    return kernel.padded if isinstance(kernel, RampFilter) else 0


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
