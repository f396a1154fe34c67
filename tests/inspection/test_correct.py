import numpy as np
import pytest

import nkm_gpu as nkm
from benchmarks import flaws
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data import scan_source
from nkm_gpu.data.scan_source import InMemory, Window, everything
from nkm_gpu.inspection.correct import examine
from tests.helpers import materials
from tests.shapes import BODY, hu_errors, light_tubes, rod, scan_of, told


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
    assert not nkm.reconstruct(scan).warnings and np.array_equal(scan.channels[0].sinogram, before)
    assert "in air" in nkm.reconstruct(scan, projector="exact", max_epochs=1).warnings[0]
    assert "air-level: " in str(nkm.check(scan))


def test_corrections_are_the_same_in_any_window_and_however_the_scan_is_read(monkeypatch):
    random, beam = np.random.default_rng(0), flaws.cone(rows=12)
    clean = scan_of(BODY, beam, light_tubes())
    gains, drift = random.normal(0, 0.015, (12, 64)), np.linspace(0, 0.08, 90)[:, None, None]
    scan = told(clean, sinogram=[channel.sinogram + gains + drift for channel in clean.channels])
    scan.channels[0].sinogram[:, 3, 30] = 0
    corrections, _, findings = examine(CpuBackend(), InMemory(scan), materials(), None)
    assert {finding.code for finding in findings} == {"rings", "flux-drift"}

    source = corrections.applied_to(CpuBackend(), InMemory(scan))
    whole, window = source.read_windows(everything(source)).channels[0].sinogram, Window(slice(5, 60, 7), slice(2, 9))
    assert np.array_equal(source.read_windows([window] * 2).channels[0].sinogram, whole[window], equal_nan=True)
    assert np.argwhere(np.isnan(whole[0])).tolist() == [[3, 30]]
    assert np.nanstd(whole - clean.channels[0].sinogram) < 0.5 * (gains + drift).std()

    monkeypatch.setattr(scan_source, "BLOCK_RAYS", 5000)
    in_blocks = examine(CpuBackend(), InMemory(scan), materials(), None).corrections
    assert np.allclose(in_blocks.chain.gains[1].by_cell, corrections.chain.gains[1].by_cell, atol=1e-4)
