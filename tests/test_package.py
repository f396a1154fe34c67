"""The package as a new user gets it."""

import os
import subprocess
import sys
import sysconfig
import zipfile

import pytest

import nkm_gpu as nkm
from tests.helpers import ROOT, error


@pytest.mark.slow
def test_a_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    environment = os.environ | {"PATH": f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], env=environment, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"nkm_gpu/py.typed", "nkm_gpu/kernels/cuda/sweep.cu", "nkm_gpu/kernels/projection/tracer.h"} <= set(
            wheel.namelist()
        )
        wheel.extractall(tmp_path / "site")
    # Without site.py the editable install's import hook is not loaded, so only the wheel can answer.
    environment["PYTHONPATH"] = f"{tmp_path / 'site'}{os.pathsep}{sysconfig.get_path('purelib')}"
    # Fetching ASTRA's rows would take most of the time, and they are not in the wheel.
    command = [sys.executable, "-S", "-m", "nkm_gpu", "demo", "--projector", "exact"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert error(nkm.Result.load(tmp_path / "nkm-demo" / "result.h5").images, nkm.forbild(128)) < 1e-10
    assert (tmp_path / "nkm-demo" / "demo.png").stat().st_size > 20_000


def test_import_is_light():
    heavy = ["cupy", "astra", "scipy", "h5py", "matplotlib", "xraydb", "spekpy", "dask", "pydantic", "typer", "tqdm"]
    script = f"import sys, nkm_gpu; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
