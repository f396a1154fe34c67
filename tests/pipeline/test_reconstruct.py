import functools
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.projection.rows import RowSet
from tests.helpers import EXACTLY, NAMES, bell_spectra, error, small_scan, with_sinograms


@pytest.mark.parametrize(
    "options", [{}, EXACTLY, {"inversion": "fbp"}, {"method": "one-step"}, {"method": "one-step", "strategy": "greedy"}]
)
def test_a_slice_of_a_stack_is_as_if_alone(options):
    scan, _, grid = small_scan(matched=True, slices=19, photons=1e5)
    options = options | {"precision": "float64", "max_epochs": 2 if "strategy" in options else 12}
    stack = nkm.reconstruct(scan, NAMES, grid, **options)
    assert stack.images.shape == (2, 19, 16, 16) and stack.grid.shape == (19, 16, 16)
    for index in (0, 15, 18):
        alone = nkm.reconstruct(
            with_sinograms(scan, lambda sinogram, index=index: sinogram[:, index]), NAMES, grid, **options
        )
        assert error(stack.images[:, index], alone.images) < 1e-8


def test_photons_may_differ_for_every_ray():
    for slices, matched in ((0, False), (3, True)):
        scan, _, grid = small_scan(slices=slices, matched=matched, photons=1e4)
        spelled_out = nkm.Scan(
            nkm.Channel(c.sinogram, c.spectrum, c.geometry, np.full(c.sinogram.shape, 1e4)) for c in scan.channels
        )
        assert np.array_equal(
            nkm.reconstruct(spelled_out, NAMES, grid).images, nkm.reconstruct(scan, NAMES, grid).images
        )


def test_settings_repeat_the_run_and_inputs_stay_as_they_were(capsys):
    scan, truth, grid = small_scan(photons=1e5)
    for array in (truth, *(channel.sinogram for channel in scan.channels)):
        array.flags.writeable = False
    result = nkm.reconstruct(scan, NAMES, grid, bounds=(0, None), seed=3, initial=truth, progress=True)
    assert np.array_equal(
        nkm.reconstruct(scan, result.materials, result.grid, initial=truth, **result.settings).images, result.images
    )
    assert capsys.readouterr() == ("", "")


def test_any_dtype_and_layout():
    scan, _, grid = small_scan()
    odd = with_sinograms(scan, lambda sinogram: np.asfortranarray(sinogram.astype(">f8")))
    assert np.array_equal(nkm.reconstruct(odd, NAMES, grid).images, nkm.reconstruct(scan, NAMES, grid).images)


def test_a_callback_watches_and_stops():
    scan, _, grid = small_scan()
    seen = []
    result = nkm.reconstruct(scan, NAMES, grid, callback=lambda at: seen.append((at.epoch, at.images)) or at.epoch == 3)
    assert result.stop_reason == "callback" and [epoch for epoch, _ in seen] == [1, 2, 3]
    assert np.array_equal(seen[2][1], result.images) and not np.array_equal(seen[0][1], result.images)


@pytest.mark.slow
def test_a_reconstructor_plans_once_across_threads_and_pickles(monkeypatch):
    scans, grid = [small_scan(photons=1e5, seed=seed)[0] for seed in range(4)], small_scan()[2]
    expected, planned, plan = (
        [nkm.reconstruct(scan, NAMES, grid, projector="exact").images for scan in scans],
        [],
        RowSet._traced,
    )
    monkeypatch.setattr(RowSet, "_traced", lambda rows: planned.append(rows) or plan(rows))
    reconstructor = nkm.Reconstructor(scans[0], NAMES, grid, projector="exact")
    with ThreadPoolExecutor(4) as pool:
        assert (
            np.array_equal([result.images for result in pool.map(reconstructor, scans)], expected) and len(planned) == 1
        )
    assert np.array_equal(pickle.loads(pickle.dumps(reconstructor))(scans[1]).images, expected[1])
    with pytest.raises(nkm.InputError, match="not the one that the Reconstructor was made for"):
        reconstructor(small_scan(matched=True)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "two-step"}, "same rays.*one-step"),
        ({"method": "onestep"}, "Did you mean 'one-step'"),
        ({"regularization": -1}, "at least 0"),
        ({"regularization": 1, "solver": "plain"}, "no prior"),
        ({"max_epochs": 0}, "whole number"),
        ({"theta": 0.5, "strategy": "theta"}, "at most 1/sqrt"),
        ({"bounds": (1, 0)}, "Swap"),
        ({"initial": np.zeros((2, 3, 3))}, r"needs \(2, 16, 16\)"),
        ({"initial": np.full((2, 16, 16), np.nan)}, "finite"),
        ({"device": "gpu"}, "'cuda:N'"),
        ({"grid": nkm.Grid((3, 16, 16), 1)}, "3 slices"),
        ({"grid": nkm.Grid(40_000, 0.001)}, r"needs about [\d,.]+ GB"),
        ({"grid": nkm.Grid(10**6, 0.001)}, "GB of memory"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(nkm.InputError, match=message):
        nkm.reconstruct(small_scan()[0], **{"grid": small_scan()[2]} | options)


def test_mismatched_shapes():
    (channel, _), (stack, _) = small_scan(views=20)[0].channels, small_scan(slices=2)[0].channels
    with pytest.raises(nkm.InputError, match="transposed"):
        nkm.Channel(channel.sinogram.T, channel.spectrum, channel.geometry)
    with pytest.raises(nkm.InputError, match="photons has shape"):
        nkm.Channel(channel.sinogram, channel.spectrum, channel.geometry, np.ones(20))
    with pytest.raises(nkm.InputError, match="all stacks"):
        nkm.Scan([channel, stack])
    with pytest.raises(nkm.InputError, match=r"need \(2, 4, 4\)"):
        nkm.simulate(np.ones((1, 4, 4)), nkm.Grid(4, 1), NAMES, bell_spectra(), channel.geometry)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_work_in_a_forked_child():
    scan, _, grid = small_scan(70, views=12)
    job = functools.partial(nkm.reconstruct, scan, NAMES, grid, max_epochs=1, threads=2)
    expected = job().images
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(job).get(timeout=60).images, expected)
