"""Arrays on cuda:1 while cuda:0 is current. The mock faults work on the wrong device, or ahead of a stream."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.cli.parity import bell_spectra
from tests.helpers import NAMES, error, small_scan, with_sinograms

PATHS = np.random.default_rng(0).random((2, 6, 5)) * 5


@pytest.fixture
def on_second(cupy):
    def upload(array):
        """In Fortran order, so that flattening it takes a copy."""
        with cupy.cuda.Device(1):
            return cupy.asarray(np.asfortranarray(array))

    return upload


@pytest.mark.parametrize(("device", "index"), [("auto", 1), ("cuda:0", 0)])
def test_rays(on_second, device, index):
    data = nkm.forward_model(PATHS, bell_spectra(), NAMES, device="cpu")
    predicted = nkm.forward_model(on_second(PATHS), bell_spectra(), NAMES, device=device)
    assert predicted.device.id == index and error(predicted.get(), data) < 1e-6
    for given in (on_second(data), list(map(on_second, data))):
        basis = nkm.decompose(given, bell_spectra(), NAMES, initial=on_second(PATHS / 2), device=device)
        assert basis.converged.device.id == index and basis.converged.get().all()
        assert error(basis.sinograms.get(), PATHS) < 1e-4


@pytest.mark.parametrize("device", ["auto", "cuda:0", "cpu"])
def test_reconstruction(on_second, device):
    scan, truth, grid = small_scan(6, slices=2, views=9)
    start = {"initial": truth[:, 0] / 2, "support": truth.sum(axis=0) > 0}
    expected = nkm.reconstruct(scan, NAMES, grid, max_epochs=1, device="cpu", **start)
    start = {name: on_second(array) for name, array in start.items()}
    found = nkm.reconstruct(with_sinograms(scan, on_second), NAMES, grid, max_epochs=1, device=device, **start)
    assert found.settings["device"] == device.replace("auto", "cuda:1")
    for name, *arguments in [
        ("vmi", 70),
        ("concentration", "bone"),
        ("electron_density",),
        ("effective_atomic_number",),
    ]:
        values = getattr(found, name)(*arguments)
        assert error(values if device == "cpu" else values.get(), getattr(expected, name)(*arguments)) < 1e-3
    found.save("result.h5", vmis=[70])
    found.save_tiff("result.tif", vmi=70)
    assert error(nkm.Result.load("result.h5").images, expected.images) < 1e-3


@pytest.mark.parametrize(("device", "index"), [("auto", 1), ("cuda:0", 0)])
def test_simulation_and_projector(on_second, device, index):
    scan, truth, grid = small_scan(6, slices=2, views=9)
    channel = scan.channels[0]
    simulated = nkm.simulate(on_second(truth), grid, NAMES, [channel.spectrum], channel.geometry, device=device)
    sinogram = simulated.channels[0].sinogram
    assert sinogram.device.id == index and error(sinogram.get(), channel.sinogram) < 1e-12
    on_gpu, on_cpu = (nkm.Projector(channel.geometry, grid, device=name) for name in (device, "cpu"))
    assert error(on_gpu.T(on_gpu(on_second(truth))).get(), on_cpu.T(on_cpu(truth))) < 1e-5


def test_the_mock_notices_a_copy_that_does_not_wait(mock, cupy, on_second):
    source = on_second(PATHS)
    with cupy.cuda.Stream(non_blocking=True):
        cupy.asarray(source)
    assert "may still be writing" in mock.faults[0]
    mock.faults.clear()
