"""The corrections' speed, as ratios to another release that is installed beside this one."""

from __future__ import annotations

import argparse
import dataclasses
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import nkm_gpu as nkm
from benchmarks.report import publish, table
from benchmarks.volumes import cone_scan

# Each release times these warm, in a process of its own, by its public names alone. Scans come as arrays, since an
# older release cannot read a newer scan file.
TIMED = """
import logging, time
import numpy as np
import nkm_gpu as nkm

def seconds(job):
    times = []
    for _ in range(2):
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return min(times)

logging.disable(logging.WARNING)
counter, lab, stored = nkm.Calibration.load("counter.h5"), nkm.Calibration.load("lab.h5"), np.load("scan.npz")
beam = nkm.ConeBeam(stored["angles"], *stored["beam"], rows=stored["gains"].shape[-2])
clean, ringed = (
    nkm.Scan(nkm.Channel(own, fit.nominal, beam, 1e5) for own, fit in zip(sinograms, lab.channels))
    for sinograms in (stored["sinograms"], stored["sinograms"] + stored["gains"])
)
readings, grid = stored["readings"], nkm.Grid((beam.rows,) * 3, 25.6 / beam.rows)
with_rings, without = (seconds(lambda: nkm.reconstruct(scan, grid=grid, inversion="fbp")) for scan in (ringed, clean))
print(seconds(lambda: counter.correct(readings)), with_rings - without, seconds(lambda: lab.apply(clean)))
"""


def _counter() -> nkm.Calibration:
    bins = nkm.Detector.photon_counting([25, 65], resolution=7).spectra(nkm.Spectrum.tube(120, bin_width=2))
    steps = np.reshape(np.meshgrid(np.linspace(0, 24, 7), np.linspace(0, 6, 4)), (2, -1))
    spread = np.random.default_rng(0).normal(1, 0.01, (2, 1, 16))
    return nkm.calibrate_steps(
        nkm.forward_model(steps, bins, ["PMMA", "Al"])[..., None] * spread, steps, bins, ["PMMA", "Al"]
    )


def _prepare(folder: Path, counter: nkm.Calibration, size: int) -> None:
    counter.save(folder / "counter.h5")
    channels, random = cone_scan(size, size * 360 // 256, matched=True)[0].channels, np.random.default_rng(0)
    beam = channels[0].geometry
    widths = np.array([0.025, 0.05, 0.12, 0.3, 0.8]) * beam.columns * beam.pitch
    fits = tuple(
        dataclasses.replace(
            fit,
            nominal=own.spectrum,
            spectrum=own.spectrum,
            scatter_widths=widths,
            scatter_amplitudes=np.full(5, 0.004),
        )
        for fit, own in zip(_counter().channels, channels, strict=True)
    )
    nkm.Calibration(source="phantom", channels=fits, covered_paths={}).save(folder / "lab.h5")
    cells = counter.elements.amounts.shape[1:]
    np.savez(
        folder / "scan.npz",
        sinograms=np.array([own.sinogram for own in channels], np.float32),
        gains=random.normal(0, 0.01, (2, 1, beam.rows, beam.columns)).astype(np.float32),
        angles=beam.angles,
        beam=[beam.columns, beam.pitch, beam.source_to_axis, beam.source_to_detector],
        readings=random.uniform(0.5, 3, (2 * 10**6 * size // 256 // np.prod(cells), *cells))
        * np.reshape([1.2, 1], (2, 1, 1, 1)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("beside", help="the Python of the other release's environment")
    parser.add_argument(
        "--counter", help="a two-bin counter's calibration for each element, in place of a simulated one"
    )
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--write", action="store_true", help="rewrite the table of docs/benchmarks.md")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        _prepare(
            Path(folder), nkm.Calibration.load(arguments.counter) if arguments.counter else _counter(), arguments.size
        )
        turns = [
            [
                subprocess.check_output([python, "-c", TIMED], cwd=folder).split()
                for python in (arguments.beside, sys.executable)
            ]
            for _ in range(3)
        ]
    before, now = np.median(np.array(turns, float), axis=0)
    jobs = (
        "`Calibration.correct`, a counter's elements and pile-up",
        "finding and removing rings",
        "`Calibration.apply`, scatter",
    )
    rows = [(job, f"{own:.2f} s", f"{other / own:.1f}") for job, other, own in zip(jobs, before, now, strict=True)]
    publish("benchmarks.md", "corrections", table(["correction", "time", "times as fast"], rows), arguments.write)


if __name__ == "__main__":
    main()
