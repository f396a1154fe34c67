import platform
import sys

import pytest

from nkm_gpu.backends import cuda
from tests.emulator import fake_cupy


def _forget_devices():
    cuda.probe.cache_clear()
    cuda._function.cache_clear()
    cuda._stream.cache_clear()


@pytest.fixture
def emulator(monkeypatch):
    """device="cuda" runs the real host code and the real .cu files on the CPU."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        pytest.skip("the CUDA emulator needs Linux on x86-64")
    fake_cupy.reset()
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setitem(sys.modules, "cupyx", fake_cupy.cupyx)
    _forget_devices()
    yield fake_cupy.state
    _forget_devices()


@pytest.fixture(params=["emulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def cuda_device(request):
    """The emulator, and then a real GPU if there is one."""
    if request.param == "emulated":
        request.getfixturevalue("emulator")
    elif obstacle := cuda.probe(0):
        pytest.skip(f"no GPU: {obstacle}")
    return "cuda"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
