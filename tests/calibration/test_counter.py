"""Photon counters: their elements and their pile-up. The scanner is that of the examples."""

import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest

import nkm_gpu as nkm
from tests.helpers import COMMAND, ROOT
from tests.shapes import BODY, hu_errors, paths, told, turn

TUBE, ALUMINIUM = nkm.Spectrum.tube(120, bin_width=2), np.linspace(0, 6, 4)
STEPS = np.reshape(np.meshgrid(np.linspace(0, 24, 7), ALUMINIUM), (2, -1))


def readings(lengths, thresholds):
    """Of bins with soft thresholds of (bins, columns), for paths of (..., columns or 1)."""
    depth = sum(path[..., None] * nkm.Material.named(name).at(TUBE.energies) for name, path in lengths.items())
    over = 1 / (1 + np.exp((thresholds[..., None] - TUBE.energies) / 2))
    windows = -np.diff(over, axis=0, append=0) * TUBE.weights
    return np.array([-np.log((np.exp(-depth) * each).sum(axis=-1) / each.sum(axis=-1)) for each in windows]), windows


def test_slabs_calibrate_each_element():
    beam, stated = nkm.FanBeam(turn(120), 96, 0.4, 50, 90), np.array([[28.0], [62]])
    thresholds = np.random.default_rng(0).normal(stated, 1.5, (2, beam.columns))
    spectra = [nkm.Spectrum(TUBE.energies, each[0]) for each in readings({"water": np.zeros(1)}, stated)[1]]
    slabs = readings(dict(zip(["PMMA", "Al"], STEPS[..., None], strict=True)), thresholds)[0]
    body = readings(paths(BODY, beam), thresholds)[0]
    scan = nkm.Scan(nkm.Channel(each, spectrum, beam, 1e7) for each, spectrum in zip(body, spectra, strict=True))
    by_element, by_mean = (
        nkm.calibrate_steps(each, STEPS, spectra, ["PMMA", "Al"]) for each in (slabs, slabs.mean(-1))
    )
    by_element.save("calibration.h5")
    assert nkm.Calibration.load("calibration.h5") == by_element

    even = told(scan, sinogram=readings(paths(BODY, beam), stated)[0])
    expected = nkm.reconstruct(even, inversion="fbp")
    water = hu_errors(expected, BODY)[1][0]

    def rings(calibration):
        found = nkm.reconstruct(scan, calibration=calibration, inversion="fbp")
        return (found.vmi(70, unit="HU") - expected.vmi(70, unit="HU"))[water].std()

    assert rings(by_element) < 1.5 < 8 < rings(by_mean)
    narrow = nkm.FanBeam(turn(120), 48, 0.4, 50, 90)
    with pytest.raises(nkm.InputError, match="same rows and binning"):
        by_element.apply(nkm.Scan(nkm.Channel(g[:, :48], s, narrow) for g, s in zip(body, spectra, strict=True)))


def test_simulated_pile_up_is_that_of_a_non_paralysable_counter_and_is_calibrated_away():
    detector, grid = nkm.Detector.photon_counting([25, 65], resolution=7), nkm.Grid(96, 0.22)
    spectra, photons = detector.spectra(TUBE), list(1e8 * detector.efficiency(TUBE))
    (x, y, _), beam = grid.coordinates(), nkm.FanBeam(turn(100), 96, 0.4, 50, 90)
    vial, rod, water = (
        np.clip(0.5 + (r - np.hypot(x - a, y[:, None])) / 0.22, 0, 1) for a, r in [(-3, 2), (4, 1.5), (1, 8)]
    )

    def scanned(images, materials, loss=0.25):
        return nkm.simulate(images, grid, materials, spectra, beam, photons=photons, pile_up=loss, cell_samples=2)

    scans = [scanned([water, 0.01 * vial], ["water", "iodine"], loss) for loss in (0, 0.25)]
    true, counted = (np.exp([-channel.sinogram.ravel() for channel in scan.channels]) for scan in scans)
    # The total depends on the total rate alone. Summed pulses move the bins' shares of it in air.
    rate = np.average(true, 0, photons)
    shares = np.linalg.lstsq(counted.T, rate / (0.75 + 0.25 * rate), rcond=None)[0]
    np.testing.assert_allclose(shares @ counted, rate / (0.75 + 0.25 * rate), rtol=0.01)
    assert shares[1] > photons[1] / sum(photons)
    calibration = nkm.calibrate(scanned([water - rod, 2.699 * rod], ["water", "Al"]), phantom=["water", "Al"])
    inside = np.hypot(x + 3, y[:, None]) < 1.4
    before, after = (
        nkm.reconstruct(scans[1], ["water", "iodine"], grid, calibration=each).concentration("iodine")[inside].mean()
        for each in (None, calibration)
    )
    assert abs(after - 10) < 1 < abs(before - 10)


@pytest.mark.slow
def test_three_commands_take_a_counters_files_to_maps_of_two_agents():
    runpy.run_path(str(ROOT / "examples" / "09_make_counter_files.py"))
    script = (ROOT / "examples" / "10_photon_counting.sh").read_text()
    assert script.partition("\n")[2] in (ROOT / "docs" / "photon-counting.md").read_text()
    subprocess.run(["bash", "-ec", script.replace("nkm-gpu", " ".join(COMMAND))], check=True, capture_output=True)
    result = nkm.Result.load(Path("agents.h5"))
    x, y, _ = result.grid.coordinates()
    for (a, b), amounts in {(2, 0): (10, 0), (0, 2): (3, 3), (-2, 0): (0, 8), (0, -2): (0, 0)}.items():
        inside = np.hypot(x - a, y[:, None] - b) < 0.5
        read = [result.concentration(name)[2:-2, inside].mean() for name in ("iodine", "gadolinium")]
        assert read == pytest.approx(amounts, abs=0.3)
    assert not result.warnings
