"""The scans of benchmarks/flaws.py, one seed each, and what they must come to."""

import re

import numpy as np
import pytest

import nkm_gpu as nkm
from benchmarks import flaws
from tests.shapes import BODY, LONG, hu_errors, light_tubes, rod, scan_of, turn, water_rms

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", flaws.FLAWS)
def test_a_flaw_is_mended_or_named(name):
    flaw = flaws.FLAWS[name]
    error, codes = flaws.outcome(flaw.make(np.random.default_rng(0)))
    assert codes == flaw.codes and error < (flaw.limit or np.inf)


@pytest.mark.parametrize("name", flaws.CLEAN)
def test_a_clean_scan_draws_no_alarm(name):
    assert flaws.outcome(flaws.CLEAN[name](np.random.default_rng(0)))[1] == set()


@pytest.mark.parametrize(("inner", "outer", "contrast"), [(1.8, 2.4, 0.3), (1.7, 2.7, 0.1)])
def test_a_true_ring_is_kept(inner, outer, contrast):
    trial = flaws.gains(np.random.default_rng(1), (rod(0, 0, outer, water=contrast), rod(0, 0, inner, water=-contrast)))
    result = nkm.reconstruct(trial.scan)
    on_ring = np.abs(np.hypot(*np.meshgrid(*result.grid.coordinates()[:2])) - (inner + outer) / 2) < (outer - inner) / 3
    errors = hu_errors(result, trial.shapes)[0]
    assert "rings" in {finding.code for finding in result.findings} and abs(errors[on_ring].mean()) < 100 * contrast


def test_flaws_are_only_named_where_the_equations_are_to_stand():
    scan = flaws.FLAWS["air level off by 5%"].make(np.random.default_rng(0)).scan
    before = scan.channels[0].sinogram.copy()
    assert not nkm.reconstruct(scan, max_epochs=1).warnings and np.array_equal(scan.channels[0].sinogram, before)
    assert "in air" in nkm.reconstruct(scan, projector="exact", max_epochs=1).warnings[0]
    assert str(nkm.check(scan)).startswith("air-level: ")


def test_zero_counts_are_no_swap():
    shapes = [*BODY, *(rod(x, y, 1.2, water=-1, Fe=7.9) for x, y in ((0, -3), (5, -2)))]
    scan = scan_of(shapes, nkm.FanBeam(turn(120), 96, 0.4, 50, 90), light_tubes(), photons=2e5)
    assert np.isinf(scan.channels[0].sinogram).mean() > 0.05 and water_rms(nkm.reconstruct(scan), shapes) < 80


def test_a_very_wide_fan_is_traced_and_says_so():
    shapes = [((0, 0, 0), (4.5, 3.5, LONG), {"water": 1})]
    result = nkm.reconstruct(scan_of(shapes, nkm.FanBeam(turn(90), 64, 0.8, 10, 20), light_tubes()))
    assert [finding.code for finding in result.findings] == ["traced"] and water_rms(result, shapes) < 25


def test_iodine_has_no_rim_and_keeps_a_vessel():
    shapes = [rod(0, 0, 10, water=1), rod(4, 3, 0.2, iodine=0.01)]
    beams = [nkm.FanBeam(turn(300, start=start), 256, 0.19, 54, 95, 0.05) for start in (0, 0.5)]
    result = nkm.reconstruct(scan_of(shapes, beams, light_tubes(), 3e5), ["water", "iodine"], nkm.Grid(192, 0.13))
    iodine, (x, y, _) = result.concentration("iodine"), result.grid.coordinates()
    assert np.percentile(np.abs(iodine[np.abs(np.hypot(x, y[:, None]) - 10) < 0.3]), 98) < 1
    assert 9 < iodine[np.hypot(x - 4, y[:, None] - 3) < 0.12].mean() < 11


def test_a_bubble_is_placed():
    (finding,) = nkm.reconstruct(flaws.small_bubble(np.random.default_rng(0)).scan).findings
    assert [float(word) for word in re.findall(r"[xy] = (\S+)", finding.cause)] == pytest.approx([0.5, 0.3], abs=0.25)
