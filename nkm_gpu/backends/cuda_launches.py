"""Which CUDA kernel serves a call, and how it is compiled and launched. Nothing here needs CuPy."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.backends.kernels import KERNELS
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import Size
from nkm_gpu.backends.kernels.footprint import BackprojectViews, Depth, ProjectViews, ViewKernel
from nkm_gpu.backends.kernels.per_ray import FittedInverse, RayKernel
from nkm_gpu.backends.kernels.projection import SweepKernel
from nkm_gpu.backends.kernels.row_action import ResidualRule

# Generic lambdas in the shared headers carry no __device__ mark.
OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
# As in kernels/cuda/teams.cuh.
WARP, BLOCK_THREADS, RULE_THREADS = 32, 128, 256


class LaunchShape(NamedTuple):
    file: str
    expression: str
    threads_per_item: int
    shared_bytes: int = 0
    block: int = BLOCK_THREADS
    fixed_threads: int = 0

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
    if not isinstance(kernel, ViewKernel):
        return [_only_shape(kernel, real)]
    c_real, views = "float" if real.itemsize == 4 else "double", kernel.views
    arguments = f"{c_real}, {kernel.materials}, nkm::{type(kernel).__name__}<{c_real}>"
    team, team_size = ("Warp", WARP) if views.depth == Depth.SLICE else ("OneThread", 1)
    cells = views.lines * views.line_length * team_size
    voxels = views.width * views.height * (1 if views.depth == Depth.SLICE else views.lattice.inner)
    shapes = [
        LaunchShape("footprints.cu", f"each_cell<{arguments}, nkm::{team}>", 0, fixed_threads=cells),
        LaunchShape("footprints.cu", f"each_voxel<{arguments}>", 0, fixed_threads=voxels),
    ]
    return (
        shapes[:1]
        if isinstance(kernel, ProjectViews)
        else shapes[1:]
        if isinstance(kernel, BackprojectViews)
        else shapes
    )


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
    return LaunchShape("items.cu", f"each_item<{common}, {struct}>", WARP)
