import csv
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
    assert (first.MultienergyCTAcquisition, first.ImageType[3]) == ("YES", "VMI")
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
