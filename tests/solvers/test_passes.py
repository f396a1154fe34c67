"""Many views a pass: the order, its stability at the worst case, and the same minimum as one view at a time."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.projection import view_passes
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.view_passes import ViewPasses
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.solvers.block.view_misfit import LinearViews
from tests.shapes import BODY, ball, light_tubes, scan_of, turn

PLANE, VOLUME = nkm.Grid(40, 0.5), nkm.Grid((8, 24, 24), 0.8)
STABLE = {
    "fan": (nkm.FanBeam(turn(512), 48, 0.9, 50, 90), PLANE),
    "wide fan": (nkm.FanBeam(turn(512), 56, 0.9, 22, 44), PLANE),
    "half turn": (nkm.ParallelBeam(turn(512, 180), 56, 0.5), PLANE),
    "least arc": (nkm.ParallelBeam(turn(384, 163), 56, 0.5), PLANE),
    "short scan": (nkm.FanBeam(turn(512, 210), 48, 0.9, 50, 90), PLANE),
    "offset detector": (nkm.FanBeam(turn(512), 30, 0.9, 50, 90, 8), PLANE),
    "fine cells": (nkm.FanBeam(turn(512), 160, 0.25, 50, 90), PLANE),
    "coarse cells": (nkm.FanBeam(turn(512), 16, 2.7, 50, 90), PLANE),
    "four views": (nkm.FanBeam(turn(128), 48, 0.9, 50, 90), PLANE),
    "long grid": (nkm.FanBeam(turn(512), 48, 0.9, 50, 90), nkm.Grid((10, 40), 0.5)),
    "cone": (nkm.ConeBeam(turn(256), 28, 1.44, 50, 90, rows=8), VOLUME),
    "helix": (nkm.ConeBeam(turn(256, 900) - 7.8, 28, 1.44, 50, 90, rows=4, table_feed=2.4), VOLUME),
}


def passes_of(*beams, subsets=32):
    return ViewPasses(beams, PLANE, subsets)


@pytest.mark.parametrize("counts", [(720, 720), (300, 211, 180), (130,)])
def test_each_view_steps_once_in_a_pass_of_its_own_beam(counts):
    passes = passes_of(*(nkm.FanBeam(turn(count, start=k / 2), 48, 0.9, 50, 90) for k, count in enumerate(counts)))
    order = passes.order(np.random.default_rng(0))
    assert sorted(order) == list(range(sum(counts))) and passes.rounds % 32 == 0
    assert 4 <= np.diff(passes.starts).max() == passes.most_views <= 16
    for index, views in enumerate(np.split(order, passes.starts[1:-1])):
        assert set(np.searchsorted(np.cumsum(counts), views, "right")) == {index % len(counts)}


def test_a_second_source_follows_the_first_ones_directions():
    beams = [nkm.FanBeam(turn(512, start=start), 48, 0.9, 50, 90) for start in (0, 128)]
    order = passes_of(*beams).order(np.random.default_rng(0)).reshape(-1, 2, 16)
    np.testing.assert_allclose(
        np.exp(1j * beams[0].angles[order[:, 0]]), np.exp(1j * beams[1].angles[order[:, 1] - 512])
    )


@pytest.mark.parametrize("angles", [turn(60), turn(512, 120), np.random.default_rng(0).permutation(turn(512))])
def test_few_views_short_arcs_and_views_in_no_order_step_singly(angles):
    assert passes_of(nkm.FanBeam(angles, 48, 0.9, 50, 90)).most_views == 1


def largest_gain(beam, grid, masked=0.0):
    """By the power method, of a pass of plain steps on data of zero. Steps converge if it is under 2."""
    space, random = FootprintSpace(CpuBackend(1), np.float64, grid, 1, 1), np.random.default_rng(0)
    views = ViewSet(space, [beam])
    data = np.where(random.random((1, *beam.shape)) < masked, np.nan, 0)
    misfit = LinearViews(views, views.pack([data], np.nan), views.zeros() + 1, None, singly=False)
    assert misfit.begin_epoch(random).size < beam.views / 3
    image = space.pack(random.normal(size=(1, 1, *grid.shape)))
    step = misfit.plain_steps(image, np.ones((1, 1, 1)), 1.0)
    for _ in range(60):
        image /= np.linalg.norm(image)
        before = image.copy()
        step(0, 1)
        image[...] = before - image
    return np.linalg.norm(image)


@pytest.mark.parametrize("name", STABLE)
def test_a_pass_is_stable_at_its_worst_mode(name):
    assert 0.6 < largest_gain(*STABLE[name]) < 1.85 and largest_gain(*STABLE[name], masked=0.3) < 1.85


def test_it_would_not_be_without_the_damping(monkeypatch):
    monkeypatch.setattr(view_passes, "HALVING_MODE", 1e-3)
    monkeypatch.setattr(view_passes, "views_of_a_voxel", lambda beam: 1e-3)
    monkeypatch.setattr(view_passes, "FEWEST_VIEWS", 0)
    assert largest_gain(*STABLE["fan"]) > 10


@pytest.mark.parametrize("kind", ["switched", "shared rays", "two steps", "stack", "cone"])
def test_the_minimum_is_that_of_single_views(kind, monkeypatch):
    starts, shapes = (0, 0.5 * (kind in ("switched", "cone"))), [*BODY, ball(0, 3, 0, 2, bone=0.4)]
    beams = [nkm.FanBeam(turn(200, start=start), 32, 1.2, 50, 90) for start in starts]
    if kind == "cone":
        beams = [nkm.ConeBeam(turn(100, start=start), 20, 1.9, 50, 90, rows=4) for start in starts]
    scan = scan_of(shapes, beams, light_tubes(), 1e5, slices=2 * (kind == "stack"))
    scan.channels[0].sinogram[::7, ..., 9] = np.nan
    options = {"prior": "joint-huber", "tolerance": 0, "max_epochs": 60, "check_data": False}
    options["method"] = "two-step" if kind == "two steps" else "one-step"
    together = nkm.reconstruct(scan, threads=1, **options)
    assert np.array_equal(together.images, nkm.reconstruct(scan, threads=2, **options).images)
    monkeypatch.setattr(view_passes, "FEWEST_VIEWS", 99)
    singly = nkm.reconstruct(scan, **options)
    assert 0 < np.sqrt(np.mean((together.vmi(70, unit="HU") - singly.vmi(70, unit="HU")) ** 2)) < 0.3
