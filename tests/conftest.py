import importlib.util
import platform

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.analysis import maps
from nkm_gpu.backends import cpu, cuda
from nkm_gpu.cli import main
from tests import mock_cuda
from tests.emulator.build import sanitized
from tests.results import GRID


def pytest_addoption(parser):
    parser.addoption("--mock-cuda", action="store_true", help="use the mock of CUDA even where there is a GPU")


def pytest_configure(config):
    can_mock = (platform.system(), platform.machine()) == ("Linux", "x86_64") and importlib.util.find_spec("cupy")
    if can_mock and (config.getoption("--mock-cuda") or not mock_cuda.has_driver()):
        mock_cuda.install()
    if workers := getattr(config, "workerinput", {}).get("workercount"):
        # Workers that each took every core would spend a third of their time waiting. Tests of threads name a number.
        share = max(1, cpu.usable_cores() // workers)
        cpu.usable_cores = lambda: share


@pytest.fixture
def mock():
    """Two devices on which the real CuPy, the real host code and the real .cu files run, all on the CPU."""
    if not mock_cuda.is_installed():
        pytest.skip("the mock of CUDA needs CuPy on Linux on x86-64, and beside a GPU the option --mock-cuda")
    import cupy

    machine = mock_cuda.machine
    machine.reset(devices=2)
    if sanitized():
        # Without the pool each array is an allocation of its own, with guarded ends.
        cupy.cuda.set_allocator(None)
    cuda.probe.cache_clear()
    yield machine
    faults = machine.faults
    cupy.get_default_memory_pool().set_limit(0)
    machine.reset(devices=0)
    cuda.probe.cache_clear()
    assert not faults, faults[0]


@pytest.fixture
def cupy(mock):
    return importlib.import_module("cupy")


@pytest.fixture(params=["mocked", pytest.param("gpu", marks=pytest.mark.gpu)])
def cuda_device(request):
    """The mock, and then a real GPU if there is one."""
    if request.param == "mocked":
        request.getfixturevalue("mock")
    elif obstacle := cuda.probe(0):
        pytest.skip(f"no GPU: {obstacle}")
    return "cuda"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Runs a command line in this process, and returns what it printed."""

    def run(line, status=0):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        out, err = capsys.readouterr()
        assert ended.value.code == status, out + err
        return out + err

    return run


@pytest.fixture
def result(run, monkeypatch):
    monkeypatch.setattr(maps, "SLAB_PIXELS", 90)
    images = np.random.default_rng(0).random((2, *GRID.shape), np.float32) * np.float32([1, 0.02])[:, None, None, None]
    made = nkm.Result(
        images=images,
        materials=tuple(map(nkm.Material.named, ["water", "iodine"])),
        grid=GRID,
        stop_reason="direct",
        residual=0.0,
        history=(),
        settings={"method": "two-step"},
    )
    made.save("r.h5")
    return made
