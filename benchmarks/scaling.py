"""How time and memory grow with the work, and how near the kernels come to the machine's limits."""

from __future__ import annotations

import ctypes
import math
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import nkm_gpu as nkm
from benchmarks import baselines
from benchmarks.jobs import random_rays
from benchmarks.report import race
from benchmarks.scenes import EXACTLY, fan_scan, pair, paper_scan
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.views import ViewSet

# Looked up here, so that no timed process waits for the attenuation database.
MATERIALS = [nkm.Material.named(name) for name in ("water", "bone")]
Rows = list[list[Any]]
# Vector operations for one bin of two spectra and two materials in float64: exponent, power of two, sums.
BIN_OPERATIONS = 2 + 14 + 8
# For a pixel of two materials, both ways: placing its edges, moving records, and sums; or resampling and two cells.
SLICE_OPERATIONS, VOLUME_OPERATIONS = 2 * (11 + 16 + 5), 2 * (6 + 8 + 4)


def memory_bytes(field: str) -> int:
    """This process's own; the peak from getrusage would include its parent's."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, int]:
    started = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - started, memory_bytes("VmHWM")


def alone(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()


def _decompose(copies: int, spectra: Any) -> tuple[float, int]:
    data = np.tile(random_rays(390, spectra)[1].astype(np.float32), (1, copies, 1))
    return _timed(nkm.decompose, data, spectra, MATERIALS, device="cpu")


def growth(scale: float) -> Rows:
    rows = []

    def compare(job: str, work: float, small: tuple[float, int], large: tuple[float, int]) -> None:
        cells = [f"{peak / 1e9:.2f} GB" for _, peak in (small, large)]
        rows.append([job, *cells, f"{work:.1f}", f"{large[0] / small[0]:.1f}", f"{large[1] / small[1]:.2f}"])

    copies = max(1, round(100 * scale))
    compare(
        "`decompose`, float32, 20 and 200 M rays", 10, *(alone(_decompose, n, pair()) for n in (copies, 10 * copies))
    )
    with tempfile.TemporaryDirectory() as folder:

        def from_file(scene: Any, **options: Any) -> tuple[float, int]:
            scene.scan.save(path := Path(folder) / "scan.h5")
            return alone(
                _timed,
                nkm.reconstruct_file,
                path,
                path.with_name("r.h5"),
                MATERIALS,
                scene.grid,
                overwrite=True,
                device="cpu",
                **options,
            )

        sizes = [round(size * scale ** (1 / 3)) for size in (512, 1104)]
        scenes = (fan_scan(nkm.forbild(size), size, size * 720 // 512, size * 3 // 2, 1e5) for size in sizes)
        compare(
            "one-step, 512 and 1104 pixels across, 2 epochs",
            (sizes[1] / sizes[0]) ** 3,
            *(from_file(s, max_epochs=2) for s in scenes),
        )
        stacks = (paper_scan(round(64 * scale ** (1 / 3)), slices=count, precision="float32") for count in (32, 320))
        compare(
            "a streamed stack, 32 and 320 slices of 64 x 64, 4 epochs",
            10,
            *(from_file(s, max_epochs=4) for s in stacks),
        )
    return rows


def _footprint_limits(scale: float, operation: float) -> list[tuple[str, float, float, int, str]]:
    """A projection and its adjoint, of two materials. `operation` is the time of one multiply-add."""
    side, angles, kernels = round(128 * scale ** (1 / 3)), np.arange(48) * math.pi / 24, []
    pairs = {
        "slice": (nkm.FanBeam(angles, 6 * side, 8 / side, 54, 95), nkm.Grid(4 * side, 6.4 / side), SLICE_OPERATIONS),
        "volume": (
            nkm.ConeBeam(angles, side, 46 / side, 54, 95, rows=side),
            nkm.Grid((side,) * 3, 25.6 / side),
            VOLUME_OPERATIONS,
        ),
    }
    for name, (beam, grid, operations) in pairs.items():
        view_set = ViewSet(FootprintSpace(CpuBackend(1), np.float32, grid, 2, 1), [beam])
        ((seconds, _),) = race(lambda views=view_set: views.backproject(views.project(views.space.zeros())))
        count = beam.views * math.prod(grid.shape)
        kernels.append(
            (
                f"footprints of a {name}, float32",
                seconds,
                operations * operation * count,
                count,
                f"{operations} vector operations",
            )
        )
    return kernels


def limits(scale: float) -> Rows:
    """Each kernel's time on one thread, beside the time that its arithmetic and memory traffic alone would take."""
    native, rounds, spectra, scene = baselines.native(), 20_000_000, pair("I"), paper_scan(128 if scale == 1 else 32)
    paths, data = random_rays(int(3907 * scale), spectra)
    model, rays = SpectralModel.of(spectra, MATERIALS), paths[0].size
    rows = RowSet([channel.geometry for channel in scene.scan.channels], scene.grid, "exact", np.float64)
    matrix, pitch, hits = rows.matrix(padded=True), rows.layout.pitch, rows.waves.order.size
    image = np.zeros((rows.layout.pixels + pitch, 2))
    sampled = [matrix[[ray]].indices.astype(np.int32) for ray in rows.waves.order[:: hits // 200]]
    solver = nkm.Reconstructor(scene.scan, MATERIALS, scene.grid, max_epochs=2, threads=1, device="cpu", **EXACTLY)

    def traffic() -> None:
        for pixels in sampled:
            native.touch(
                baselines.pointer(image),
                baselines.pointer(pixels),
                pixels.size,
                pitch,
                ctypes.c_long(hits // len(sampled)),
            )

    (peak, _), (touch, _), (full, _), (_, result) = race(
        lambda: native.multiply_add(ctypes.c_long(rounds), ctypes.c_double(0.5)),
        traffic,
        lambda: nkm.decompose(data, spectra, MATERIALS, threads=1, device="cpu"),
        lambda: solver(scene.scan),
    )
    operation = peak / (rounds * 12 * 8)
    evaluation = operation * BIN_OPERATIONS * model.energies.size
    kernels = [
        ("block step, float64", full, evaluation * rays, rays, f"1 evaluation of {model.energies.size} bins"),
        (
            "row action, float64",
            result.history[-1].seconds,
            touch + evaluation * hits,
            hits,
            "reading and writing the row's pixels, and 1 evaluation",
        ),
    ]
    kernels += _footprint_limits(scale, operation / 2)
    lines = [
        [name, f"{ours / count * 1e9:.2f}", f"{least / count * 1e9:.2f}", f"{least / ours:.0%}", what]
        for name, ours, least, count, what in kernels
    ]
    return [*lines, ["one core's arithmetic", "", "", "", f"{2e-9 / operation:.0f} GFLOP/s in float64"]]


def batch(scale: float) -> Rows:
    size, count = round(256 * scale ** (1 / 3)), math.ceil(10 * scale)
    scene, rows = fan_scan(nkm.forbild(size), size, size * 360 // 256, size * 450 // 256, 1e5), []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"scan-{index}.h5" for index in range(count)]
        for path in paths:
            scene.scan.save(path)
        for workers, threads in ((1, 1), (1, 2), (2, 1)):
            out = Path(folder) / f"out-{workers}-{threads}"
            started = time.perf_counter()
            outcomes = nkm.reconstruct_batch(
                paths, out, MATERIALS, scene.grid, workers=workers, threads=threads, device="cpu"
            )
            rows.append(
                [workers, threads, sum(outcome.status == "done" for outcome in outcomes), time.perf_counter() - started]
            )
    return [[*row[:3], f"{row[3]:.1f} s", f"{rows[0][3] / row[3]:.2f}"] for row in rows]
