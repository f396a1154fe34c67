"""Registers of the CUDA kernels as NVRTC compiles them, and the occupancy that they allow. Needs no GPU."""

from __future__ import annotations

import argparse

from benchmarks.report import publish, table
from tests.backends.nvrtc import compiled, instantiations

# Resident warps of one SM. Each has 65,536 registers, handed out by eights for each thread.
WARPS = {75: 32, 86: 48, 90: 64, 120: 48}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the table of docs/gpu.md")
    rows = []
    for file, names in instantiations([2], ["float32"]).items():
        reports = {architecture: compiled(file, sorted(names), architecture) for architecture in WARPS}
        for name in sorted(names):
            registers = {architecture: report[name].registers for architecture, report in reports.items()}
            shares = {a: min(1, 65536 // (-(-count // 8) * 8 * 128) * 4 / WARPS[a]) for a, count in registers.items()}
            rows.append([f"`{name.replace('nkm::', '')}`", *(f"{registers[a]}, {shares[a]:.0%}" for a in WARPS)])
    publish("gpu.md", "registers", table(["kernel", *(f"sm_{a}" for a in WARPS)], rows), parser.parse_args().write)


if __name__ == "__main__":
    main()
