"""The scans of benchmarks/flaws.py, one seed each, and what they must come to."""

import re

import numpy as np
import pytest

import nkm_gpu as nkm
from benchmarks import flaws
from tests.shapes import BODY, light_tubes, rod, scan_of, turn, water_rms

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", flaws.FLAWS)
def test_a_flaw_is_mended_or_named(name):
    flaw = flaws.FLAWS[name]
    error, codes = flaws.outcome(flaw.make(np.random.default_rng(0)))
    assert codes == flaw.codes and error < (flaw.limit or np.inf)


@pytest.mark.parametrize("name", flaws.CLEAN)
def test_a_clean_scan_draws_no_alarm(name):
    assert flaws.outcome(flaws.CLEAN[name](np.random.default_rng(0)))[1] == set()


def test_zero_counts_are_no_swap():
    shapes = [*BODY, *(rod(x, y, 1.2, water=-1, Fe=7.9) for x, y in ((0, -3), (5, -2)))]
    scan = scan_of(shapes, nkm.FanBeam(turn(120), 96, 0.4, 50, 90), light_tubes(), photons=2e5)
    assert np.isinf(scan.channels[0].sinogram).mean() > 0.05 and water_rms(nkm.reconstruct(scan), shapes) < 80


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_zero_counts_do_not_blow_up_steps_on_single_rays(precision):
    trial = flaws.FLAWS["two steel rods"].make(np.random.default_rng(0))
    result = nkm.reconstruct(trial.scan, projector="exact", precision=precision)
    assert np.isinf(trial.scan.channels[0].sinogram).any()
    assert result.converged and water_rms(result, trial.shapes) < 80


def test_a_bubble_is_placed():
    (finding,) = nkm.reconstruct(flaws.small_bubble(np.random.default_rng(0)).scan).findings
    assert [float(word) for word in re.findall(r"[xy] = (\S+)", finding.cause)] == pytest.approx([0.5, 0.3], abs=0.25)
