"""What we are measured against."""

from __future__ import annotations

import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import nkm_gpu as nkm
from benchmarks.scenes import MATERIALS, Scene
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.fbp import filtered_backprojection
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import project

TABLE_SIZE = 1201
# Rays at a time: small enough for NumPy's temporaries to stay in cache.
NUMPY_BLOCK = 512


@functools.cache
def native() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "native.so", Path(__file__).with_name("native.c")
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def table_look_up(data: np.ndarray, spectra: list[nkm.Spectrum]) -> Callable[[], np.ndarray]:
    """A bare C bilinear look-up, as in LEAP. Building the table is not part of the call."""
    tops = data.max(axis=1).astype(float)
    nodes = np.stack(np.meshgrid(*(np.linspace(0, top, TABLE_SIZE) for top in tops), indexing="ij"))
    table = np.moveaxis(nkm.decompose(nodes, spectra, MATERIALS, max_steps=12, device="cpu").sinograms, 0, -1)
    table, look_up = np.ascontiguousarray(table, np.float32), native().look_up

    def run() -> np.ndarray:
        paths = np.empty_like(data)
        look_up(
            pointer(table),
            TABLE_SIZE,
            *map(ctypes.c_float, tops),
            pointer(data),
            pointer(paths),
            ctypes.c_ssize_t(data.shape[1]),
        )
        return paths

    return run


def numpy_newton(data: np.ndarray, spectra: list[nkm.Spectrum], materials: Any, steps: int = 5) -> np.ndarray:
    """Vectorised Newton, or Gauss-Newton, from zero: each channel over its own bins.

    `data` is (channels, views, columns).
    """
    whole = SpectralModel.of(spectra, materials)
    models, count = [whole.channel(index) for index in range(len(spectra))], len(whole.materials)
    paths = np.zeros((*data.shape[1:], count))
    for view, z in enumerate(paths):
        for _ in range(steps):
            residuals, jacobian = np.empty((len(z), len(models), 1)), np.empty((len(z), len(models), count))
            for index, model in enumerate(models):
                terms = np.exp(z @ -model.attenuation) * model.weights[0]
                total = terms.sum(axis=1, keepdims=True)
                residuals[:, index] = data[index, view, :, None] + np.log(total)
                jacobian[:, index] = terms @ model.attenuation.T / total
            if len(models) > count:
                jacobian, residuals = jacobian.mT @ jacobian, jacobian.mT @ residuals
            z += np.linalg.solve(jacobian, residuals)[..., 0]
    return np.moveaxis(paths, -1, 0)


def astra_art(scene: Scene) -> Callable[[], np.ndarray]:
    """One epoch of ASTRA's CPU ART over all the scene's rays: linear, and one material."""
    import astra

    beams, size = [channel.geometry for channel in scene.scan.channels], scene.grid.shape[0]
    angles = np.random.default_rng(0).permutation(np.concatenate([beam.angles for beam in beams]))
    rays = astra.create_proj_geom("parallel", beams[0].pitch / scene.grid.pixel_size, beams[0].columns, angles)
    volume = astra.create_vol_geom(size, size)
    projector = astra.create_projector("line", rays, volume)
    sinogram, image = astra.create_sino(scene.truth[0], projector)[0], astra.data2d.create("-vol", volume)
    config = astra.astra_dict("ART") | {
        "ProjectorId": projector,
        "ProjectionDataId": sinogram,
        "ReconstructionDataId": image,
    }
    algorithm = astra.algorithm.create(config)

    def run() -> np.ndarray:
        astra.data2d.store(image, 0)
        astra.algorithm.run(algorithm, angles.size * beams[0].columns)
        return astra.data2d.get(image)

    return run


def afire(scene: Scene, relaxation: float = 1.0) -> Iterator[np.ndarray]:
    """Simplified Newton: FBP of each channel's residual, mixed by the inverse Jacobian at zero. On our own kernels."""
    backend, grid, channels = CpuBackend(), scene.grid, scene.scan.channels
    rows = [RowSet([channel.geometry], grid, "exact", np.float64) for channel in channels]
    space, images = TracedSpace(backend, np.float64, grid, 2, 1), np.zeros((2, *grid.shape))
    mixing = np.linalg.inv(
        SpectralModel.of([channel.spectrum for channel in channels], MATERIALS).jacobian(np.zeros(2))
    )
    while True:
        corrections = []
        for channel, rays in zip(channels, rows, strict=True):
            paths = project(space, rays, images[:, None])
            residual = channel.sinogram[:, None] - nkm.forward_model(paths, [channel.spectrum], MATERIALS, device="cpu")
            corrections.append(filtered_backprojection(backend, np.float64, residual, channel.geometry, grid)[0, 0])
        images = images + relaxation * np.tensordot(mixing, corrections, 1)
        yield images
