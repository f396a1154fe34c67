"""The CUDA back end against the CPU one: under the emulator, and on a GPU where there is one."""

import sys

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import cuda
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.cli import parity
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import backproject
from nkm_gpu.solvers.per_ray import inverse_fit
from nkm_gpu.solvers.per_ray.ray_model import RAY_STRATEGIES
from nkm_gpu.solvers.row_action.strategies import STRATEGIES
from tests.helpers import NAMES, error, small_scan, with_sinograms


def on_both(device, function, *arguments, **options):
    return [function(*arguments, **options, device=name) for name in (device, "cpu")]


def some_rays(spectra, shape, materials=NAMES):
    paths = np.random.default_rng(1).random((len(materials), *shape)) * np.reshape(
        [20, 4, 0.1][: len(materials)], (-1, *[1] * len(shape))
    )
    return paths, nkm.forward_model(paths, spectra, materials, device="cpu")


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("job", parity.JOBS)
def test_whole_jobs(cuda_device, job, precision):
    assert parity.difference(parity.JOBS[job], cuda_device, precision) <= parity.TOLERANCE[precision]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_row_strategies(cuda_device, strategy):
    scan, _, grid = small_scan(5, views=7)
    options = {"solver": "plain", "strategy": strategy, "max_epochs": 2, "precision": "float64"}
    found, expected = on_both(cuda_device, nkm.reconstruct, scan, NAMES, grid, **options)
    assert found.settings["device"] == "cuda:0" and error(found.images, expected.images) < 1e-9


@pytest.mark.parametrize("strategy", RAY_STRATEGIES)
def test_ray_strategies(cuda_device, strategy):
    data = some_rays(parity.bell_spectra(), (150,))[1]
    data[0, 3] = np.nan
    found, expected = on_both(
        cuda_device,
        nkm.decompose,
        data,
        parity.bell_spectra(),
        NAMES,
        strategy=strategy,
        max_steps=12,
        precision="float64",
    )
    assert error(found.sinograms, expected.sinograms) < 1e-9 and np.array_equal(found.status, expected.status)


def test_astra_rows_masks_support_and_start(cuda_device):
    pytest.importorskip("astra")
    scan, truth, grid = small_scan(8, slices=2, views=9, photons=1e4)
    scan.channels[0].sinogram[2, 1, 9] = np.inf
    options = {
        "projector": "astra-strip",
        "support": truth.sum(axis=0) > 0,
        "initial": truth / 2,
        "max_epochs": 2,
        "precision": "float64",
    }
    found, expected = on_both(cuda_device, nkm.reconstruct, scan, NAMES, grid, **options)
    assert error(found.images, expected.images) < 1e-9 and found.warnings == expected.warnings


def test_counts_with_three_materials_and_a_spectrum_for_each_column(cuda_device):
    energies, names = np.arange(20.0, 120, 3), [*NAMES, "gadolinium"]
    spectra = [
        nkm.Spectrum(energies, np.exp(-(((energies - mean - np.arange(7)[:, None]) / 9) ** 2)))
        for mean in (30, 44, 58, 75, 95)
    ]
    paths, data = some_rays(spectra, (20, 7), names)
    found = nkm.decompose(data, spectra, names, photons=[np.full(7, 1e9)] * 5, precision="float64", device=cuda_device)
    assert found.converged.all() and error(found.sinograms, paths) < 1e-10
    assert error(*on_both(cuda_device, nkm.cramer_rao_bound, paths, spectra, names, 1e6)) < 1e-9


def test_tables_too_large_for_shared_memory(cuda_device):
    spectra = parity.bell_spectra(0.1)
    paths, data = some_rays(spectra, (40,))
    assert error(nkm.decompose(data, spectra, NAMES, precision="float64", device=cuda_device).sinograms, paths) < 1e-11


def test_fitted_inverse_in_overlapping_pieces(cuda_device, monkeypatch):
    monkeypatch.setattr(inverse_fit, "LEAST_RAYS", 20_000)
    monkeypatch.setattr(inverse_fit, "GPU_FACTOR", 1)
    monkeypatch.setattr(cuda, "PIECE_RAYS", 6000)
    paths, data = some_rays(parity.bell_spectra(), (20_001,))
    found = nkm.decompose(data, parity.bell_spectra(), NAMES, device=cuda_device)
    assert found.sinograms.dtype == np.float32 and found.converged.all() and error(found.sinograms, paths) < 2e-6


def test_simulation_and_backprojection(cuda_device):
    scan, truth, grid = small_scan(8, views=9)
    beam, expected = scan.channels[0].geometry, scan.channels[0].sinogram
    assert (
        error(
            nkm.simulate(truth, grid, NAMES, [scan.channels[0].spectrum], beam, device=cuda_device)
            .channels[0]
            .sinogram,
            expected,
        )
        < 1e-13
    )
    rows = RowSet([beam], grid, "exact", np.float64)
    with open_backend(cuda_device) as backend:
        values = np.stack([expected, -expected])[:, :, None]
        image = backend.download(backproject(TracedSpace(backend, np.float64, grid, 2, 1), rows, values))
    assert error(image[0].ravel(), rows.matrix().T @ expected.ravel()) < 1e-13


def test_device_arrays_in_give_device_arrays_out(cuda_device, tmp_path):
    cupy = sys.modules["cupy"]
    scan, _, grid = small_scan(8, matched=True, slices=2, views=9)
    resident = with_sinograms(scan, cupy.asarray)
    result = nkm.reconstruct(resident, NAMES, grid, max_epochs=2)
    assert isinstance(result.images, cupy.ndarray) and isinstance(result.vmi(70), cupy.ndarray)
    assert error(result.images.get(), nkm.reconstruct(scan, NAMES, grid, max_epochs=2, device="cpu").images) < 1e-3
    result.save(tmp_path / "result.h5", vmis=[70])
    assert np.array_equal(nkm.Result.load(tmp_path / "result.h5").images, result.images.get())
    basis = nkm.decompose([channel.sinogram for channel in resident.channels], parity.bell_spectra(), NAMES)
    assert isinstance(basis.sinograms, cupy.ndarray) and basis.converged.get().all()
