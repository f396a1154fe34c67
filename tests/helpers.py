"""Small scans, and the outside data where it is present."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu import _native
from nkm_gpu.cli.parity import bell_spectra

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT / "tests" / "storage" / "samples"
NAMES = ("water", "bone")
EXACTLY = {"regularization": 0, "precision": "float64", "device": "cpu"}
COMMAND = [sys.executable, "-m", "nkm_gpu"]


def outside(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data ../shared/data/{name} is absent")
    return path


def materials(*names):
    return [nkm.Material.named(name) for name in names or NAMES]


def tubes(pair="II"):
    return [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140, {"Al": 2.5, "Cu": 1.0} if pair == "II" else None)]


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def stacked(images, slices):
    return images[:, None] * np.linspace(1, 0.6, slices)[:, None, None]


def small_scan(size=16, *, matched=False, slices=0, width=16.0, spectra=None, views=None, **options):
    """A scan, its true images and their grid."""
    truth, grid, views = nkm.forbild(size, oversample=4), nkm.Grid(size, width / size), views or 3 * size
    truth = stacked(truth, slices) if slices else truth
    angles = (np.arange(views) + 0.13) * np.pi / views
    beams = [
        nkm.ParallelBeam(angles + shift, 3 * size, width / size / 2, 0.01)
        for shift in (0, 0 if matched else 0.5 * np.pi / views)
    ]
    return nkm.simulate(truth, grid, NAMES, spectra or bell_spectra(), beams, device="cpu", **options), truth, grid


def with_sinograms(scan, change):
    return nkm.Scan(nkm.Channel(change(c.sinogram.copy()), c.spectrum, c.geometry, c.photons) for c in scan.channels)


def command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, check=False, **options
    )


@functools.cache
def xcist_truth():
    """Attenuation at 70.5 keV, and the masks for flat, all and each disc, on 256 x 256 pixels of 0.1 cm."""
    x = (np.arange(256) - 127.5) * 0.1
    x, y = x[None], -x[:, None]
    truth, flat, discs = np.zeros((256, 256)), np.hypot(x, y) < 9.6, {}
    for disc in json.loads(outside("xcist/truth.json").read_text())["discs"]:
        radius = np.hypot(x - disc["x"], y - disc["y"])
        truth[radius <= disc["radius"]] = disc["mu"][1]
        flat &= np.abs(radius - disc["radius"]) > 0.3
        discs[disc["material"]] = radius < 0.6 * min(disc["radius"], 2)
    return truth, flat, np.hypot(x, y) < 11, discs


def xcist_scores(result):
    truth, flat, everything, discs = xcist_truth()
    hu = (result.vmi(70.5) - truth) / truth[128, 128] * 1000
    return (
        np.sqrt(np.mean(hu[flat] ** 2)),
        np.sqrt(np.mean(hu[everything] ** 2)),
        max(abs(hu[disc].mean()) for disc in discs.values()),
    )


INSTRUCTION_SETS = [name for name, vector_bytes in _native.instruction_sets().items() if vector_bytes]


def lab_scores(result):
    """HU at 70 keV on the lab body: the RMS error in soft tissue, and the worst mean error in any disc."""
    x, y = np.meshgrid(*result.grid.coordinates()[:2])
    discs = json.loads(outside("lab/truth.json").read_text())["body"]
    owner, clear = np.full(x.shape, -1), np.ones(x.shape, bool)
    for index, disc in enumerate(discs):
        radius = np.hypot(x - disc["x"], y - disc["y"])
        owner[radius <= disc["radius"]] = index
        clear &= np.abs(radius - disc["radius"]) > 0.4
    hu = (result.vmi(70) - np.array([disc["mu"][1] for disc in discs])[owner]) / 0.192587 * 1000
    soft = [
        index for index, disc in enumerate(discs) if not any(word in disc["material"] for word in ("bone", "iodine"))
    ]
    means = [hu[clear & (owner == index)].mean() for index in range(len(discs))]
    return np.sqrt(np.mean(hu[clear & np.isin(owner, soft)] ** 2)), np.abs(means).max()


def quail(sign=1, axis=275.2):
    spectra = [nkm.Spectrum.tube(50, {}), nkm.Spectrum.tube(80, {"Al": 1}), nkm.Spectrum.tube(120, {"Cu": 0.5})]
    sources = [f"{outside(f'quail/{name}.mat')}::CtData.sinogram" for name in ("Low", "Mid", "High")]
    geometry = {"geometry": "fan", "pitch": 0.02, "source_to_axis": 25.2, "source_to_detector": 42}
    return nkm.import_scan(sources, spectra, angles=sign * np.radians(np.arange(720) / 2), axis=axis, **geometry)


def quail_muscle(result):
    """Water in g/cm3, and HU at 60 keV, at three places."""
    x, y = np.meshgrid(*result.grid.coordinates()[:2])
    places = [np.hypot(x - a, y - b) < r for a, b, r in [(0.6, 0.8, 0.25), (-1.2, 1.2, 0.3), (-1.75, 1.75, 0.12)]]
    return np.array(
        [[image[place].mean() for place in places] for image in (result.images[0], result.vmi(60, unit="HU"))]
    )


def exhaustive(*values):
    """A case that CI has no time for."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)
