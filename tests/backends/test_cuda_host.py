"""The CUDA host code, and its seam with CuPy."""

import contextlib
import dataclasses
import functools
import inspect
import logging
import re
import subprocess
import sys

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import cuda
from nkm_gpu.backends.arrays import adopt
from nkm_gpu.backends.kernels.common import Reduce
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.cli import doctor, main, parity
from tests.emulator import fake_cupy
from tests.helpers import NAMES, ROOT, error, small_scan, with_sinograms

DATA = np.array([[1.0, 2.0], [0.8, 1.6]])


def decompose(data=DATA, **options):
    return nkm.decompose(data, parity.bell_spectra(), NAMES, **options)


def test_auto_takes_a_working_device_and_float32(emulator):
    assert decompose().sinograms.dtype == np.float32 and "decompose<float, 2, false>" in emulator.kernels


def test_a_missing_device_is_named(emulator):
    with pytest.raises(nkm.InputError, match="no device 3; 1 found"):
        decompose(device="cuda:3")


def test_a_device_that_computes_wrongly_is_not_used(emulator, caplog):
    emulator.edit = lambda code: code.replace("sums[0] += value * value", "sums[0] += value")
    with caplog.at_level(logging.INFO):
        assert decompose().sinograms.dtype == np.float64
    assert "a test kernel gave" in caplog.text


def test_without_a_driver_auto_says_why_and_cuda_refuses(caplog):
    pytest.importorskip("cupy")
    if cuda.device_count():
        pytest.skip("this machine has a GPU")
    with caplog.at_level(logging.INFO):
        assert decompose().converged.all()
    assert "Using the CPU" in caplog.text and "CUDARuntimeError" in caplog.text
    with pytest.raises(nkm.InputError, match=r"CUDARuntimeError.*pip install '.\[cuda12\]'"):
        decompose(device="cuda")


def test_without_cupy():
    script = (
        "import sys; sys.modules['cupy'] = None\n"
        "import nkm_gpu as nkm\n"
        "job = [1.0], [nkm.Spectrum([60], [1])], [nkm.Material('x', [60], [0.2])]\n"
        "print(nkm.decompose(*job).sinograms[0].round(9))\n"
        "nkm.decompose(*job, device='cuda')"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert run.stdout == "5.0\n" and re.search(r"InputError.*CuPy cannot be imported.*pip install", run.stderr)


def test_an_epoch_costs_few_calls_and_no_large_download(emulator):
    scan, _, grid = small_scan(8, views=40)
    marks = []
    nkm.reconstruct(
        scan,
        NAMES,
        grid,
        regularization=0,
        max_epochs=2,
        callback=lambda _: marks.append((emulator.launches, len(emulator.downloaded))),
    )
    assert marks[1][0] - marks[0][0] <= 5
    assert max(emulator.downloaded[marks[0][1] : marks[1][1]]) <= 3


def test_resident_data_are_only_sampled(emulator):
    resident = fake_cupy.asarray(np.repeat(DATA, 4000, axis=1))
    assert (
        isinstance(decompose(resident).sinograms, fake_cupy.ndarray) and max(emulator.downloaded) < resident.size / 10
    )


def test_other_libraries_come_in_by_dlpack(emulator):
    class Tensor:
        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    expected = decompose(device="cpu").sinograms
    assert error(decompose(Tensor(fake_cupy.asarray(DATA))).sinograms.get(), expected) < 1e-4
    assert np.array_equal(decompose(Tensor(DATA), device="cpu").sinograms, expected)


def test_work_is_split_to_fit(emulator):
    data = np.repeat(DATA, 500, axis=1) * np.linspace(0.5, 1, 1000)
    whole = decompose(data).sinograms
    emulator.free = 4000
    assert np.array_equal(decompose(data).sinograms, whole)


@pytest.mark.slow
def test_a_stack_is_split_to_fit(emulator):
    scan, _, grid = small_scan(6, slices=3, views=9)
    seen, whole = [], nkm.reconstruct(scan, NAMES, grid, max_epochs=2).images
    emulator.free = 12_000
    split = nkm.reconstruct(scan, NAMES, grid, max_epochs=2, callback=lambda progress: seen.append(progress.slices))
    assert len(set(seen)) > 1 and error(split.images, whole) < 1e-5


def test_out_of_memory_is_a_clear_error(emulator):
    scan, _, grid = small_scan(8)
    assert cuda.probe(0) is None
    emulator.free = 2000
    with pytest.raises(nkm.InputError, match="cuda:0 (ran out of memory|needs about).*device='cpu'"):
        nkm.reconstruct(scan, NAMES, grid)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_every_launch_is_checked(emulator, device):
    with open_backend(device) as backend:
        values, partial_sums = backend.zeros(4, np.float32), backend.zeros(2, np.float32)
        good = Reduce(count=4, slices=1, values=values, partial_sums=partial_sums)
        foreign = np.zeros(4, np.float32) if device == "cuda" else fake_cupy.zeros(4, np.float32)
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
def test_doctor_compares_a_device_with_the_cpu(emulator, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "TIMED_RAYS", 100)
    monkeypatch.setattr(doctor, "TIMED_SIZE", 8)
    with pytest.raises(SystemExit, match="0"):
        main(["doctor"])
    printed = capsys.readouterr().out
    assert printed.count("from the CPU, ok") == len(parity.JOBS) and "cuda:0: decompose" in printed


def _real_signature(target):
    """Where Python cannot see one, Cython has put it in the docstring; a documented form after it is the stricter."""
    with contextlib.suppress(ValueError):
        return inspect.signature(target)
    listed = re.findall(r"^[\w.]+\((.*)\)(?: -> .*)?$", "\n".join(target.__doc__.splitlines()[:3]), re.MULTILINE)[-1]
    parts = re.sub(r"\(.*?\)", "", listed.replace("\\", "")).split(",")
    names = [re.sub(r"^[\w ]+ ", "", re.sub(r":[^=]*", "", re.sub(r"=.*", "=0", part.strip()))) for part in parts]
    return inspect.signature(eval(f"lambda {', '.join(names)}: None"))


def test_each_cupy_call_fits_the_real_cupy(request):
    real = {"cupy": pytest.importorskip("cupy"), "cupyx": pytest.importorskip("cupyx")}
    emulator = request.getfixturevalue("emulator")
    scan, truth, grid = small_scan(6, matched=True, slices=2, views=9)
    resident = with_sinograms(scan, fake_cupy.asarray)
    nkm.reconstruct(resident, NAMES, grid, max_epochs=2, initial=fake_cupy.asarray(truth[:, 0]))
    decompose([fake_cupy.asarray(row) for row in DATA * [1, np.nan]])
    decompose()
    cuda.describe_devices()
    adopt(type("Tensor", (), {"__dlpack__": lambda self: None})())

    for name, positional, keywords in set(emulator.calls):
        path = (name if name.startswith("cupyx") else f"cupy.{name}").split(".")
        target = functools.reduce(getattr, path[1:], real[path[0]])
        # A constructor was recorded with its `self`.
        _real_signature(target).bind(*[None] * (positional - inspect.isclass(target)), **dict.fromkeys(keywords))
    used = set(
        re.findall(
            r"_cupy(?:\(\))?\.((?:cuda\.)?(?:runtime\.|memory\.)?\w+)", (ROOT / "nkm_gpu/backends/cuda.py").read_text()
        )
    )
    assert used - {name for name, *_ in emulator.calls} <= {
        "cuda",
        "cuda.runtime",
        "ndarray",
        "cuda.memory.OutOfMemoryError",
    }
    assert issubclass(real["cupy"].cuda.memory.OutOfMemoryError, MemoryError)
    assert all(hasattr(kind, "__enter__") for kind in (real["cupy"].cuda.Device, real["cupy"].cuda.Stream))
    assert all(hasattr(real["cupy"].ndarray, name) for name in ["data", "flags", "__dlpack_device__"])
