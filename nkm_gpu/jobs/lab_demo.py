"""What a lab would do, on a simulated scanner that is not as its user believes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nkm_gpu.calibration.align import align
from nkm_gpu.calibration.calibrate import calibrate
from nkm_gpu.data.scan import Scan
from nkm_gpu.geometry.beams import FanBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.jobs.report import write_report
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.reconstructor import reconstruct
from nkm_gpu.reports import figures
from nkm_gpu.simulation.simulate import simulate
from nkm_gpu.values import Floats

FILES = ("scan.h5", "calibration.h5", "result.h5", "before-and-after.png", "report.html")
FINE, GRID = Grid(384, 24 / 384), Grid(192, 24 / 192)


def _disc(x: float, y: float, radius: float) -> Floats:
    across, up, _ = FINE.coordinates()
    return (np.hypot(across - x, up[:, None] - y) < radius).astype(float)


def _scanned(images: list[Floats], materials: list[str], **options: Any) -> Scan:
    """With more filtration than is stated, scatter, and a rotation axis that is off."""
    nominal = [Spectrum.tube(80, bin_width=2), Spectrum.tube(140, {"Al": 2.5, "Cu": 0.5}, bin_width=2)]
    true = [spectrum.filtered("Al", 3) for spectrum in nominal]
    beam = FanBeam(np.arange(240) * np.pi / 120, 192, 0.22, 50, 90)
    scan = simulate(images, FINE, materials, true, beam, photons=5e5, scatter=0.006, axis_error=2.5, **options)
    return Scan(replace(channel, spectrum=spectrum) for channel, spectrum in zip(scan.channels, nominal, strict=True))


def lab_demo(folder: Path, **options: Any) -> Iterator[str]:
    """Writes FILES, and says what it does. `options` are the device and the threads."""
    scan_path, calibration_path, result_path, picture, page = (folder / name for name in FILES)
    yield "Scanning a phantom of water and aluminium, and an object, on a scanner with wrong spectra, scatter and axis."
    rods = _disc(4, 1, 1.4) + _disc(-2.5, -3, 1.1)
    phantom = _scanned([_disc(1, -0.8, 8) - rods, 2.699 * rods], ["water", "Al"], **options)
    water = _disc(0, 0, 8.5) - 0.7 * _disc(-4, -2, 1.8) + 0.04 * _disc(0, 4.5, 1.2)
    scan = _scanned([water, 0.6 * _disc(4, 1, 1.5) + 0.3 * _disc(1, -4.5, 0.7)], ["water", "bone"], seed=1, **options)
    before = reconstruct(scan, grid=GRID, **options)
    yield "Aligning both scans, and calibrating on the phantom."
    calibration, scan = calibrate(align(phantom), phantom=["water", "Al"]), align(scan)
    after = reconstruct(scan, grid=GRID, calibration=calibration, **options)
    scan.save(scan_path)
    calibration.save(calibration_path)
    after.save(result_path)
    write_report(result_path, scan_path, page, True)
    results = {"before": before, "after": after}
    vmis = {name: result.vmi(50, unit="HU") for name, result in results.items()}
    panels = [figures.Panel(f"{name}: 50 keV (HU)", vmi, (-160, 240)) for name, vmi in vmis.items()]
    panels += [
        figures.Panel(f"{name}: bone (g/cm3)", result.images[1], (-0.3, 0.7)) for name, result in results.items()
    ]
    figures.save_panels(picture, [panels])
    middle = np.hypot(*np.meshgrid(*after.grid.coordinates()[:2])) < 2
    wrong, right = (round(float(vmi[middle].mean())) for vmi in vmis.values())
    yield f"Water at 50 keV reads {wrong} HU before, and {right} HU after."
