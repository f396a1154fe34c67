"""Cone beams a view at a time: other orbits and detectors, and volumes in parts."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data import scan_source
from nkm_gpu.geometry.beams import VectorBeam
from nkm_gpu.jobs.checkpoint import FileCheckpoint
from tests.shapes import BODY, ball, hu_errors, light_tubes, scan_of, turn, water_rms

SHAPES = [*BODY, ball(0, 3.5, 1, 1.5, bone=0.5)]
NAMES = ["water", "bone"]


def cone(start=0.0, **options):
    return nkm.ConeBeam(turn(72, start=start), 48, 0.8, 50, 90, **{"rows": 64, "row_pitch": 0.4} | options)


@pytest.fixture(scope="module")
def long_scan():
    return scan_of(SHAPES, [cone(), cone(0.5)], light_tubes())


GRID = nkm.Grid((48, 48, 48), 0.44, slice_thickness=0.25)


@pytest.mark.parametrize("inversion", ["kaczmarz", "fbp"])
def test_a_rolled_detector(inversion):
    shapes = [ball(1, 0.5, 0, 7, water=1), ball(4, 0, 2.5, 1.5, bone=0.8)]
    scan = scan_of(shapes, cone(rows=48, row_pitch=0.8, roll=0.15), light_tubes())
    result = nkm.reconstruct(scan, NAMES, nkm.Grid((36, 40, 40), 0.44), inversion=inversion)
    errors, regions = hu_errors(result, shapes, margin=0.8)
    assert not result.warnings and max(abs(errors[region].mean()) for region in regions) < 35
    assert errors[regions[0]].std() < 20


def test_a_helix():
    frames = nkm.ConeBeam(turn(240, 1440), 48, 0.8, 50, 90, rows=10).frames()[:, :4]
    frames[:, 2] *= 0.8
    frames[:, :2, 2] += np.linspace(-6, 6, 240)[:, None]
    scan = scan_of(SHAPES, VectorBeam(frames.reshape(-1, 12), 48, 10, True), light_tubes())
    result = nkm.reconstruct(scan, NAMES, nkm.Grid((8, 48, 48), 0.44))
    assert not result.warnings and water_rms(result, SHAPES).max() < 15


def test_threads_change_no_bit(long_scan):
    one, three = (nkm.reconstruct(long_scan, NAMES, GRID, threads=count).images for count in (1, 3))
    assert np.array_equal(one, three)


@pytest.mark.slow
def test_parts_leave_no_seams(long_scan, monkeypatch, caplog):
    monkeypatch.setattr(scan_source, "BLOCK_RAYS", 100_000)
    long_scan.save("scan.h5")
    whole = nkm.reconstruct(long_scan, NAMES, GRID)
    with caplog.at_level("INFO", "nkm_gpu"):
        nkm.reconstruct_file("scan.h5", "parts.h5", NAMES, GRID, memory=0.011)
    parts = nkm.Result.load("parts.h5")
    water = hu_errors(whole, SHAPES)[1][0]
    difference = (parts.vmi(70, unit="HU") - whole.vmi(70, unit="HU")) * water
    assert "Part 2 of" in caplog.text and parts.grid == GRID and not parts.warnings
    assert np.sqrt((difference**2).sum(axis=(1, 2)) / water.sum(axis=(1, 2))).max() < 2
    (outcome,) = nkm.reconstruct_batch(["scan.h5"], "out", NAMES, GRID, workers=1, memory=0.011)
    assert np.array_equal(nkm.Result.load(outcome.output).images, parts.images)

    monkeypatch.setattr(CpuBackend, "free_bytes", lambda backend: 10_000_000)
    seen = set()
    in_memory = nkm.reconstruct(long_scan, NAMES, GRID, callback=lambda at: seen.add(at.slices))
    assert len(seen) > 1 and np.abs((in_memory.vmi(70, unit="HU") - whole.vmi(70, unit="HU"))[water]).mean() < 2


def test_a_volume_resumes_to_the_same_bits(long_scan, monkeypatch):
    long_scan.save("scan.h5")
    options, offer = {"max_epochs": 4, "tolerance": 0}, FileCheckpoint.offer

    def interrupted(checkpoint, state):
        offer(checkpoint, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FileCheckpoint, "offer", interrupted)
        nkm.reconstruct_file("scan.h5", "r.h5", NAMES, GRID, checkpoint_seconds=0, **options)
    nkm.reconstruct_file("scan.h5", "r.h5", NAMES, GRID, resume=True, **options)
    assert np.array_equal(nkm.Result.load("r.h5").images, nkm.reconstruct(long_scan, NAMES, GRID, **options).images)


@pytest.mark.parametrize("matched", [True, False])
def test_without_a_prior_footprints_solve_their_own_equations(matched):
    truth, grid = nkm.forbild(12), nkm.Grid(12, 1.0)
    beams = [nkm.ParallelBeam(turn(40, 180, start), 40, 0.45) for start in (0, 0 if matched else 0.5)]
    scan = nkm.simulate(truth, grid, NAMES, light_tubes(), beams, projector="footprint")
    result = nkm.reconstruct(
        scan, NAMES, grid, projector="footprint", regularization=0, precision="float64", max_epochs=150
    )
    assert np.linalg.norm(result.images - truth) < 1e-3 * np.linalg.norm(truth)
