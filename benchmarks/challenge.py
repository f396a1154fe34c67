"""A sparse-view, noiseless breast scan in the manner of the AAPM 2022 spectral challenge, with a phantom of our own."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

import nkm_gpu as nkm

BASIS = ("adipose", "bone")
# The prior's weight falls with the stated noise, so the images approach the least-variation exact solution.
STAGES = ((1e-2, 10), (3e-3, 15), (1e-3, 15), (3e-4, 15), (1e-4, 15), (3e-5, 15), (1e-5, 15), (3e-6, 15))


def breast(grid: nkm.Grid) -> np.ndarray:
    """Adipose tissue with random glandular patches, skin and calcifications, each a fixed mixture of the basis."""
    random, size, (x, y, _) = np.random.default_rng(2022), grid.shape[0], grid.coordinates()
    radius, energies = np.hypot(x, y[:, None]), np.arange(20, 80.0)
    texture = gaussian_filter(random.normal(size=grid.shape), size / 80)
    tissue = (radius < 8).astype(int)
    tissue[((texture > 0.5 * texture.std()) & (radius < 6.5)) | ((radius > 7.85) & (radius < 8))] = 2
    for spot in random.uniform(-4, 4, (12, 2)):
        tissue[np.hypot(x - spot[0], y[:, None] - spot[1]) < max(0.06, grid.pixel_size)] = 3
    basis, gland = np.array([nkm.Material.named(name).at(energies) for name in BASIS]), nkm.Material.named("muscle")
    glandular = np.linalg.lstsq(basis.T, gland.density * gland.at(energies), rcond=None)[0]
    return np.moveaxis(np.array([[0, 0], [0.95, 0], glandular, [0, 1.92]])[tissue], -1, 0)


def rmse_against_time(size: int = 512) -> Iterator[tuple[float, int, float, float]]:
    """After each stage: its noise, and the epochs, seconds and RMSE so far."""
    grid, views = nkm.Grid(size, 18 / size), size // 2
    truth, angles = breast(grid), np.arange(views) * 2 * math.pi / views
    pitch = 2 * 100 * math.tan(math.asin(9 / 50)) / (2 * size)
    beams = [nkm.FanBeam(angles + shift, 2 * size, pitch, 50, 100) for shift in (0, math.pi / views)]
    scan = nkm.simulate(truth, grid, BASIS, [nkm.Spectrum.tube(50), nkm.Spectrum.tube(80)], beams)
    started, result, epochs = time.perf_counter(), None, 0
    for noise, count in STAGES:
        # Long steps, since half of what is unknown is fixed by the prior alone.
        result = nkm.reconstruct(
            scan,
            BASIS,
            grid,
            relaxation=4,
            noise=noise,
            max_epochs=count,
            tolerance=0,
            initial=result,
            projector="exact",
        )
        epochs += count
        yield noise, epochs, time.perf_counter() - started, float(np.sqrt(np.mean((result.images - truth) ** 2)))
