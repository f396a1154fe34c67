import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.inspection.noise import noise_by_pixel_size
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.validity import stuck_cells
from tests.helpers import (
    NAMES,
    error,
    small_scan,
    with_sinograms,
)
from tests.reconstruction.plans import evidence_of, settings_for
from tests.shapes import BODY, light_tubes, rod, scan_of, turn


def solve(scan, grid, names=NAMES, **options):
    return nkm.reconstruct(scan, names, grid, device="cpu", **options)


@pytest.mark.parametrize("options", [{"method": "one-step"}, {}, {"inversion": "fbp"}, {"regularization": 0}])
def test_bad_rays_are_masked_and_counted(options, caplog):
    scan, _, grid = small_scan(32, matched=True, photons=1e6)

    def spoil(sinogram):
        sinogram[:, 40], sinogram[3, 50], sinogram[7, 30] = 0, np.nan, np.inf
        return sinogram

    result = solve(with_sinograms(scan, spoil), grid, **options)
    assert error(result.vmi(70), solve(scan, grid, **options).vmi(70)) < 0.02
    assert "196 rays are NaN" in result.warnings[0] and "196 rays" in caplog.text


def test_starved_rays_do_not_ruin_it():
    scan, truth, grid = small_scan(32, width=45, photons=2e3)
    result = solve(scan, grid)
    assert "starved" in result.warnings[0] and result.vmi(70)[truth[0] > 1].mean() == pytest.approx(0.2, rel=0.25)


def test_stuck_cells_are_short_runs_that_stand_out_in_their_own_row():
    sample = 1 + 0.01 * np.random.default_rng(0).random((9, 4, 30))
    sample[:, 0, 5], sample[:, 1, 10:13], sample[:, 3, 20], sample[:, 3, 19] = 0, 3, 0, np.nan
    # Air at the end of one row and the start of the next, a wide flat run, and a cell as bright as its neighbours.
    sample[:, 1, -2:], sample[:, 2, :2], sample[:, 2, 8:20], sample[:, 0, 15] = 0, 0, 0, 1
    assert np.argwhere(stuck_cells(sample)).tolist() == [[0, 5], [1, 10], [1, 11], [1, 12], [3, 20]]


def typical_variance(shapes):
    scan, grid = scan_of(shapes, nkm.FanBeam(turn(64), 96, 0.4, 50, 90), light_tubes(), 1e7), nkm.Grid(96, 0.22)
    return noise_by_pixel_size(evidence_of(scan), settings_for(scan, grid), [0.22], Chain())[0.22][0].variance[0]


def test_a_few_very_dark_rays_do_not_set_the_typical_noise():
    assert typical_variance([*BODY, rod(1, -3, 0.8, Fe=7.9)]) < 2.5 * typical_variance(BODY)
