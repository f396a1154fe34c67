import csv
import resource
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile

import nkm_gpu as nkm
from tests.helpers import command, small_scan
from tests.results import GRID


def test_nifti_and_dicom_put_each_voxel_in_the_same_place(run, result):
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
    assert first.ImageType[3] == "VMI"
    assert first.MultienergyCTCharacteristicsSequence[0].MonoenergeticEnergyEquivalent == 70
    run("export r.h5 -o basis.nii")
    assert np.array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage("basis.nii")), result.images)


@pytest.mark.parametrize("name", ["iodine", "vnc", "zeff", "electron-density"])
def test_derived_maps(run, result, name):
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


def test_region_statistics(run, result):
    run("export r.h5 --map iodine --region all:1,2,9 --region one:1,2.1,3.3,0.05 -o s.csv")
    whole, single = csv.DictReader(Path("s.csv").read_text().splitlines())
    iodine = result.concentration("iodine")
    assert [float(whole[key]) for key in ("pixels", "mean", "std")] == pytest.approx(
        [210, iodine.mean(), iodine.std()], 1e-4
    )
    assert (single["pixels"], float(single["max"])) == ("1", pytest.approx(iodine[3, 2, 3], 1e-4))
    assert "holds no pixel" in run("export r.h5 --region far:50,0,1 -o t.csv", 2)


def test_dicom_is_not_a_mirror_image_and_a_picture_is_no_folder():
    result = nkm.reconstruct(small_scan(8, slices=2)[0], max_epochs=1)
    result.save_dicom("series", 70)
    first, second = (pydicom.dcmread(path) for path in sorted(Path("series").iterdir()))
    along, down = np.reshape(first.ImageOrientationPatient, (2, 3))
    step = np.subtract(second.ImagePositionPatient, first.ImagePositionPatient)
    # Our columns run along +x, rows along -y and slices along +z.
    assert np.linalg.det([along, -down, step]) > 0
    result.save("result.h5")
    assert command("export", "result.h5", "--vmi", 70, "-o", "x.png").returncode == 2 and not Path("x.png").exists()


def test_several_energies_and_maps_go_into_one_table(run, result):
    run("export r.h5 --vmi 40,70 --vmi 100 --map iodine,zeff --region all:1,2,9 -o s.csv")
    means = sorted(float(row["mean"]) for row in csv.DictReader(Path("s.csv").read_text().splitlines()))
    maps = [result.vmi(energy, unit="HU") for energy in (40, 70, 100)]
    maps += [result.concentration("iodine"), result.effective_atomic_number()]
    assert means == pytest.approx(sorted(each.mean() for each in maps), 1e-4)


@pytest.fixture
def series(run):
    nkm.reconstruct(small_scan(8, slices=2, photons=1e6)[0], ["water", "iodine"], max_epochs=2).save("r.h5")
    choices = {"vmi": "--vmi 70", **{name: f"--map {name}" for name in ("iodine", "vnc", "zeff", "electron-density")}}
    for name, flags in choices.items():
        run(f"export r.h5 {flags} -o {name}")
    return [Path(name, "slice-00001.dcm") for name in choices]


def test_the_series_of_a_result_share_a_study_and_state_their_units(series):
    slices = [pydicom.dcmread(path) for path in series]
    assert len({(each.StudyInstanceUID, each.FrameOfReferenceUID) for each in slices}) == 1
    assert len({each.SeriesInstanceUID for each in slices}) == len(slices)
    mapping = slices[1].RealWorldValueMappingSequence[0]
    assert mapping.RealWorldValueSlope == float(slices[1].RescaleSlope)
    assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == "mg/ml"
    assert all(float(each.WindowWidth) > 0 and each.MultienergyCTAcquisition == "YES" for each in slices)
    assert len(slices[0].MultienergyCTAcquisitionSequence[0].MultienergyCTXRayDetectorSequence) == 2


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
def test_an_independent_validator_takes_each_map(series):
    for path in series:
        said = subprocess.run(["dciodvfy", path], capture_output=True, text=True, check=False).stderr
        assert "CTImage" in said and [line for line in said.splitlines() if line.startswith("Error")] == []


def test_a_full_disk_is_one_line(result):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))

    done = command("export", "r.h5", "--vmi", 70, "-o", "series", preexec_fn=limit)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and "series" in done.stderr
    assert not Path("series").exists()
