"""Pickles that released versions wrote, of what their sample files hold."""

import pickle

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.values import digest
from tests.helpers import SAMPLES

FILES = {
    nkm.Scan: "scan-v2",
    nkm.Result: "result-v2",
    nkm.Decomposition: "decomposition-v2",
    nkm.Calibration: "calibration-v1",
}


@pytest.mark.parametrize("kind", FILES)
def test_a_released_pickle_holds_what_its_file_does(kind):
    unpickled = pickle.loads((SAMPLES / f"{kind.__name__.lower()}-0.2.0.pickle").read_bytes())
    assert type(unpickled) is kind and digest(unpickled) == digest(kind.load(SAMPLES / f"{FILES[kind]}.h5"))
    unpickled.save("again.h5")
    assert type(kind.load("again.h5")) is kind


def test_a_released_scan_reconstructs():
    scan = pickle.loads((SAMPLES / "scan-0.2.0.pickle").read_bytes())
    expected = nkm.reconstruct(nkm.Scan.load(SAMPLES / "scan-v2.h5"), max_epochs=1, check_data=False)
    assert np.array_equal(nkm.reconstruct(scan, max_epochs=1, check_data=False).images, expected.images)


def test_classes_that_have_moved_since_0_3_1_load():
    scan, result, calibration, progress, report, detector = pickle.loads((SAMPLES / "values-0.3.1.pickle").read_bytes())
    assert digest(scan) == digest(nkm.Scan.load(SAMPLES / "scan-v3.h5"))
    assert result.acquisition == nkm.Result.load(SAMPLES / "result-v3.h5").acquisition
    assert calibration == nkm.Calibration.load(SAMPLES / "calibration-v2.h5")
    assert progress is nkm.Progress and "separate" in str(report) and detector == nkm.Detector.energy_integrating()
