import numpy as np

import nkm_gpu as nkm
from nkm_gpu.data import scan_source
from tests.shapes import BODY, light_tubes, scan_of, turn


def test_decompose_streams(run, monkeypatch):
    scan = scan_of(BODY, nkm.FanBeam(turn(50), 40, 1, 50, 90), light_tubes(), slices=3)
    scan.save("scan.h5")
    run("decompose scan.h5 -o whole.h5")
    monkeypatch.setattr(scan_source, "BLOCK_RAYS", 1700)
    assert "6,000 of 6,000" in run("decompose scan.h5 -o parts.h5")
    assert np.array_equal(*(nkm.Decomposition.load(name).sinograms for name in ("whole.h5", "parts.h5")))
