"""The spectra, phantoms and scans that the benchmarks share."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

import nkm_gpu as nkm

MATERIALS = ("water", "bone")
EXACTLY = {"regularization": 0, "precision": "float64"}


class Scene(NamedTuple):
    scan: nkm.Scan
    truth: np.ndarray
    grid: nkm.Grid


def pair(name: str = "II") -> list[nkm.Spectrum]:
    return [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140, {"Al": 2.5} | ({"Cu": 1.0} if name == "II" else {}))]


def paper_scan(size: int = 128, *, slices: int = 0, width: float = 2.0, spectra: Any = None, **options: Any) -> Scene:
    """The paper's Test 2 at `size` 128, and in proportion at other sizes."""
    truth, grid, views = nkm.forbild(size), nkm.Grid(size, width / size), 3 * size
    truth = truth[:, None] * np.linspace(1, 0.7, slices)[:, None, None] if slices else truth
    angles = np.arange(views) * math.pi / views
    beams = [nkm.ParallelBeam(angles + shift, views, 1.5 * width / views) for shift in (0, math.pi / (4 * size))]
    return Scene(nkm.simulate(truth, grid, MATERIALS, spectra or pair(), beams, device="cpu", **options), truth, grid)


def fan_scan(
    fine: np.ndarray, size: int, views: int, columns: int, photons: float | None, *, matched: bool = False
) -> Scene:
    """A life-size kVp-switching scan of `fine` images, to be reconstructed on a coarser grid of `size`."""
    angles, factor = np.arange(views) * 2 * math.pi / views, fine.shape[-1] // size
    pitch, shifts = 49.5 / columns, (0, 0 if matched else math.pi / views)
    beams = [nkm.FanBeam(angles + shift, columns, pitch, 54, 95, pitch / 4) for shift in shifts]
    spectra = [spectrum.filtered("Al", 4) for spectrum in pair()]
    scan = nkm.simulate(
        fine, nkm.Grid(fine.shape[1:], 25.6 / fine.shape[-1]), MATERIALS, spectra, beams, photons=photons, device="cpu"
    )
    return Scene(scan, fine.reshape(2, size, factor, size, factor).mean(axis=(2, 4)), nkm.Grid(size, 25.6 / size))
