import csv
import dataclasses
import html
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile

import nkm_gpu as nkm
from nkm_gpu.data import scan_source
from nkm_gpu.exporters import maps
from tests.cli.test_commands import run  # noqa: F401
from tests.shapes import BODY, light_tubes, scan_of, turn

GRID = nkm.Grid((5, 6, 7), 0.2, slice_thickness=0.3, center=(1, 2, 3))
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
HOSTILE = "</script><img src=x onerror=alert(1)>"


@pytest.fixture
def result(run, monkeypatch):  # noqa: F811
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


def test_nifti_and_dicom_put_each_voxel_in_the_same_place(run, result):  # noqa: F811
    run("export r.h5 --vmi 70 -o v.nii.gz")
    run("export r.h5 --vmi 70 -o series")
    nifti = SimpleITK.ReadImage("v.nii.gz")
    series = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames("series"))
    (x, y, z), truth = GRID.coordinates(), result.vmi(70, unit="HU")
    for i, j, k in [(0, 0, 0), (6, 1, 4), (2, 5, 3)]:
        for image in (nifti, series):
            assert image[image.TransformPhysicalPointToIndex((10 * x[i], -10 * y[j], -10 * z[k]))] == pytest.approx(
                truth[k, j, i], abs=0.51
            )
    first = pydicom.dcmread("series/slice-00001.dcm")
    assert (first.MultienergyCTAcquisition, first.ImageType[3]) == ("YES", "VMI")
    assert first.MultienergyCTCharacteristicsSequence[0].MonoenergeticEnergyEquivalent == 70
    run("export r.h5 -o basis.nii")
    assert np.array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage("basis.nii")), result.images)


@pytest.mark.parametrize("name", ["iodine", "vnc", "zeff", "electron-density"])
def test_derived_maps(run, result, name):  # noqa: F811
    expected = {
        "iodine": result.concentration("iodine"),
        "vnc": result.virtual_non_contrast(70),
        "zeff": result.effective_atomic_number(),
        "electron-density": result.electron_density(),
    }[name]
    run(f"export r.h5 --map {name} -o m.tif")
    run(f"export r.h5 --map {name} -o series")
    np.testing.assert_allclose(tifffile.imread("m.tif"), expected, rtol=1e-5)
    last = pydicom.dcmread("series/slice-00005.dcm")
    np.testing.assert_allclose(
        last.pixel_array * float(last.RescaleSlope), expected[4], atol=0.51 * float(last.RescaleSlope)
    )


def test_region_statistics(run, result):  # noqa: F811
    run("export r.h5 --map iodine --region all:1,2,9 --region one:1,2.1,3.3,0.05 -o s.csv")
    whole, single = csv.DictReader(Path("s.csv").read_text().splitlines())
    iodine = result.concentration("iodine")
    assert [float(whole[key]) for key in ("pixels", "mean", "std")] == pytest.approx(
        [210, iodine.mean(), iodine.std()], 1e-4
    )
    assert (single["pixels"], float(single["max"])) == ("1", pytest.approx(iodine[3, 2, 3], 1e-4))
    assert "holds no pixel" in run("export r.h5 --region far:50,0,1 -o t.csv", 2)


def test_decompose_streams(run, monkeypatch):  # noqa: F811
    scan = scan_of(BODY, nkm.FanBeam(turn(50), 40, 1, 50, 90), light_tubes(), slices=3)
    scan.save("scan.h5")
    run("decompose scan.h5 -o whole.h5")
    monkeypatch.setattr(scan_source, "BLOCK_RAYS", 1700)
    assert "6,000 of 6,000" in run("decompose scan.h5 -o parts.h5")
    assert np.array_equal(*(nkm.Decomposition.load(name).sinograms for name in ("whole.h5", "parts.h5")))


def test_a_batch_writes_an_index_of_reports(run):  # noqa: F811
    scan_of(BODY, nkm.FanBeam(turn(90), 56, 0.4, 50, 90), light_tubes()).save("a#b.h5")
    Path("broken.h5").write_text("no scan")
    for _ in range(2):
        run("batch a#b.h5 broken.h5 -o out --workers 1", 1)
    index, page = Path("out/reports/index.html").read_text(), Path("out/reports/a#b.h5.html").read_text()
    assert 'href="a%23b.h5.html"' in index and "truncated" in index and "failed" in index
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Findings",
        "Images",
        "Residuals",
        "Convergence",
        "Spectra",
        "Settings",
    ]
    assert "not calibrated" in page and not re.search(r'(src|href)="(?!data:)', page)


def test_notebooks_show_pictures_and_keep_names_as_text(result):
    scan = scan_of(BODY, nkm.FanBeam(turn(9), 12, 3, 50, 90), light_tubes())
    named = nkm.Scan([nkm.Channel(c.sinogram, c.spectrum, c.geometry, name=HOSTILE) for c in scan.channels])
    for shown in (result._repr_html_(), named._repr_html_()):
        assert shown.count("<img") == 1 and "data:image/png" in shown


@pytest.mark.slow
@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_the_page_works_in_a_browser(run, result, tmp_path):  # noqa: F811
    iodine = result.materials[1]
    energies = np.arange(15.0, 210)
    renamed = result.materials[0], nkm.Material(HOSTILE, energies, iodine.at(energies))
    dataclasses.replace(result, materials=renamed, settings=result.settings | {"prior": HOSTILE}).save("named.h5")
    run("report named.h5 -o page.html")
    user = """<script>
        const set = (input, value) => { input.value = value; input.dispatchEvent(new Event("input")); };
        const canvas = document.querySelector("canvas"), box = canvas.getBoundingClientRect();
        set(element("energy"), data.energies.indexOf(100));
        set(document.querySelector("figure input"), 4);
        canvas.dispatchEvent(new PointerEvent("pointermove", { clientX: box.left + 2, clientY: box.bottom - 2 }));
    </script></body>"""
    Path("used.html").write_text(Path("page.html").read_text().replace("</body>", user))
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path}/p",
    ]
    page = subprocess.run(
        [BROWSER, *flags, "--dump-dom", (tmp_path / "used.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    shown = re.search(r'id="readout">(-?\d+) HU at x = 0.40, y = 1.50, z = 3.60 cm', page)
    assert shown and int(shown[1]) == pytest.approx(result.vmi(100, unit="HU")[4, 5, 0], abs=1)
    assert page.count("<canvas") == 3 and "<img src" not in page and html.escape(HOSTILE) in page
