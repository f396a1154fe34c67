"""The kernels hold up under the sanitizers and in any order, and the emulator would notice if they did not."""

import subprocess
import sys

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import cuda
from nkm_gpu.cli import parity
from nkm_gpu.projection import rows
from nkm_gpu.projection.waves import bounded_waves
from tests.emulator.build import sanitized, sanitizer_environment
from tests.helpers import NAMES, ROOT, error, small_scan


def both_orders(mock, job):
    forward = job()
    mock.reversed = True
    return forward, job()


def plant(mock, old, new):
    assert cuda.probe(0) is None

    def edit(code):
        return code.replace(old, new)

    mock.edit = edit


def exact_rule():
    scan, _, grid = small_scan(5, views=7)
    return nkm.reconstruct(scan, NAMES, grid, strategy="max-residual", max_epochs=1, device="cuda").images


@pytest.mark.parametrize("job", [*parity.JOBS, "exact rule"])
def test_order_of_blocks_and_threads_does_not_matter(mock, job):
    run = exact_rule if job == "exact rule" else lambda: parity.JOBS[job]("cuda", "float32")
    assert np.array_equal(*both_orders(mock, run))


def under_sanitizers(test):
    arguments = [sys.executable, "-m", "pytest", "-qs", "-p", "no:cacheprovider", f"{__file__}::{test}"]
    return subprocess.run(arguments, env=sanitizer_environment(), cwd=ROOT, capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_kernels_are_clean_under_the_sanitizers(mock):
    run = under_sanitizers("test_order_of_blocks_and_threads_does_not_matter")
    assert run.returncode == 0 and f"{len(parity.JOBS) + 1} passed" in run.stdout, run.stdout + run.stderr


@pytest.mark.slow
def test_a_planted_access_out_of_bounds_is_caught(mock):
    if sanitized():
        plant(mock, "ray >= a.last ||", "ray > a.last ||")
        nkm.decompose(np.ones((2, 300)) * [[1], [0.8]], parity.bell_spectra(), NAMES, device="cuda")
    else:
        run = under_sanitizers("test_a_planted_access_out_of_bounds_is_caught")
        assert run.returncode != 0 and "heap-buffer-overflow" in run.stderr


def test_a_planted_missing_barrier_is_caught(mock):
    plant(mock, "    __syncthreads();\n    return model;", "    return model;")
    paths = np.ones((2, 200))
    found, expected = (nkm.forward_model(paths, parity.bell_spectra(), NAMES, device=name) for name in ("cuda", "cpu"))
    assert not error(found, expected) < 0.01


def test_planted_overlapping_rays_in_a_wave_are_caught(mock, monkeypatch):
    def overlapping(*arguments):
        waves = bounded_waves(*arguments)
        # The first ray of a view's second wave joins the first wave, which holds its neighbour.
        wave = waves.view_bounds[2]
        waves.spans[wave, 1] += 1
        waves.spans[wave + 1, 0] += 1
        return waves

    monkeypatch.setattr(rows, "bounded_waves", overlapping)
    scan, _, grid = small_scan(8, views=9)
    first, second = both_orders(
        mock, lambda: nkm.reconstruct(scan, NAMES, grid, regularization=0, max_epochs=1, device="cuda").images
    )
    assert not np.array_equal(first, second)


def test_a_barrier_that_some_threads_never_reach_is_caught(mock):
    plant(mock, "    __syncthreads();\n    return model;", "    if (threadIdx.x) __syncthreads();\n    return model;")
    nkm.forward_model(np.ones((2, 5)), parity.bell_spectra(), NAMES, device="cuda")
    assert "deadlock" in mock.faults[0]
    mock.faults.clear()
