"""What is installed, which devices work, and whether they agree with the CPU."""

from __future__ import annotations

import functools
import json
import platform
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import nkm_gpu as nkm
from nkm_gpu.backends import cuda
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.cupy_import import INSTALL
from nkm_gpu.backends.memory import free_host_bytes
from nkm_gpu.cli import parity
from nkm_gpu.cli.options import Overwrite, say
from nkm_gpu.cli.timings import measure, timed
from nkm_gpu.errors import InputError
from nkm_gpu.storage.atomic import check_destination, replacing

PACKAGES = "nkm-gpu numpy scipy h5py astra-toolbox spekpy xraydb cupy-cuda12x cupy-cuda13x distributed pydicom"
TIMED_RAYS, TIMED_SIZE = 2_000_000, 256
# The sides of the benchmark's slice and volume.
GPU_SIZES, CPU_SIZES = (512, 256), (256, 96)


def _timings(devices: list[str]) -> None:
    spectra, materials, grid = parity.bell_spectra(1.0), parity.MATERIALS, nkm.Grid(TIMED_SIZE, 25.6 / TIMED_SIZE)
    paths = np.random.default_rng(0).random((2, TIMED_RAYS)) * [[30], [8]]
    data = nkm.forward_model(paths, spectra, materials, precision="float32", device="cpu")
    angles = np.arange(TIMED_SIZE) * np.pi / TIMED_SIZE
    beams = [nkm.ParallelBeam(angles + shift, TIMED_SIZE, grid.pixel_size) for shift in (0, angles[1] / 2)]
    scan = nkm.simulate(nkm.forbild(TIMED_SIZE), grid, materials, spectra, beams, photons=1e5, device="cpu")
    for device in devices:
        rate = TIMED_RAYS / timed(functools.partial(nkm.decompose, data, spectra, materials, device=device), 1)[0]
        solver = nkm.Reconstructor(scan, materials, grid, device=device, max_epochs=3, tolerance=0)
        say(
            f"  {device}: decompose {rate / 1e6:.1f} M rays/s; 3 epochs at {TIMED_SIZE} x "
            f"{TIMED_SIZE} in {timed(functools.partial(solver, scan), 1)[0]:.2f} s"
        )


def _installation() -> dict[str, Any]:
    from importlib import metadata

    python, versions = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}", {}
    say(python)
    for package in PACKAGES.split():
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "is not installed"
        say(f"  {package} {versions[package]}")
    host = CpuBackend()
    cpu = f"{host.threads} threads, {host.instruction_set} kernels, {free_host_bytes() / 2**30:.1f} GiB free"
    say(f"cpu: {cpu}")
    return {"python": python, "packages": versions, "cpu": cpu}


def _examined(index: int, description: str) -> dict[str, Any]:
    """`parity` is each job's distance from the CPU."""
    device, obstacle, distances = f"cuda:{index}", cuda.probe(index), {}
    say(f"{device}: {description}" + (f"; cannot be used: {obstacle} {INSTALL}" if obstacle else ""))
    for name, job in () if obstacle else parity.JOBS.items():
        distance = distances[name] = parity.difference(job, device, "float32")
        say(f"  {name}: {distance:.1e} from the CPU, {'ok' if distance <= parity.TOLERANCE['float32'] else 'FAILED'}")
    works = not obstacle and all(distance <= parity.TOLERANCE["float32"] for distance in distances.values())
    return {"device": device, "description": description, "obstacle": obstacle, "parity": distances, "works": works}


def _benchmark(device: str) -> list[dict[str, Any]]:
    say(f"Benchmark on {device}, in float32 and with transfers:")
    lines = []
    for line in measure(device, *(CPU_SIZES if device == "cpu" else GPU_SIZES)):
        astra = line.get("astra", {})
        beside = f"; ASTRA {astra['seconds']:.3f} s" if "seconds" in astra else f"; {astra['not run']}" if astra else ""
        say(f"  {line['job']}: {line['seconds']:.3f} s{beside}")
        lines.append(line)
    return lines


def doctor(
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Also time larger jobs beside ASTRA's, and write everything as JSON.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Where the benchmark goes; nkm-gpu-benchmark.json unless given."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print versions and devices. On a GPU, compare it with the CPU and time both."""
    if not benchmark and (output or overwrite):
        raise InputError("Only the benchmark writes a file. Add --benchmark.")
    output = check_destination(output or "nkm-gpu-benchmark.json", overwrite) if benchmark else None
    report, gpus = _installation(), []
    if cuda.device_count():
        gpus = [_examined(*numbered) for numbered in enumerate(cuda.describe_devices())]
    else:
        say(f"cuda cannot be used: {cuda.probe(0)} {INSTALL}")
    working = [gpu["device"] for gpu in gpus if gpu["works"]]
    if gpus:
        say("Timings, in float32 and with transfers:")
        _timings(["cpu", *working])
    if output:
        report |= {"gpus": gpus, "times": _benchmark(working[0] if working else "cpu")}
        with replacing(output, overwrite) as temporary:
            temporary.write_text(json.dumps(report, indent=1), encoding="utf-8")
        say(f"Wrote {output}.")
    if len(working) < len(gpus):
        raise typer.Exit(1)
