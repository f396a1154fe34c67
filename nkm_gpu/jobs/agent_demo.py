"""A kVp-switching scan of a body with vials of iodine, beside FBP."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Scan
from nkm_gpu.geometry.beams import FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.reconstructor import reconstruct
from nkm_gpu.reports import figures
from nkm_gpu.simulation.simulate import simulate
from nkm_gpu.values import Floats

FINE, GRID, VIEWS, MATERIALS = Grid(512, 0.05), Grid(256, 0.1), 300, ("water", "iodine")
# x, y and radius in cm, and mg/ml.
VIALS = (
    (-5.5, 2, 1.4, 10),
    (-1.5, 4.5, 1, 5),
    (3, 4, 0.7, 2),
    (6.5, 1, 0.4, 8),
    (4, -2, 0.25, 10),
    (-3.5, -3.5, 0.9, 3),
)


def _disc(x: float, y: float, radius: float, squash: float = 1.0) -> Floats:
    across, up, _ = FINE.coordinates()
    return np.clip(0.5 + (radius - np.hypot(across - x, (up[:, None] - y) / squash)) / FINE.pixel_size, 0, 1)


def agent_scan(**options: Any) -> Scan:
    """`options` are the device and the threads."""
    water = (
        0.93 * _disc(0, 0, 11.5, 0.75) + 0.1 * _disc(0, 0, 10, 0.72) - _disc(0, 0.5, 0.8) + 0.25 * _disc(0.5, -5, 1.3)
    )
    iodine = sum(amount / 1000 * _disc(*place) for *place, amount in VIALS)
    spectra = [Spectrum.tube(80, {"Al": 6}, bin_width=2), Spectrum.tube(140, {"Al": 6, "Cu": 0.3}, bin_width=2)]
    beams = [FanBeam((np.arange(VIEWS) + half) * 2 * np.pi / VIEWS, 264, 0.18, 57, 104, 0.045) for half in (0, 0.5)]
    return simulate(np.stack([water, iodine]), FINE, MATERIALS, spectra, beams, photons=1e5, cell_samples=2, **options)


def beside_fbp(scan: Scan, result: Result, **options: Any) -> list[figures.Panel]:
    """FBP needs shared rays, so the second channel's views are interpolated."""
    low, high = scan.channels
    between = replace(high, sinogram=(high.sinogram + np.roll(high.sinogram, 1, axis=0)) / 2, geometry=low.geometry)
    fbp = reconstruct(Scan([low, between]), MATERIALS, GRID, inversion="fbp", **options)
    return [
        figures.overlay_panel(
            f"{name}: iodine (mg/ml) on 70 keV", each.vmi(70, unit="HU"), each.concentration("iodine"), 10
        )
        for name, each in {"FBP": fbp, "nkm-gpu": result}.items()
    ]


def readings(result: Result) -> str:
    (x, y, _), iodine = GRID.coordinates(), result.concentration("iodine")
    read = [f"{iodine[np.hypot(x - a, y[:, None] - b) < 0.7 * radius].mean():.1f}" for a, b, radius, _ in VIALS]
    return f"Vials of {', '.join(str(vial[-1]) for vial in VIALS)} mg/ml of iodine read {', '.join(read)}."
