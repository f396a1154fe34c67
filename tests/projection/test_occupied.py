"""Kernels on images of which only some runs are occupied, against the same kernels on whole images."""

import numpy as np
import pytest

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet
from tests.projection.test_footprints import CASES

SCENES = [(name, 1) for name in CASES if name != "rolled"] + [("flat fan", 11)]


def ragged(grid, count, seed=0):
    """Marks (slices, y, x) at random, with a band of empty lines, and the runs between them."""
    random, shape = np.random.default_rng(seed), (count * grid.extent[2], *grid.shape[-2:])
    axis = 0 if len(grid.shape) == 3 else 2
    marked = random.random(shape) < 2 / shape[axis]
    marked[:, shape[1] // 4 : shape[1] // 2] = False
    after, before = (np.logical_or.accumulate(each, axis) for each in (marked, np.flip(marked, axis)))
    return marked, (after & np.flip(before, axis)).reshape(count, *grid.shape)


def both_ways(space, beam, images):
    view_set = ViewSet(space, [beam])
    paths = view_set.project(space.pack(images))
    values = np.random.default_rng(1).normal(size=view_set.unpack(paths).shape)
    back = space.unpack(view_set.backproject(view_set.pack([values])))
    return [space.backend.download(each) for each in (view_set.unpack(paths), back)]


def assert_confined(backend, real, beam, grid, count, materials=2):
    marked, inside = ragged(grid, count)
    images = np.random.default_rng(2).normal(size=(materials, *inside.shape)) * inside
    paths, back = both_ways(FootprintSpace(CpuBackend(), np.float64, grid, materials, count), beam, images)
    found = both_ways(FootprintSpace(backend, real, grid, materials, count).occupying(marked), beam, images)
    for ours, expected in zip(found, (paths, back * inside), strict=True):
        assert np.abs(ours - expected).max() < (2e-4 if real == np.float32 else 1e-10) * np.abs(expected).max()
    assert not found[1][:, ~inside].any()


@pytest.mark.parametrize(("name", "count"), SCENES)
@pytest.mark.parametrize(("real", "materials"), [(np.float32, 2), (np.float64, 3)])
def test_the_pair_is_the_whole_one_confined(name, count, real, materials):
    assert_confined(CpuBackend(), real, *CASES[name], count, materials)


@pytest.mark.parametrize(("shape", "count"), [((9, 11), 1), ((9, 11), 5), ((7, 6, 5), 1)])
def test_so_is_a_gpus(cuda_device, shape, count):
    with open_backend(cuda_device, None) as backend:
        beam = CASES["helix" if len(shape) == 3 else "flat fan"][0]
        assert_confined(backend, np.float32, beam, Grid(shape, 0.4), count)


@pytest.mark.parametrize("name", ["flat fan", "cone", "thick slices"])
def test_threads_change_no_bit(name):
    beam, grid = CASES[name]
    marked, inside = ragged(grid, 1)
    one, three = (
        both_ways(FootprintSpace(CpuBackend(n), np.float32, grid, 1, 1).occupying(marked), beam, inside[None])
        for n in (1, 3)
    )
    assert all(map(np.array_equal, one, three))


@pytest.mark.parametrize(("shape", "count"), [((20, 37), 1), ((20, 37), 11), ((37, 12, 9), 1)])
def test_two_spaces_share_what_both_occupy(shape, count):
    space = FootprintSpace(CpuBackend(), np.float32, Grid(shape, 1.0), 2, count)
    (first, in_first), (second, in_second) = (ragged(space.grid, count, seed) for seed in (0, 1))
    image = space.pack(np.ones((2, count, *shape)))
    space.occupying(first).within(space.occupying(second)).within(space).clear_unoccupied(image)
    assert (in_first & in_second).any() and (space.unpack(image) == in_first & in_second).all()


def test_nothing_occupied_projects_to_nothing():
    beam, grid = CASES["cone"]
    space = FootprintSpace(CpuBackend(), np.float32, grid, 2, 1).occupying(np.zeros(grid.shape, bool))
    assert not any(each.any() for each in both_ways(space, beam, np.zeros((2, 1, *grid.shape))))
