"""What the default path asks of a GPU, from the log of the real CuPy over the mock of CUDA. Needs no GPU."""

from __future__ import annotations

import argparse
import collections
import functools
import logging
import re
import statistics
import time
from unittest.mock import patch

import numpy as np

import nkm_gpu as nkm
from benchmarks.report import publish, table
from benchmarks.scenes import MATERIALS, fan_scan
from nkm_gpu.backends import cuda
from nkm_gpu.backends.kernels.common import Size
from nkm_gpu.reconstruction.memory import Room
from tests import mock_cuda
from tests.backends.sized import peaks, sized_grid, sized_scan, without_kernels
from tests.reconstruction.plans import plan_of

machine = mock_cuda.machine


def warm_call(size: int) -> tuple[str, str]:
    """The CPU's kernels stand in for ours once. Later calls get that run's downloads, and so take the same course.

    The time spent in the mock is taken off.
    """
    scan, _, grid = fan_scan(nkm.forbild(size), size, size * 720 // 512, size * 3 // 2, 2e5)
    expected, seconds, recorded = nkm.reconstruct(scan, MATERIALS, grid, device="cpu"), [], []
    machine.reset(devices=1)
    assert cuda.probe(0) is None
    for kernels in ["cpu"] + 9 * ["nothing"]:
        machine.reset(devices=1)
        machine.kernels, machine.downloads = kernels, recorded if kernels == "cpu" else list(recorded)
        with patch.object(cuda.CudaBackend, "vector_width", lambda *_: int(Size.WIDEST)):
            started = time.perf_counter()
            result = nkm.reconstruct(scan, MATERIALS, grid, device="cuda")
            seconds.append(time.perf_counter() - started - machine.busy_seconds)
        assert not machine.faults, machine.faults[0]
        assert np.abs(result.images - expected.images).max() < 0.01
    moved = [sum(work.size for work in machine.of_kind(kind)) / 1e6 for kind in ("upload", "download")]
    calls = [len(machine.of_kind(*kinds)) for kinds in (("launch", "cupy"), ("graph",), ("node",))]
    header = ["epochs", "on the host", "launches", "graphs replayed", "their nodes", "uploaded", "downloaded"]
    cells = [len(result.history), f"{statistics.median(seconds[1:]):.3f} s", *calls, *(f"{mb:.1f} MB" for mb in moved)]
    return table(header, [cells]), _threads()


def _threads() -> str:
    """The widest launch of each kernel in the log."""
    widest: dict[str, int] = collections.defaultdict(int)
    for work in machine.of_kind("launch", "node"):
        name = (
            " ".join(re.findall(r"^each_(?:cell|pixel|row|length)|(?<=nkm::)[A-Z][a-z]\w+", work.name))
            or work.name.split("<")[0]
        )
        widest[name] = max(widest[name], work.size)
    return table(["kernel", "threads"], [[f"`{name}`", f"{threads:,}"] for name, threads in sorted(widest.items())])


def memory(size: int) -> str:
    rows = []
    for name, options in {
        "one step": {"max_epochs": 1},
        "two steps": {"max_epochs": 1, "method": "two-step"},
        "FDK": {"inversion": "fbp"},
    }.items():
        machine.reset(devices=1)
        without_kernels(machine)
        machine.capacity = 16 * 10**9
        scan = sized_scan("cone", size, size * 720 // 512, matched=name != "one step")
        job = nkm.Reconstructor(scan, MATERIALS, sized_grid("cone", size), device="cuda", **options)
        host, device = peaks(machine, functools.partial(job, scan))
        estimate = plan_of(scan, sized_grid("cone", size), Room("cuda:0", 1e12, 1e12), **options).parts[0].peak
        rows.append([name, *(f"{value / 1e9:.1f}" for value in (device, estimate.device, host, estimate.host))])
    return table(["method", "device, GB", "its estimate", "host, GB", "its estimate"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="rewrite the tables of docs/gpu.md")
    mode.add_argument("--quick", action="store_true", help="tiny sizes, to check the script; the figures mean nothing")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    mock_cuda.install()
    size = 32 if arguments.quick else 512
    for name, text in zip(("call", "threads", "memory"), (*warm_call(size), memory(size)), strict=True):
        publish("gpu.md", name, text, arguments.write)


if __name__ == "__main__":
    main()
