from pathlib import Path

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.cli import main
from nkm_gpu.geometry.resampling import changed
from tests.calibration import test_calibrate, test_steps
from tests.helpers import error, small_scan
from tests.shapes import BODY, PHANTOM, told, water_rms


def run(capsys, *words):
    with pytest.raises(SystemExit) as ended:
        main([*map(str, words)])
    return ended.value.code, "".join(capsys.readouterr())


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_from_a_misaligned_phantom_to_a_right_body(capsys):
    reversed_beams = [changed(beam, angles=-beam.angles, offset=1.0) for beam in test_calibrate.FANS]
    told(test_calibrate.measure(PHANTOM), geometry=reversed_beams).save("raw.h5")
    test_calibrate.measure(BODY).save("body.h5")
    assert "reversed the direction" in run(capsys, "align", "raw.h5", "-o", "phantom.h5")[1]
    assert (
        "misfit"
        in run(capsys, "calibrate", "phantom.h5", "--phantom", "water,Al", "-o", "cal.h5", "--plot", "fit.png")[1]
    )
    assert run(capsys, "reconstruct", "body.h5", "--calibration", "cal.h5", "-o", "result.h5")[0] == 0
    result = nkm.Result.load("result.h5")
    assert water_rms(result, BODY) < 8 and result.calibration == nkm.Calibration.load("cal.h5")
    assert (
        "is an input"
        in run(capsys, "reconstruct", "body.h5", "--calibration", "cal.h5", "-o", "cal.h5", "--overwrite")[1]
    )
    assert run(capsys, "batch", "body.h5", "--calibration", "cal.h5", "-o", "out", "--workers", 1)[0] == 0
    assert np.array_equal(nkm.Result.load("out/body.h5").images, result.images)


def test_a_wedge_table_with_its_columns_in_any_order(capsys):
    paths = test_steps.steps(np.linspace(0, 12, 7), np.linspace(0, 2, 5))
    low, high = test_steps.intensities(paths)
    np.savetxt(
        "wedge.csv",
        np.c_[low, paths[1] / 0.27, paths[0] / 1.18, high],
        delimiter=",",
        header="80 kV,aluminium (mm),perspex (cm),140 kV",
    )
    assert (
        run(
            capsys, "calibrate", "wedge.csv", "--steps", "PMMA,Al", "--spectrum", 80, "--spectrum", 140, "-o", "cal.h5"
        )[0]
        == 0
    )
    assert nkm.Calibration.load("cal.h5").covered_paths == pytest.approx({"PMMA": 14.16, "Al": 5.4})

    beam = nkm.ParallelBeam([0], low.size, 1.0)
    nkm.Scan(
        nkm.Channel(-np.log([counts / counts[0]]), spectrum, beam)
        for counts, spectrum in zip((low, high), test_steps.NOMINAL, strict=True)
    ).save("scan.h5")
    assert (
        run(capsys, "decompose", "scan.h5", "--calibration", "cal.h5", "--materials", "PMMA,Al", "-o", "basis.h5")[0]
        == 0
    )
    basis = nkm.Decomposition.load("basis.h5")
    assert error(basis.sinograms[:, 0], paths) < 0.005 and basis.calibration.source == "steps"


def test_many_unsolved_rays_are_a_failure(capsys):
    small_scan(matched=True)[0].save("scan.h5")
    status, text = run(capsys, "decompose", "scan.h5", "-o", "basis.h5", "--max-steps", 1)
    assert status == 1 and "were not solved" in text and Path("basis.h5").exists()
