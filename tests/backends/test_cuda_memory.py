"""Jobs fit the device, go in parts or go to the CPU, and leave nothing behind."""

import time

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import cuda, cuda_memory, memory
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.cli.parity import bell_spectra
from nkm_gpu.reconstruction.memory import Room
from tests.backends.sized import device_peak, peaks, sized_grid, sized_scan, without_kernels
from tests.helpers import NAMES, error, small_scan
from tests.reconstruction.plans import plan_of

METHODS = {
    "one-step": {"max_epochs": 1},
    "two-step": {"max_epochs": 1, "method": "two-step"},
    "two-step FBP": {"inversion": "fbp"},
    "one-step with bounds": {"max_epochs": 1, "bounds": (0, None)},
    "one-step without a prior": {"max_epochs": 1, "regularization": 0, "projector": "footprint"},
    "one-step on single rays": {"max_epochs": 1, "regularization": 0},
    "two-step on single rays": {"max_epochs": 1, "regularization": 0},
    "one-step on single rays with a prior": {"max_epochs": 1, "projector": "exact"},
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("kind", "columns", "views", "size"), [("cone", 96, 128, 96), ("cone", 96, 256, 48), ("stack", 384, 192, 256)]
)
def test_the_estimates_are_within_a_fifth(mock, method, kind, columns, views, size):
    scan = sized_scan(kind, columns, views, matched="two" in method)
    without_kernels(mock)

    def reconstructor():
        return nkm.Reconstructor(scan, NAMES, sized_grid(kind, size), device="cuda", **METHODS[method])

    # Modules that are imported on first use would count toward the host's peak.
    small = sized_scan(kind, 24, 24, matched="two" in method)
    nkm.reconstruct(small, NAMES, sized_grid(kind, 16), device="cuda", **METHODS[method])
    estimate = plan_of(scan, sized_grid(kind, size), Room("cuda:0", 1e12, 1e12), **METHODS[method]).parts[0].peak
    assert estimate == pytest.approx(peaks(mock, lambda: reconstructor()(scan)), rel=0.2)


@pytest.mark.slow
def test_512_cubed_fits_16_gb_whole_and_leaves_nothing(mock, monkeypatch):
    # The mock's memory is never touched, and so costs nothing.
    scan, grid, parts = sized_scan("cone", 512, 720), sized_grid("cone", 512), []
    without_kernels(mock)
    mock.capacity, idle = 15_500_000_000, mock.memories[0].used
    monkeypatch.setattr(cuda_memory, "_fill", lambda target, array: None)
    monkeypatch.setattr(cuda.CudaBackend, "download", lambda backend, array: np.zeros(array.shape, array.dtype))
    options = {"max_epochs": 1, "check_data": False, "callback": lambda progress: parts.append(progress.slices)}
    peak = device_peak(mock, lambda: nkm.reconstruct(scan, NAMES, grid, device="cuda", **options))
    assert parts == [None] and 12e9 < peak < 15e9
    assert mock.memories[0].used <= idle and mock.pinned.peak < 1e6


def test_larger_volumes_go_in_parts_and_fdk_needs_less():
    scan, grid, card = sized_scan("cone", 768, 720, matched=True), sized_grid("cone", 768), Room("cuda:0", 64e9, 24e9)
    iterated, filtered = (
        len(plan_of(scan, grid, card, inversion=inversion).parts[0].slices) for inversion in ("kaczmarz", "fbp")
    )
    assert 100 < iterated < 400 and filtered == 768


def test_rays_are_split_to_fit_and_no_pinned_memory_stays(mock):
    data = np.linspace(0.5, 2, 1000) * [[1], [0.8]]
    whole = nkm.decompose(data, bell_spectra(), NAMES).sinograms
    mock.capacity = mock.memories[0].used + 16_000
    assert np.array_equal(nkm.decompose(data, bell_spectra(), NAMES).sinograms, whole)
    assert len({work.stream for work in mock.of_kind("launch")}) >= 2 and mock.pinned.used == 0 < mock.pinned.peak


@pytest.mark.parametrize("order", "CF")
def test_uploads_pin_nothing_and_convert_in_pieces(mock, monkeypatch, order):
    monkeypatch.setattr(cuda_memory, "UPLOAD_BYTES", 100)
    values = np.asarray(np.random.default_rng(0).random((2, 9, 7)), ">f8", order)
    with open_backend("cuda") as backend:
        assert np.array_equal(backend.upload(values, np.float32).get(), np.float32(values))
    assert max(work.size for work in mock.of_kind("upload")) <= 100 and mock.pinned.peak == 0


def uploads_between_parts(mock, run):
    """Runs a job whose first part waits, after an epoch, for another stream to upload. Returns whether one did."""
    waited = []

    def watch(progress):
        solving = mock.of_kind("node")[0].stream
        for _ in range(500 * (not waited)):
            if len([work for work in mock.of_kind("upload") if work.stream != solving]) >= 4:
                break
            time.sleep(0.01)
        waited.append(len([work for work in mock.of_kind("upload") if work.stream != solving]))

    return run(watch), waited


@pytest.mark.slow
def test_the_next_part_of_a_stack_is_uploaded_during_the_solve(mock):
    scan, _, grid = small_scan(6, slices=18, views=9)
    expected = nkm.reconstruct(scan, NAMES, grid, max_epochs=2, device="cpu")
    assert cuda.probe(0) is None
    found, uploads = uploads_between_parts(
        mock, lambda watch: nkm.reconstruct(scan, NAMES, grid, max_epochs=2, callback=watch)
    )
    # Both channels of both parts, while the first was still being solved.
    assert uploads[0] == 4 and error(found.images, expected.images) < 1e-3
    scan.save("scan.h5")
    mock.log.clear()
    nkm.reconstruct_file("scan.h5", "result.h5", NAMES, grid, max_epochs=2)
    assert error(nkm.Result.load("result.h5").images, expected.images) < 1e-3
    assert len({work.stream for work in mock.of_kind("upload")}) == 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_parts_keep_within_a_small_card(mock, kind):
    scan, grid, parts = sized_scan(kind, *{"stack": (384, 192), "cone": (96, 128)}[kind]), sized_grid(kind, 96), set()
    without_kernels(mock)
    mock.capacity = mock.memories[0].used + 50_000_000
    options = {"max_epochs": 1, "callback": lambda progress: parts.add(progress.slices)}
    peak = device_peak(mock, lambda: nkm.reconstruct(scan, NAMES, grid, device="cuda", **options))
    assert len(parts) > 1 and 20e6 < peak < 50e6


@pytest.mark.parametrize("foreseen", [True, False])
def test_auto_takes_the_cpu_for_what_does_not_fit(mock, cupy, monkeypatch, caplog, foreseen):
    scan, _, grid = small_scan(8)
    assert cuda.probe(0) is None
    monkeypatch.setattr(memory, "SMALL", 0 if foreseen else 1e9)
    cupy.get_default_memory_pool().set_limit(cupy.get_default_memory_pool().total_bytes() + 4000)
    with pytest.raises(
        nkm.InputError, match=f"cuda:0 {'needs about' if foreseen else 'ran out of memory'}.*device='cpu'"
    ):
        nkm.reconstruct(scan, NAMES, grid, device="cuda")
    assert nkm.reconstruct(scan, NAMES, grid).settings["device"] == "cpu" and "GPU has too little memory" in caplog.text
