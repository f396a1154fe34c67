"""Cone beams and large slices with default settings: time, memory and threads, and RTK and svmbir where installed."""

from __future__ import annotations

import argparse
import cProfile
import importlib.util
import logging
import math
import pstats
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import nkm_gpu as nkm
from benchmarks.report import publish, race, table
from benchmarks.scaling import MATERIALS, alone, memory_bytes
from benchmarks.scenes import fan_scan, pair
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.inspection.correct import examine
from nkm_gpu.inspection.inspect import inspect_corrected, review
from nkm_gpu.solvers.refit import Refit
from tests.shapes import ball, paths, turn

SHAPES = [
    ((0, 0, 0), (10, 8.5, 10), {"water": 1}),
    ball(4, 2, 1, 2, water=-1, bone=1.8),
    ball(-4, -2, -2, 2.2, water=-0.7),
    ball(0, 4, 4, 1.5, water=0.05),
]
PHOTONS = 3e5


def cone_scan(size: int, views: int, *, matched: bool = False) -> tuple[nkm.Scan, nkm.Grid]:
    """Exact chords through the shapes, with Gaussian noise of the photons' variance."""
    random, channels = np.random.default_rng(0), []
    for start, spectrum in zip((0, 0 if matched else 0.5), pair(), strict=True):
        beam, spectrum = (
            nkm.ConeBeam(turn(views, start=start), size, 46 / size, 54, 95, rows=size),
            spectrum.filtered("Al", 4),
        )
        sinogram = np.empty(beam.shape, np.float32)
        for first in range(0, views, 4):
            lengths = paths(SHAPES, some_views(beam, slice(first, first + 4)))
            clean = nkm.forward_model(np.float32(list(lengths.values())), [spectrum], list(lengths))[0]
            sinogram[first : first + 4] = clean + random.standard_normal(clean.shape, np.float32) * np.exp(
                clean / 2
            ) / math.sqrt(PHOTONS)
        channels.append(nkm.Channel(sinogram, spectrum, beam, PHOTONS))
    return nkm.Scan(channels), nkm.Grid((size,) * 3, 25.6 / size)


def water_error(result: nkm.Result) -> float:
    """HU RMS in a slab of plain water through the middle."""
    x, y, z = result.grid.coordinates()
    box = np.ix_(np.abs(z) < 6, np.abs(y + 5.5) < 0.8, np.abs(x - 1) < 2)
    return float(np.sqrt(np.mean(result.vmi(70, unit="HU")[box] ** 2)))


def _memory(path: Path, grid: nkm.Grid, options: dict[str, Any]) -> float:
    """The peak over an idle process that has done a tiny job, and so has loaded all its libraries."""
    cone_scan(24, 24, matched=True)[0].save(tiny := path.with_name("tiny.h5"))
    nkm.reconstruct(nkm.Scan.load(tiny), MATERIALS, **options)
    idle = memory_bytes("VmRSS")
    nkm.reconstruct(nkm.Scan.load(path), MATERIALS, grid, device="cpu", **options)
    return memory_bytes("VmHWM") - idle


def _shares(job: Callable[[], object]) -> list[str]:
    """Of the run's time: in the checks and corrections, and in the refit."""
    profile = cProfile.Profile()
    profile.runcall(job)
    timings = pstats.Stats(profile).stats

    def seconds(*functions: Callable[..., Any]) -> float:
        keys = [cProfile.label(function.__code__) for function in functions]
        return sum(timings[key][3] for key in keys if key in timings)

    groups = (examine, inspect_corrected, review), (Refit.__init__, Refit.__call__)
    return [f"{seconds(*group) / seconds(nkm.Reconstructor.__call__):.0%}" for group in groups]


def defaults(folder: Path, scale: float) -> str:
    size, side, rows = round(128 * scale), round(512 * scale), []
    plane = fan_scan(nkm.forbild(2 * side), side, side * 720 // 512, side * 3 // 2, 2e5)
    jobs = {
        f"{side} x {side}, kVp switching": (plane.scan, plane.grid, {}),
        f"{size} cubed, kVp switching": (*cone_scan(size, size * 180 // 128), {}),
        f"{size} cubed, matched, FDK": (*cone_scan(size, size * 180 // 128, matched=True), {"inversion": "fbp"}),
    }
    for name, (scan, grid, options) in jobs.items():
        runs = [
            lambda n=n, job=(scan, MATERIALS, grid), o=options: nkm.reconstruct(*job, threads=n, device="cpu", **o)
            for n in (2, 1)
        ]
        (two, result), (one, _) = race(*runs, rounds=3)
        rows.append([name, f"{two:.2f} s", f"{one / two:.2f}", len(result.history), *_shares(runs[0]), "", ""])
        if len(grid.shape) == 3:
            scan.save(folder / "scan.h5")
            per_voxel = alone(_memory, folder / "scan.h5", grid, options) / math.prod(grid.shape)
            rows[-1][-2:] = f"{per_voxel:.0f}", f"{water_error(result):.1f}"
    return table(
        [
            "job",
            "2 threads",
            "1 thread over 2",
            "epochs",
            "in checks",
            "in the refit",
            "bytes a voxel",
            "HU RMS in water",
        ],
        rows,
    )


def _rtk_fdk(sinogram: np.ndarray, beam: nkm.ConeBeam, grid: nkm.Grid) -> Any:
    import itk
    from itk import RTK

    geometry, kind = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for angle in np.degrees(beam.angles):
        geometry.AddProjection(beam.source_to_axis, beam.source_to_detector, float(angle))
    projections = itk.image_from_array(sinogram)
    projections.SetSpacing([beam.pitch, beam.row_pitch, 1])
    projections.SetOrigin([beam.positions()[0], beam.row_positions()[0], 0])

    def run() -> Any:
        volume = itk.image_from_array(np.zeros(grid.shape, np.float32))
        volume.SetSpacing([grid.pixel_size] * 3)
        volume.SetOrigin([float(grid.coordinates()[0][0])] * 3)
        fdk = RTK.FDKConeBeamReconstructionFilter[kind].New(Geometry=geometry)
        fdk.SetInput(0, volume)
        fdk.SetInput(1, projections)
        fdk.Update()
        return itk.array_from_image(fdk.GetOutput())

    return run


def peers(folder: Path, scale: float) -> str:
    """The peers get one linear image's data; we decompose, and make two images."""
    rows, size = [], round(128 * scale)
    if importlib.util.find_spec("itk"):
        scan, grid = cone_scan(size, size * 180 // 128, matched=True)
        beam, middle = scan.channels[0].geometry, (slice(size // 2 - 2, size // 2 + 2),) * 3
        water = np.float32(paths(SHAPES[:1], beam)["water"])
        (ours, _), (theirs, image) = race(
            lambda: nkm.reconstruct(scan, MATERIALS, grid, inversion="fbp", device="cpu"), _rtk_fdk(water, beam, grid)
        )
        assert abs(image[middle].mean() - 1) < 0.02
        rows.append([f"FDK, {size} cubed", f"RTK: {theirs:.2f} s", f"{2 * theirs / ours:.1f}"])
    if importlib.util.find_spec("svmbir"):
        import svmbir

        grid, truth = nkm.Grid(size, 25.6 / size), nkm.forbild(size)
        beam = nkm.ParallelBeam(turn(size * 3 // 2, 180), size, 25.6 / size)
        scan = nkm.simulate(truth, grid, MATERIALS, pair(), beam, photons=2e5)
        data = scan.channels[1].sinogram[:, None].astype(np.float32)

        def mbir() -> Any:
            return svmbir.recon(data, beam.angles, weight_type="transmission", svmbir_lib_path=str(folder), verbose=0)

        # Its matrix is made once and kept on disk, outside the time.
        mbir()
        (ours, _), (theirs, _) = race(lambda: nkm.reconstruct(scan, MATERIALS, grid, device="cpu"), mbir)
        rows.append([f"with a prior, {size} x {size}", f"svmbir: {theirs:.2f} s", f"{2 * theirs / ours:.1f}"])
    return table(["job", "peer, one image", "its time over ours, for each image"], rows)


def _from_file(folder: Path, grid: nkm.Grid) -> tuple[float, int]:
    started = time.perf_counter()
    nkm.reconstruct_file(
        folder / "huge.h5", folder / "result.h5", MATERIALS, grid, device="cpu", checkpoint_seconds=3600
    )
    return time.perf_counter() - started, memory_bytes("VmHWM")


def huge(folder: Path, scale: float) -> str:
    scan, grid = cone_scan(round(512 * scale), round(360 * scale))
    scan.save(folder / "huge.h5")
    del scan
    seconds, peak = alone(_from_file, folder, grid)
    result = nkm.Result.load(folder / "result.h5")
    cells = [
        f"{seconds:.0f} s",
        f"{peak / 1e9:.1f} GB",
        len(result.history),
        f"{water_error(result):.1f}",
        len(result.warnings),
    ]
    return table(["time", "peak memory", "epochs", "HU RMS in water", "warnings"], [cells])


def main() -> None:
    sections = {"defaults": defaults, "outside": peers, "huge": huge}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=["defaults", "outside"])
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="rewrite the tables of docs/benchmarks.md")
    mode.add_argument("--quick", action="store_true", help="tiny sizes, to check the script; the figures mean nothing")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as folder:
            text = sections[name](Path(folder), 0.25 if arguments.quick else 1)
            publish("benchmarks.md", name, text, arguments.write and name != "huge")


if __name__ == "__main__":
    main()
