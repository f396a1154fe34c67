"""Registers of the CUDA kernels as NVRTC compiles them, and the occupancy that they allow. Needs no GPU."""

from __future__ import annotations

import argparse
import itertools
import re

from benchmarks.report import publish, table
from nkm_gpu.backends.cuda_launches import BLOCK_THREADS, CELL_THREADS, RULE_THREADS, WARP
from tests.backends.nvrtc import compiled, instantiations

# Resident warps of one SM. Each has 65,536 registers, handed out by eights for each thread.
WARPS = {75: 32, 86: 48, 90: 64, 120: 48}


def _family(expression: str) -> str:
    depth = re.search("SLICE|STACK", expression)
    return f"`{expression.partition('<')[0]}`" + (f", {depth[0].lower()}" if depth else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the table of docs/gpu.md")
    rows = []
    for file, names in instantiations([2], ["float32"]).items():
        reports = {architecture: compiled(file, sorted(names), architecture) for architecture in WARPS}
        for kernel, group in itertools.groupby(sorted(names, key=_family), _family):
            members = list(group)
            registers = {a: max(report[name].registers for name in members) for a, report in reports.items()}
            block = CELL_THREADS if "each_cell" in kernel else RULE_THREADS if "rule" in kernel else BLOCK_THREADS
            blocks = {a: 65536 // (-(-count // 8) * 8 * block) for a, count in registers.items()}
            shares = {a: min(1, blocks[a] * block / WARP / WARPS[a]) for a in WARPS}
            rows.append([kernel, *(f"{registers[a]}, {shares[a]:.0%}" for a in WARPS)])
    publish("gpu.md", "registers", table(["kernel", *(f"sm_{a}" for a in WARPS)], rows), parser.parse_args().write)


if __name__ == "__main__":
    main()
