"""What is installed, which devices work, and whether they agree with the CPU."""

from __future__ import annotations

import functools
import platform
import time
from collections.abc import Callable

import numpy as np
import typer

import nkm_gpu as nkm
from nkm_gpu.backends import cuda
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.cupy_import import INSTALL
from nkm_gpu.backends.memory import free_host_bytes
from nkm_gpu.cli import parity
from nkm_gpu.cli.options import say

PACKAGES = "nkm-gpu numpy scipy h5py astra-toolbox spekpy xraydb cupy-cuda12x cupy-cuda13x distributed pydicom"
TIMED_RAYS, TIMED_SIZE = 2_000_000, 256


def _seconds(job: Callable[[], object]) -> float:
    """The second of two runs: the first compiles."""
    job()
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def _timings(devices: list[str]) -> None:
    spectra, materials, grid = parity.bell_spectra(1.0), parity.MATERIALS, nkm.Grid(TIMED_SIZE, 25.6 / TIMED_SIZE)
    paths = np.random.default_rng(0).random((2, TIMED_RAYS)) * [[30], [8]]
    data = nkm.forward_model(paths, spectra, materials, precision="float32", device="cpu")
    angles = np.arange(TIMED_SIZE) * np.pi / TIMED_SIZE
    beams = [nkm.ParallelBeam(angles + shift, TIMED_SIZE, grid.pixel_size) for shift in (0, angles[1] / 2)]
    scan = nkm.simulate(nkm.forbild(TIMED_SIZE), grid, materials, spectra, beams, photons=1e5, device="cpu")
    for device in devices:
        rate = TIMED_RAYS / _seconds(functools.partial(nkm.decompose, data, spectra, materials, device=device))
        solver = nkm.Reconstructor(scan, materials, grid, device=device, max_epochs=3, tolerance=0)
        say(
            f"  {device}: decompose {rate / 1e6:.1f} M rays/s; 3 epochs at {TIMED_SIZE} x "
            f"{TIMED_SIZE} in {_seconds(functools.partial(solver, scan)):.2f} s"
        )


def doctor() -> None:
    """Print versions and devices. On a GPU, compare it with the CPU and time both."""
    from importlib import metadata

    say(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in PACKAGES.split():
        try:
            say(f"  {package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            say(f"  {package} is not installed")
    host = CpuBackend()
    say(f"cpu: {host.threads} threads, {host.instruction_set} kernels, {free_host_bytes() / 2**30:.1f} GiB free")
    if not cuda.device_count():
        say(f"cuda cannot be used: {cuda.probe(0)} {INSTALL}")
        return
    working = []
    for index, description in enumerate(cuda.describe_devices()):
        device, obstacle = f"cuda:{index}", cuda.probe(index)
        say(f"{device}: {description}" + (f"; cannot be used: {obstacle} {INSTALL}" if obstacle else ""))
        agrees = obstacle is None
        for name, job in parity.JOBS.items() if agrees else ():
            distance = parity.difference(job, device, "float32")
            agrees &= (close := distance <= parity.TOLERANCE["float32"])
            say(f"  {name}: {distance:.1e} from the CPU, {'ok' if close else 'FAILED'}")
        working += [device] if agrees else []
    say("Timings, in float32 and with transfers:")
    _timings(["cpu", *working])
    if len(working) < cuda.device_count():
        raise typer.Exit(1)
