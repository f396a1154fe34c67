"""Runs nkm-gpu and its baselines side by side, checks each result, and writes JSON and the tables of the docs."""

from __future__ import annotations

import argparse
import logging
import os
from pathlib import Path

# NumPy's baselines are compared with one thread of ours, so they get one too. It must be set before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks import challenge, jobs, scaling
from benchmarks.report import machine, publish, save_json, table

QUICK = 0.02


def side_by_side(scale: float) -> list[list[str]]:
    return [line.cells() for job in jobs.JOBS for line in job(scale)]


def sparse_views(scale: float) -> list[list[str]]:
    stages = challenge.rmse_against_time(512 if scale == 1 else 32)
    return [[f"{noise:.0e}", str(epochs), f"{seconds:.0f}", f"{rmse:.1e}"] for noise, epochs, seconds, rmse in stages]


SECTIONS = {
    "peers": (side_by_side, ["job", "nkm-gpu", "baseline", "ratio"]),
    "growth": (scaling.growth, ["job", "smaller", "larger", "work", "time", "memory"]),
    "limits": (
        scaling.limits,
        ["kernel", "ns a ray, or a voxel and view", "at the limit", "reached", "the limit counts"],
    ),
    "batch": (scaling.batch, ["workers", "threads each", "scans done", "time", "ratio"]),
    "challenge": (sparse_views, ["stated noise", "epochs", "seconds", "RMSE (g/cm3)"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--json", type=Path, default=Path("out/benchmarks.json"))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="rewrite the tables of docs/benchmarks.md")
    mode.add_argument("--quick", action="store_true", help="tiny sizes, to check the script; the figures mean nothing")
    arguments, results = parser.parse_args(), {}
    logging.disable(logging.WARNING)
    publish("benchmarks.md", "machine", f"Measured on: {machine()}.", arguments.write)
    for name in arguments.only:
        measure, header = SECTIONS[name]
        rows = measure(QUICK if arguments.quick else 1)
        results[name] = [dict(zip(header, row, strict=True)) for row in rows]
        publish("benchmarks.md", name, table(header, rows), arguments.write)
        save_json(arguments.json, results)


if __name__ == "__main__":
    main()
