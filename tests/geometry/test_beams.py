import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import covering_grid
from tests.projection.test_rows import ANGLES, dense


def test_the_covering_grid():
    grid = covering_grid([nkm.FanBeam(ANGLES, 400, 0.11, 54, 95, curved=True)])
    assert grid.shape == (400, 400) and grid.pixel_size * 400 == pytest.approx(2 * 54 * np.sin(22 / 95), rel=1e-3)
    assert covering_grid([nkm.ParallelBeam(ANGLES, 10, 1)], pixel_size=0.5) == nkm.Grid(20, 0.5)
    assert covering_grid([nkm.ConeBeam(ANGLES, 20, 0.2, 50, 100, rows=8)]).shape == (8, 20, 20)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nkm.ParallelBeam(np.arange(180), 4, 1), "looks like degrees"),
        (lambda: nkm.ParallelBeam([], 4, 1), "non-empty"),
        (lambda: nkm.ParallelBeam([0], 4.5, 1), "whole number"),
        (lambda: nkm.FanBeam([0], 4, 1, 95, 54), "swapped"),
        (lambda: nkm.Grid((4, 0), 1), "whole number"),
        (lambda: nkm.Grid(4, -1), "greater than 0"),
        (lambda: dense(nkm.FanBeam([0], 4, 1, 5, 9), nkm.Grid(12, 1)), "source passes through"),
        (lambda: dense(nkm.ParallelBeam([0], 4, 1, 99), nkm.Grid(4, 1)), "No ray meets"),
        (lambda: dense(nkm.FanBeam([0], 4, 1, 50, 90, curved=True), nkm.Grid(4, 1), "astra-line"), "curved.*'exact'"),
        (lambda: nkm.from_astra({"type": "sparse_matrix"}), "not supported"),
    ],
)
def test_bad_geometry(make, message):
    with pytest.raises(nkm.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "beam",
    [
        nkm.ParallelBeam(ANGLES, 9, 0.4, 0.3),
        *(nkm.ConeBeam(ANGLES, 9, 0.4, 5, 9, 0.3, rows=3, row_offset=1, curved=curved) for curved in (False, True)),
    ],
)
def test_the_closed_forms_of_the_outer_rays(beam):
    assert beam.axis_distances() == pytest.approx(Beam.axis_distances(beam), abs=1e-12)
