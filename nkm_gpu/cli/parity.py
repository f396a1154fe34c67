"""Small jobs that reach every kernel, for comparing a device with the CPU."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nkm_gpu.geometry.beams import Beam, ConeBeam, FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.decompose import decompose, forward_model
from nkm_gpu.pipeline.reconstructor import reconstruct
from nkm_gpu.simulation.phantoms import forbild
from nkm_gpu.simulation.simulate import simulate

MATERIALS = ("water", "bone")
# Sums run in another order on each device, and the spectra amplify the difference.
TOLERANCE = {"float32": 2e-3, "float64": 1e-9}

# Takes the device and the precision.
Job = Callable[[str, str], Any]


def bell_spectra(step: float = 4.0) -> list[Spectrum]:
    energies = np.arange(20, 140, step)
    return [Spectrum(energies, np.exp(-(((energies - mean) / 18) ** 2))) for mean in (50, 90)]


def _reconstruction(shift: float, *, slices: int = 0, cone: bool = False, views: int = 14, **options: Any) -> Job:
    def job(device: str, precision: str) -> Any:
        images, angles = forbild(10, oversample=4), np.arange(views) * 2 * math.pi / views
        images = images[:, None] * np.linspace(1, 0.5, slices)[:, None, None] if slices else images
        grid = Grid(images.shape[1:], 1.0)
        beams: list[Beam] = [
            ConeBeam(turned, 12, 2.0, 30, 50, 0.3, rows=3)
            if cone
            else FanBeam(turned, 18, 1.3, 30, 50, 0.3, curved=True)
            for turned in (angles, angles + shift)
        ]
        scan = simulate(images, grid, MATERIALS, bell_spectra(), beams, photons=1e5, device="cpu")
        given: dict[str, Any] = {"max_epochs": 3} | options
        return reconstruct(scan, MATERIALS, grid, device=device, precision=precision, **given).images

    return job


def _decomposition(device: str, precision: str) -> Any:
    paths = np.random.default_rng(0).random((2, 300)) * [[30], [8]]
    data = forward_model(paths, bell_spectra(1.0), MATERIALS, device=device, precision=precision)
    return np.stack([data, decompose(data, bell_spectra(1.0), MATERIALS, device=device, precision=precision).sinograms])


JOBS: dict[str, Job] = {
    "decompose": _decomposition,
    "two-step, FBP": _reconstruction(0, inversion="fbp"),
    "two-step, no prior": _reconstruction(0, regularization=0),
    "two-step, prior": _reconstruction(0, method="two-step"),
    "one-step, shared rays, many views": _reconstruction(0, views=100, max_epochs=1),
    "one-step, no prior": _reconstruction(0.2, regularization=0),
    "one-step, prior and bounds, stack": _reconstruction(0.2, slices=2, bounds=(0, None)),
    "one-step, cone beam, many views": _reconstruction(0.06, slices=3, cone=True, views=50, max_epochs=1),
    "two-step, prior, traced": _reconstruction(0, method="two-step", projector="exact"),
    "one-step, prior, traced": _reconstruction(0.2, slices=2, projector="exact"),
    "two-step, FDK": _reconstruction(0, slices=3, cone=True, inversion="fbp"),
}


def difference(job: Job, device: str, precision: str) -> float:
    """The relative distance between a job's results on `device` and on the CPU."""
    expected = job("cpu", precision)
    return float(np.linalg.norm(job(device, precision) - expected) / np.linalg.norm(expected))
