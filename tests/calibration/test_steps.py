import dataclasses

import numpy as np
import pytest

import nkm_gpu as nkm
from tests import reference
from tests.helpers import error, materials

WEDGE = ["PMMA", "Al"]
NOMINAL = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]


def steps(pmma, aluminium):
    return np.reshape(np.meshgrid(pmma, aluminium), (2, -1)) * [[1.18], [2.7]]


def intensities(paths, noise=0.0):
    """Wrong voltages, a floor, 2% of nonlinearity, and an air level that is not told."""
    detector = nkm.Detector.scintillator(("GOS", 0.3))
    true = [detector.spectra(nkm.Spectrum.tube(kvp, {"Al": 3.5}))[0] for kvp in (74, 147)]
    share = np.exp(-reference.readings(true, materials(*WEDGE), paths)[0])
    signal = 52_000 * (share * (1 + 0.02 * (1 - share)) + 0.004)
    return signal * np.random.default_rng(0).normal(1, noise, signal.shape)


def cubic(readings):
    return np.stack([readings[0] ** i * readings[1] ** j for i in range(4) for j in range(4 - i)], axis=1)


@pytest.mark.parametrize("noise", [0, 3e-4])
@pytest.mark.parametrize("as_logarithms", [False, True])
def test_as_good_as_a_cubic_inside_and_better_outside(as_logarithms, noise):
    known = steps(np.linspace(0, 12, 7), np.linspace(0, 2, 5))
    given = (lambda values: -np.log(values / 48_000)) if as_logarithms else (lambda values: values)
    calibration = nkm.calibrate_steps(given(intensities(known, noise)), known, NOMINAL, WEDGE)
    coefficients = np.linalg.lstsq(cubic(-np.log(intensities(known, noise) / 48_000)), known.T, rcond=None)[0]
    for paths, factor in [(steps(np.arange(1, 12, 2), [0.2, 0.8, 1.7]), 1.0), (steps([14, 17], [0, 2.5, 3]), 0.5)]:
        found = nkm.decompose(calibration.correct(given(intensities(paths))), calibration.spectra, WEDGE).sinograms
        assert error(found, paths) < factor * error(
            (cubic(-np.log(intensities(paths) / 48_000)) @ coefficients).T, paths
        )
    assert all(fit.readout.floor == pytest.approx(0.004, abs=0.001) for fit in calibration.channels)


def test_a_smooth_correction_takes_what_physics_cannot(tmp_path):
    def measured(paths):
        readings = -np.log(intensities(paths) / 52_000)
        return readings + [[0.004], [-0.003]] * np.sin(paths[0] / 4) * paths[1]

    known, between = steps(np.linspace(0, 12, 9), np.linspace(0, 2, 7)), steps(np.arange(1, 12, 2), [0.2, 0.8, 1.7])
    nkm.calibrate_steps(measured(known), known, NOMINAL, WEDGE).save(tmp_path / "cal.h5")
    both = nkm.Calibration.load(tmp_path / "cal.h5")
    errors = [
        error(nkm.decompose(calibration.correct(measured(between)), calibration.spectra, WEDGE).sinograms, between)
        for calibration in (both, dataclasses.replace(both, correction=None))
    ]
    assert errors[0] < 0.7 * errors[1]


def test_bad_wedges():
    known = steps(np.linspace(0, 12, 7), np.linspace(0, 2, 5))
    readings = -np.log(intensities(known) / 52_000)
    for message, (values, paths) in {
        "Measure at least 6": (readings[:, :4], known[:, :4]),
        "hardly hardens": (readings / 100, known / 100),
        "over the same steps": (readings[:, 1:], known),
        "must all rise": (readings * [[1], [-1]], known),
        "paths must be in g/cm2": (readings, known * 10),
        "multiply base-10 ones": (readings / np.log(10), known),
        "natural logarithms, unscaled|Likely causes": (readings * 1e4, known),
        "order": (readings[::-1], known),
    }.items():
        with pytest.raises(nkm.InputError, match=message):
            nkm.calibrate_steps(values, paths, NOMINAL, WEDGE)
