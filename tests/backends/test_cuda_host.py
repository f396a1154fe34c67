"""The CUDA host code, and its seam with CuPy."""

import dataclasses
import itertools
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import cuda
from nkm_gpu.backends.kernels.common import Reduce
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.cli import doctor, main, parity, timings
from tests import mock_cuda
from tests.helpers import NAMES, error, small_scan, with_sinograms

DATA = np.array([[1.0, 2.0], [0.8, 1.6]])


ON_AUTO_THEN_CUDA = """
import nkm_gpu as nkm
job = [1.0], [nkm.Spectrum([60], [1])], [nkm.Material('x', [60], [0.2])]
print(nkm.decompose(*job).sinograms[0].round(9))
nkm.decompose(*job, device='cuda')
"""


def run_python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)


def decompose(data=DATA, **options):
    return nkm.decompose(data, parity.bell_spectra(), NAMES, **options)


def test_auto_takes_a_working_device_and_float32(mock):
    assert decompose().sinograms.dtype == np.float32 and "decompose<float, 2, false>" in mock.launched()


def test_a_missing_device_is_named(mock):
    with pytest.raises(nkm.InputError, match="no device 3; 2 found"):
        decompose(device="cuda:3")


def test_a_device_that_computes_wrongly_is_not_used_and_draws_a_warning(mock, caplog):
    mock.edit = lambda code: code.replace("sums[0] += value * value", "sums[0] += value")
    assert decompose().sinograms.dtype == np.float64
    assert [record.levelname for record in caplog.records if "a test kernel gave" in record.message] == ["WARNING"]


def test_cupy_compiles_what_we_hand_it(mock, monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    mock.uses_nvrtc = True
    options = (*cuda.OPTIONS, "-DNOT_YET_COMPILED")
    monkeypatch.setattr(cuda, "OPTIONS", options)
    monkeypatch.setattr(cuda, "_function", cuda._function.__wrapped__)
    assert cuda.probe(0) is None and "each_item<float, 1, nkm::Reduce<float>>" in mock.compiled


@pytest.mark.skipif(mock_cuda.has_driver(), reason="this machine has a GPU")
def test_without_a_driver_auto_says_why_and_cuda_refuses():
    pytest.importorskip("cupy")
    run = run_python(f"import logging; logging.basicConfig(level='DEBUG')\n{ON_AUTO_THEN_CUDA}")
    assert run.stdout == "5.0\n" and re.search("DEBUG.*Using the CPU.*CUDARuntimeError", run.stderr)
    assert re.search(r"InputError.*CUDARuntimeError.*pip install '.\[cuda12\]'", run.stderr)


def test_without_cupy():
    run = run_python(f"import sys; sys.modules['cupy'] = None\n{ON_AUTO_THEN_CUDA}")
    assert run.stdout == "5.0\n" and re.search(r"InputError.*CuPy cannot be imported.*pip install", run.stderr)


@pytest.mark.parametrize(("strategy", "device"), [("waves", "cuda:0"), ("cyclic", "cpu"), ("max-residual", "cpu")])
def test_auto_keeps_single_rows_off_the_gpu(mock, strategy, device):
    scan, _, grid = small_scan(5, views=7)
    result = nkm.reconstruct(scan, NAMES, grid, strategy=strategy, regularization=0, max_epochs=1)
    assert result.settings["device"] == device


def test_an_epoch_of_single_rays_costs_few_calls_and_no_large_download(mock):
    scan, _, grid = small_scan(8, views=40)
    marks = []
    nkm.reconstruct(scan, NAMES, grid, regularization=0, max_epochs=2, callback=lambda _: marks.append(len(mock.log)))
    epoch = mock.log[marks[0] : marks[1]]
    assert sum(work.kind in ("launch", "graph") for work in epoch) <= 5
    assert max(work.size for work in epoch if work.kind == "download") <= 12


def test_resident_data_are_only_sampled(mock, cupy):
    resident = cupy.asarray(np.repeat(DATA, 4000, axis=1))
    assert isinstance(decompose(resident).sinograms, cupy.ndarray)
    assert max(work.size for work in mock.of_kind("download")) < resident.nbytes / 10


def test_other_libraries_come_in_by_dlpack(mock, cupy):
    class Tensor:
        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    expected = decompose(device="cpu").sinograms
    assert error(decompose(Tensor(cupy.asarray(DATA))).sinograms.get(), expected) < 1e-4
    assert np.array_equal(decompose(Tensor(DATA), device="cpu").sinograms, expected)


def test_statuses_compare_and_callbacks_stop_on_the_gpu(mock, cupy):
    status = decompose(cupy.asarray(DATA * [1, np.nan])).status
    assert (status == nkm.Status.CONVERGED).get().tolist() == [True, False]
    assert (nkm.Status.INVALID_DATA != status).get().tolist() == [True, False]  # noqa: SIM300
    scan, _, grid = small_scan(6, views=9)
    resident = with_sinograms(scan, cupy.asarray)
    assert nkm.reconstruct(resident, NAMES, grid, callback=lambda seen: seen.images.max() > 0).stop_reason == "callback"
    assert not {"all", "any"} & {work.name for work in mock.of_kind("cupy")}


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_every_launch_is_checked(cupy, device):
    with open_backend(device) as backend:
        values, partial_sums = backend.zeros(4, np.float32), backend.zeros(2, np.float32)
        good = Reduce(count=4, slices=1, values=values, partial_sums=partial_sums)
        foreign = np.zeros(4, np.float32) if device == "cuda" else cupy.zeros(4, np.float32)
        arrays = [
            backend.zeros(5, np.float32),
            backend.zeros(4, np.float64),
            backend.zeros(8, np.float32)[::2],
            foreign,
            None,
        ]
        for changes in [{"values": array} for array in arrays] + [{"extra": 1}, {"count": 4.0}]:
            with pytest.raises(TypeError):
                backend.bind(dataclasses.replace(good, **changes), np.float32)
        with pytest.raises(IndexError):
            backend.bind(good, np.float32)(0, 2)


@pytest.mark.slow
def test_doctor_compares_a_device_with_the_cpu(mock, monkeypatch, capsys):
    mock.devices = 1
    monkeypatch.setattr(doctor, "TIMED_RAYS", 100)
    monkeypatch.setattr(doctor, "TIMED_SIZE", 8)
    monkeypatch.setattr(doctor, "GPU_SIZES", (8, 6))
    monkeypatch.setattr(timings.timed, "__defaults__", (1,))
    with pytest.raises(SystemExit, match="0"):
        main(["doctor", "--benchmark"])
    report = json.loads(Path("nkm-gpu-benchmark.json").read_text())
    assert report["gpus"][0]["works"] and report["gpus"][0]["parity"].keys() == parity.JOBS.keys()
    assert [line["device"] for line in report["times"]] == ["cuda:0"] * 7
    assert sum("astra" in line for line in report["times"]) == 5
    printed = capsys.readouterr().out
    assert printed.count("from the CPU, ok") == len(parity.JOBS) and "cuda:0: decompose" in printed


def test_the_benchmark_gives_astra_the_same_jobs():
    pytest.importorskip("astra")
    slice_lines = list(itertools.islice(timings.measure("cpu", 64, 8), 2))
    assert all(line["astra"]["distance from ours"] < 0.05 for line in slice_lines)
    volume = timings.Bench(16, volume=True)
    beam, grid = map(nkm.from_astra, volume.astra_geometries())
    assert beam.same_rays(volume.beams[0]) and grid == volume.grid
    fdk = next(job for job in volume.jobs("cpu") if job.algorithm == "FDK")
    assert fdk.ours("cpu")[8, 6:10, 6:10].mean() == pytest.approx(1, abs=0.03)
