"""The scan that a config describes."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.settings import DEFAULT_MATERIALS
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import ParallelBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.importers.arrays import read_array
from nkm_gpu.jobs.config import Config
from nkm_gpu.physics.material import Material, as_materials
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.simulation.phantoms import forbild
from nkm_gpu.simulation.simulate import simulate


def materials_of(config: Config) -> tuple[Material, ...]:
    return as_materials(
        [entry.build() for entry in config.materials] if config.materials is not None else DEFAULT_MATERIALS
    )


def simulate_config(config: Config, **options: Any) -> tuple[Scan, Any, Grid]:
    """The scan, the true images and their grid. `options` override the config's."""
    if (setup := config.simulate) is None:
        raise InputError("The config has no 'simulate' section. See configs/kvp_switching.yaml for one.")
    images = read_array(setup.images) if setup.images else forbild(setup.size)
    if images.ndim not in (3, 4):
        raise InputError(f"{setup.images} has shape {images.shape}, but must be (materials, [z,] y, x).")
    setup.warn_of(["size"] * bool(setup.images) + ["slices"] * (images.ndim == 4), "these images")
    if setup.slices and images.ndim == 3:
        require_memory("The phantom", 3 * images.nbytes * setup.slices, "Use fewer slices.")
        images = np.repeat(images[:, None], setup.slices, axis=1)
    grid = Grid(images.shape[1:], setup.width / images.shape[-1])
    names, spectra, doses, beams = [], [], [], []
    for source in setup.sources:
        detected = source.detected()
        for index, (spectrum, dose) in enumerate(detected):
            names.append(f"{source.name} {index}".strip() if len(detected) > 1 else source.name)
            spectra.append(spectrum)
            doses.append(dose)
            beams.append(source.geometry.build())
    chosen = {
        "photons": doses,
        "seed": setup.seed,
        "projector": setup.projector,
        **setup.given("scatter", "gain_spread", "pile_up", "cell_samples", "axis_error"),
        **config.given("device", "threads"),
        **options,
    }
    scan = simulate(images, grid, materials_of(config) if setup.images else DEFAULT_MATERIALS, spectra, beams, **chosen)
    return (
        Scan(dataclasses.replace(channel, name=name) for channel, name in zip(scan.channels, names, strict=True)),
        images,
        grid,
    )


def paper_scan(**options: Any) -> tuple[Scan, np.ndarray, Grid]:
    truth, grid, angles = forbild(128), Grid(128, 2 / 128), np.arange(384) * math.pi / 384
    spectra = [Spectrum.tube(80), Spectrum.tube(140, {"Al": 2.5, "Cu": 1.0})]
    beams = [ParallelBeam(angles + shift, 384, 3 / 384) for shift in (0, math.pi / 512)]
    return simulate(truth, grid, ["water", "bone"], spectra, beams, **options), truth, grid
