"""Runs the examples of the README and the docs, each page in a folder of its own."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.jobs.config import Config, read_config
from nkm_gpu.jobs.lab_demo import lab_demo
from tests.helpers import ROOT, small_scan

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def readers_files(folder):
    """What the examples take the reader to have."""
    scan = small_scan(matched=True, views=40, photons=1e6)[0]
    for name in ("scan.h5", "scans/a.h5", "scans/b.h5"):
        scan.save(folder / name)
    for name, channel in zip(("low", "high"), scan.channels, strict=True):
        np.save(folder / f"{name}.npy", 60_000 * np.exp(-channel.sinogram))
        np.savetxt(folder / f"{name}.txt", np.transpose([channel.spectrum.energies, channel.spectrum.weights]))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    readers_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
        elif language == "yaml":
            Path("config.yaml").write_text(code)
            assert read_config("config.yaml", Config)[0].options()
        else:
            run = subprocess.run(["bash", "-ec", code], capture_output=True, text=True, check=False)
            assert run.returncode == 0, code + run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_references_are_complete():
    python, files = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("python.md", "files.md"))
    assert [name for name in [*nkm.__all__, *nkm.diagnostics.__all__] if f"`{name}" not in python] == []
    assert [key for key in Config.model_fields if f"`{key}`" not in files] == []


@pytest.mark.slow
def test_the_example_scripts_run_in_order(capsys):
    for script in sorted((ROOT / "examples").glob("0[1-8]*.py")):
        runpy.run_path(str(script), run_name="__main__")
    said = capsys.readouterr().out
    assert abs(int(re.search(r"Water reads (\S+) HU", said)[1])) < 10 and "extra filter is 3.00 mm" in said


@pytest.mark.slow
def test_the_lab_demo_mends_its_scan(tmp_path):
    before, after = map(int, re.findall(r"(-?\d+) HU", list(lab_demo(tmp_path))[-1]))
    assert abs(after) < 10 < 40 < abs(before)
    assert "were calibrated" in (tmp_path / "report.html").read_text()


def test_every_finding_is_explained():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "nkm_gpu").rglob("*.py"))
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    assert [code for code in re.findall(r'(?:code=|mended\()"([a-z-]+)"', source) if f"`{code}`" not in page] == []
