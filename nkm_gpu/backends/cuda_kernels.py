"""Which CUDA kernel serves a call, and how it is compiled and launched. Nothing here needs CuPy."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import NamedTuple

from nkm_gpu.backends.signatures import KERNELS, Call, constant

# Generic lambdas in the shared headers carry no __device__ mark.
OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
# As in kernels/cuda/teams.cuh.
WARP, BLOCK_THREADS, RULE_THREADS = 32, 128, 256


class Kernel(NamedTuple):
    file: str
    expression: str
    threads_per_item: int
    shared_bytes: int = 0
    block: int = BLOCK_THREADS

    def blocks(self, items: int) -> int:
        return max(1, -(-items * self.threads_per_item // self.block))


@functools.cache
def source(file: str) -> str:
    """One .cu file with its headers pasted in: CuPy's cache of binaries does not notice a changed include."""
    seen: set[Path] = set()

    def expand(path: Path) -> list[str]:
        seen.add(path)
        name = path.relative_to(KERNELS).as_posix()
        lines = [f'#line 1 "{name}"']
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), start=1):
            if include := re.fullmatch(r'#include "(?!cpu/)(.+)"', line):
                header = (path.parent / include[1]).resolve()
                lines += [] if header in seen else expand(header)
                lines.append(f'#line {number + 1} "{name}"')
            else:
                lines.append("" if line == "#pragma once" else line)
        return lines

    return "\n".join(expand(KERNELS / "cuda" / file)) + "\n"


def kernel_for(call: Call) -> Kernel:
    size, materials = call.real.itemsize, call.materials
    real = "float" if size == 4 else "double"
    if call.kernel in ("Evaluate", "Decompose"):
        model = call.values["model"]
        per_column = model["columns"] > 1
        table = (materials + (0 if per_column else model["channels"])) * model["bins"] * size
        expression = f"{call.kernel.lower()}<{real}, {materials}, {str(per_column).lower()}>"
        return Kernel("rays.cu", expression, 1, table if table <= constant("STAGED_BYTES") else 0)
    if call.kernel == "FittedInverse":
        terms = call.values["across"]
        return Kernel("rays.cu", f"fitted_inverse<{real}, {terms}>", 1, call.values["along"] * terms * 2 * size)
    if call.kernel == "RowAction":
        warps = call.values["layout"]["slices"] * (1 if call.values["serial"] else call.values["widest_wave"])
        return Kernel("rows.cu", f"row_action<{real}, {materials}>", WARP * warps)
    if call.kernel == "ResidualRule":
        return Kernel("rows.cu", f"residual_rule<{real}, {materials}>", 0, RULE_THREADS // WARP * 8, RULE_THREADS)
    return Kernel("items.cu", f"each_item<{real}, {materials}, nkm::{call.kernel}<{real}>>", WARP)
