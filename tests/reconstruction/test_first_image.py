import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.reconstruction.start import start
from tests.reconstruction.plans import problem_of
from tests.shapes import BODY, helix, light_tubes, rod, scan_of, turn

GRID = nkm.Grid(64, 0.33)
FANS = [nkm.FanBeam(turn(90, start=shift), 64, 0.6, 50, 90) for shift in (0, 0.5)]


def images_of(first):
    return first.space.unpack(first.image)[:, 0]


def test_a_circular_scan_starts_from_its_densities():
    first = start(problem_of(scan_of(BODY, FANS, light_tubes()), GRID))
    assert not first.is_cold and first.metal is None
    assert images_of(first)[:, 28:36, 28:36].mean(axis=(1, 2)) == pytest.approx([1, 0], abs=0.03)


def test_metal_is_found_where_it_is():
    first = start(problem_of(scan_of([*BODY, rod(1, -3, 0.7, Fe=7.9)], FANS, light_tubes()), GRID))
    (x, y, _), (rows, columns) = GRID.coordinates(), np.nonzero(first.metal[0, 0])
    assert rows.size > 8 and np.hypot(x[columns] - 1, y[rows] + 3).max() < 1.1


def test_given_images_are_laid_into_a_widened_start():
    problem = problem_of(scan_of(BODY, FANS, light_tubes()), nkm.Grid(16, 0.33))
    images = images_of(start(problem, np.full((2, 1, 16, 16), 7.0)))
    assert (problem.part.domain.cut_out(images) == 7).all() and np.count_nonzero(images == 7) == 2 * 16 * 16


def test_a_helix_starts_cold():
    scan = scan_of(BODY, helix(turn(80, 720), 40, 1.0, 6, 3.0), light_tubes())
    assert start(problem_of(scan, nkm.Grid((4, 36, 36), 0.6))).is_cold
