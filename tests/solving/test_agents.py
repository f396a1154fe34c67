"""Contrast agents read right with default settings."""

import numpy as np

import nkm_gpu as nkm
from tests.shapes import light_tubes, rod, scan_of, turn


def test_iodine_has_no_rim_and_keeps_a_vessel():
    shapes = [rod(0, 0, 10, water=1), rod(4, 3, 0.2, iodine=0.01)]
    beams = [nkm.FanBeam(turn(300, start=start), 256, 0.19, 54, 95, 0.05) for start in (0, 0.5)]
    result = nkm.reconstruct(scan_of(shapes, beams, light_tubes(), 3e5), ["water", "iodine"], nkm.Grid(192, 0.13))
    iodine, (x, y, _) = result.concentration("iodine"), result.grid.coordinates()
    assert np.percentile(np.abs(iodine[np.abs(np.hypot(x, y[:, None]) - 10) < 0.3]), 98) < 1
    assert 9 < iodine[np.hypot(x - 4, y[:, None] - 3) < 0.12].mean() < 11
