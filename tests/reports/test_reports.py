import csv
import dataclasses
import html
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import nkm_gpu as nkm
from tests.results import HOSTILE
from tests.shapes import BODY, light_tubes, scan_of, turn

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


def test_a_batch_writes_an_index_of_reports(run):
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
def test_the_page_works_in_a_browser(run, result, tmp_path):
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
        const point = (kind, x, y) => canvas.dispatchEvent(new PointerEvent(kind, { clientX: x, clientY: y }));
        const [x, y] = [box.left + box.width / 2, box.top + box.height / 2 + 2];
        point("pointerdown", x, y);
        for (const kind of ["pointermove", "pointerup"]) point(kind, x + box.width / 3.5, y);
        document.title = element("flag").value;
        point("pointermove", box.left + 2, box.bottom - 2);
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
    # The region that was drawn, as the page measures it and as its flag does.
    run(f"export named.h5 --vmi 100 {re.search('<title>(.*?)</title>', page)[1]} -o region.csv")
    (row,) = csv.DictReader(Path("region.csv").read_text().splitlines())
    assert f"<td>{row['pixels']} pixels</td>" in page and int(row["pixels"]) > 9
    assert f"<td>VMI</td><td>{float(row['mean']):.0f} HU</td>" in page and "<polyline" in page
