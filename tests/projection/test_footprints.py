"""The footprint pair, against its adjoint, closed forms and ASTRA's strip rows."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.geometry.beams import VectorBeam
from nkm_gpu.projection.line_integrals import LineIntegrals
from tests.shapes import turn


def helix(rows=10):
    frames = nkm.ConeBeam(turn(30, 700), 50, 0.45, 30, 55, rows=rows, row_pitch=0.5).frames()[:, :4]
    frames[:, 2] *= 0.45
    frames[:, :2, 2] += np.linspace(-2, 2, 30)[:, None]
    return VectorBeam(frames.reshape(-1, 12), 50, rows, True)


def level_parallel():
    frames = nkm.ParallelBeam(turn(19), 50, 0.25).frames()[:, :4]
    frames[:, 2] *= -0.25
    frames[:, 3, 2] = 0.3
    return VectorBeam(frames.reshape(-1, 12), 50, 21, False)


ANGLES, PLANE = turn(23, start=0.2), nkm.Grid((70, 75), 0.15, center=(0.3, -0.2))
VOLUME = nkm.Grid((37, 50, 53), 0.2, center=(0.3, -0.2, 0.1))
CASES = {
    "parallel": (nkm.ParallelBeam(ANGLES, 70, 0.17, 0.4), PLANE),
    "fine cells": (nkm.ParallelBeam(ANGLES, 300, 0.04), PLANE),
    "flat fan": (nkm.FanBeam(ANGLES, 61, 0.4, 25, 45, -0.7), PLANE),
    "curved fan": (nkm.FanBeam(ANGLES, 61, 0.4, 25, 45, 0.9, curved=True), PLANE),
    "cone": (nkm.ConeBeam(ANGLES, 61, 0.35, 25, 45, 0.5, rows=40, row_offset=0.6), VOLUME),
    "curved cone": (nkm.ConeBeam(ANGLES, 61, 0.35, 25, 45, 0.5, True, rows=40), VOLUME),
    "thick rows": (nkm.ConeBeam(ANGLES, 61, 0.35, 25, 45, rows=19, row_pitch=0.75), VOLUME),
    "thick slices": (
        nkm.ConeBeam(ANGLES, 61, 0.35, 25, 45, rows=70, row_pitch=0.2),
        nkm.Grid((21, 50, 53), 0.2, slice_thickness=0.37),
    ),
    "rolled": (nkm.ConeBeam(ANGLES, 61, 0.35, 25, 45, 0.5, rows=40, roll=0.1), VOLUME),
    "helix": (helix(), VOLUME),
    "level parallel": (level_parallel(), VOLUME),
}


def pair(name, real=np.float64):
    integrals = LineIntegrals(*CASES[name], "footprint", real)
    assert integrals.obstacle is None
    return integrals


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("materials", "real", "limit"), [(2, np.float64, 1e-11), (3, np.float32, 2e-4), (5, np.float64, 1e-11)]
)
def test_the_pair_is_matched(name, materials, real, limit):
    integrals, random = pair(name, real), np.random.default_rng(1)
    for slices in (1,) if integrals.beam.rows else (1, 11):
        images = random.normal(size=(materials, slices, *integrals.grid.shape))
        forward = integrals.forward(CpuBackend(), images)
        values = random.normal(size=forward.shape)
        back = integrals.adjoint(CpuBackend(), values)
        scale = np.linalg.norm(forward) * np.linalg.norm(values) / np.sqrt(values.size)
        assert abs(np.vdot(forward, values) - np.vdot(images, back)) < limit * scale


@pytest.mark.parametrize("name", CASES)
def test_a_gaussian_has_its_closed_form(name):
    from tests.reference import rays

    integrals, center, sigma = pair(name), np.array([0.8, -0.5, 0.3]), 1.0
    x, y, z = (values - at for values, at in zip(integrals.grid.coordinates(), center, strict=True))
    axes = len(integrals.grid.shape)
    squares = x**2 + y[:, None] ** 2 + (z[:, None, None] ** 2 if axes == 3 else 0)
    points, directions = rays(integrals.beam)
    offsets = (points - center)[:, :axes]
    distances = (offsets**2).sum(axis=1) - (offsets * directions[:, :axes]).sum(axis=1) ** 2
    expected = np.sqrt(2 * np.pi) * sigma * np.exp(-distances / (2 * sigma**2))
    found = integrals.forward(CpuBackend(), np.exp(-squares / (2 * sigma**2))[None, None])
    assert np.abs(found.ravel() - expected).max() < (0.07 if "slices" in name else 0.025) * expected.max()
    assert found.sum() == pytest.approx(expected.sum(), rel=3e-3)


@pytest.mark.parametrize("beam", [nkm.ParallelBeam(ANGLES, 70, 0.17), nkm.FanBeam(ANGLES, 61, 0.4, 25, 45)], ids=repr)
def test_it_agrees_with_astras_strips(beam):
    grid = nkm.Grid(64, 0.15)
    image = np.random.default_rng(2).random((1, 1, 64, 64))
    ours, strips = (
        LineIntegrals(beam, grid, name, np.float64).forward(CpuBackend(), image)
        for name in ("footprint", "astra-strip")
    )
    lines = LineIntegrals(beam, grid, "exact", np.float64).forward(CpuBackend(), image)
    assert np.linalg.norm(ours - strips) < 0.005 * np.linalg.norm(strips)
    assert np.linalg.norm(ours - strips) < 0.3 * np.linalg.norm(lines - strips)


def test_a_stack_is_its_slices():
    integrals, images = pair("curved fan"), np.random.default_rng(3).random((2, 5, *PLANE.shape))
    alone = np.concatenate([integrals.forward(CpuBackend(), images[:, [index]]) for index in range(5)], axis=2)
    np.testing.assert_allclose(integrals.forward(CpuBackend(), images), alone, atol=1e-10)


@pytest.mark.parametrize("name", ["flat fan", "cone"])
def test_threads_change_no_bit(name):
    integrals = pair(name, np.float32)
    images = np.random.default_rng(4).random((2, 1, *integrals.grid.shape))
    one, three = (integrals.adjoint(CpuBackend(n), integrals.forward(CpuBackend(n), images)) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("rows_per_slice", np.geomspace(0.3, 3.4, 12).round(2))
def test_both_precisions_agree_in_every_cell_and_voxel_for_rows_of_any_height(rows_per_slice):
    """Their vectors differ in length, so they change from one way of resampling to the next at different ratios."""
    grid, random = nkm.Grid((40, 36, 36), 0.2), np.random.default_rng(5)
    beam = nkm.ConeBeam(ANGLES[::3], 40, 0.45, 20, 40, rows=round(36 * rows_per_slice), row_pitch=0.4 / rows_per_slice)
    single, double = (LineIntegrals(beam, grid, "footprint", real) for real in (np.float32, np.float64))
    assert single.obstacle is None
    images = random.random((2, 1, *grid.shape))
    paths = double.forward(CpuBackend(), images)
    np.testing.assert_allclose(single.forward(CpuBackend(), images), paths, atol=2e-5 * paths.max())
    values = random.random(paths.shape)
    sums = double.adjoint(CpuBackend(), values.copy())
    np.testing.assert_allclose(single.adjoint(CpuBackend(), values), sums, atol=2e-5 * sums.max())


def test_other_geometries_are_traced():
    frames = level_parallel().frames()[:, :4]
    frames[:, 0, 2] = 0.5
    tilted = VectorBeam(frames.reshape(-1, 12), 50, 21, False)
    assert "not level" in LineIntegrals(tilted, VOLUME, "footprint", np.float32).obstacle
    assert (
        "degrees wide" in LineIntegrals(nkm.FanBeam(ANGLES, 64, 0.8, 10, 20), PLANE, "footprint", np.float32).obstacle
    )
