import re
import tracemalloc
from pathlib import Path

import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import memory
from nkm_gpu.reconstruction.memory import Room
from tests.reconstruction.plans import plan_of
from tests.shapes import BODY, LONG, light_tubes, scan_of, turn, water_rms


def test_a_very_wide_fan_is_traced_and_says_so():
    shapes = [((0, 0, 0), (4.5, 3.5, LONG), {"water": 1})]
    result = nkm.reconstruct(scan_of(shapes, nkm.FanBeam(turn(90), 64, 0.8, 10, 20), light_tubes()))
    assert [finding.code for finding in result.findings] == ["traced"] and water_rms(result, shapes) < 25


@pytest.fixture(scope="module")
def cone_scan():
    return scan_of(BODY, nkm.ConeBeam(turn(16), 96, 0.4, 50, 90, rows=96), light_tubes())


def test_a_zoom_is_widened_before_it_is_cut(cone_scan, monkeypatch):
    monkeypatch.setattr(memory, "SMALL", 0)
    grid = nkm.Grid((90, 16, 16), 0.22)
    whole, limited = plan_of(cone_scan, grid), plan_of(cone_scan, grid, Room("cpu", 2e7, None))
    assert len(whole.parts) == 1 and whole.parts[0].peak.host > 4e7 and min(whole.whole.domain.widest.shape) > 60
    assert [index for part in limited.parts for index in part.slices] == list(range(90))
    assert max(part.peak.host for part in limited.parts) < 2e7
    with pytest.raises(nkm.InputError, match="Even a thin slab"):
        plan_of(cone_scan, grid, Room("cpu", 1e6, None))


@pytest.mark.slow
def test_a_zoom_keeps_to_its_memory(cone_scan):
    cone_scan.save("scan.h5")
    nkm.reconstruct_file("scan.h5", "warm.h5", grid=nkm.Grid((2, 16, 16), 0.22), max_epochs=1)
    tracemalloc.start()
    nkm.reconstruct_file("scan.h5", "result.h5", grid=nkm.Grid((90, 16, 16), 0.22), max_epochs=1, memory=0.025)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.15 * 25e6


def test_slices_beyond_all_rays_are_left_out_and_named(cone_scan):
    plan = plan_of(cone_scan, nkm.Grid((100, 40, 40), 0.5))
    # The top row's rays reach 19 cm x (50 + 10.3) / 90 at the far side of the field.
    assert plan.whole.slices == range(24, 76) and [(f.code, f.size) for f in plan.findings] == [("incomplete", 48)]
    with pytest.raises(nkm.InputError, match="No ray meets"):
        plan_of(cone_scan, nkm.Grid((4, 40, 40), 0.5, center=(0, 0, 30)))


def test_a_dry_run_prints_the_plan_and_writes_nothing(cone_scan, run):
    cone_scan.save("cone.h5")
    before = set(Path().iterdir())
    said = run("reconstruct cone.h5 --dry-run --memory 0.03")
    assert re.search(r"projector +footprint.*grid +(\d+) x 9. x 9.,.*parts +\d+, of up to \d+ of \1", said, re.DOTALL)
    assert set(Path().iterdir()) == before
