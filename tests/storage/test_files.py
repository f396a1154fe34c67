import dataclasses
import errno
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile

import nkm_gpu as nkm
from nkm_gpu.geometry.beams import VectorBeam
from nkm_gpu.measurement.validity import Validity, validity_of
from tests.helpers import NAMES, ROOT, SAMPLES, bell_spectra, small_scan


def same_scan(first, second):
    return all(
        (a.name, a.spectrum, a.geometry) == (b.name, b.spectrum, b.geometry)
        and np.array_equal(a.sinogram, b.sinogram)
        and np.array_equal(a.photons, b.photons)
        for a, b in zip(first.channels, second.channels, strict=True)
    )


@pytest.mark.parametrize(
    "beam",
    [
        nkm.ParallelBeam([0, 1], 3, 0.5, 0.1),
        nkm.FanBeam([0, 1], 3, 0.5, 50, 90, 0.1, True),
        nkm.ConeBeam([0, 1], 3, 0.5, 50, 90, rows=4, row_pitch=0.2, row_offset=1),
        VectorBeam([[0, 1, 0, 0, 1, 0]], 3, None, False),
        VectorBeam([[0, -9, 0, 0, 5, 0, 1, 0, 0, 0, 0, 1]], 3, 2, True),
    ],
)
def test_scans_come_back_whole(tmp_path, beam):
    random = np.random.default_rng(0)
    spectrum = nkm.Spectrum([40, 60], random.random((3, 2)))
    scan = nkm.Scan(
        nkm.Channel(random.random(beam.shape), spectrum, beam, photons, name=f"é/{index}")
        for index, photons in enumerate([None, 5.0, [1, 2, 3]] * 4)
    )
    scan.save(tmp_path / "scan.h5")
    assert same_scan(nkm.Scan.load(tmp_path / "scan.h5"), scan)


@pytest.mark.parametrize("options", [{}, {"inversion": "fbp"}, {"bounds": (0, None)}])
def test_results_come_back_whole_and_repeat_the_run(tmp_path, options):
    scan, _, grid = small_scan(matched=True, slices=2)
    result = nkm.reconstruct(
        scan, [dataclasses.replace(nkm.Material.named("water"), name="../$x", composition={}), "bone"], grid, **options
    )
    result.save(tmp_path / "result.h5", vmis=[70.5])
    loaded = nkm.Result.load(tmp_path / "result.h5")
    for name in ("materials", "grid", "history", "stop_reason", "residual", "warnings"):
        assert getattr(loaded, name) == getattr(result, name)
    assert np.array_equal(nkm.reconstruct(scan, loaded.materials, loaded.grid, **loaded.settings).images, loaded.images)
    with h5py.File(tmp_path / "result.h5") as file:
        assert np.array_equal(file["vmi/70.5"], result.vmi(70.5))


def test_files_of_format_version_1_open():
    scan, result = nkm.Scan.load(SAMPLES / "scan-v1.h5"), nkm.Result.load(SAMPLES / "result-v1.h5")
    assert (
        scan.channels[1].geometry == nkm.FanBeam(np.arange(12) * np.pi / 6, 10, 1.0, 20, 40, 0.25, True)
        and scan.channels[0].photons == 1e9
    )
    assert result.images == pytest.approx(np.arange(18).reshape(2, 3, 3) / 20, abs=0.01) and result.vmi(60)[
        0, 0
    ] == pytest.approx(0.45 * 0.315, abs=0.002)
    assert nkm.reconstruct(scan, result.materials, result.grid, **result.settings).images == pytest.approx(
        result.images, abs=0.01
    )
    basis = nkm.Decomposition.load(SAMPLES / "decomposition-v1.h5")
    assert basis.sinograms.shape == (2, 12, 10) and basis.converged.all() and basis.materials == result.materials


def replace(name, value=None, **attributes):
    def edit(file):
        del file[name]
        if isinstance(value, tuple):
            file.create_dataset(name, value, "f4", chunks=(1, 10))
        elif value is not None:
            file[name] = value(file) if callable(value) else value
        if attributes:
            file[name].attrs.update(attributes)

    return edit


def edited(folder, edit):
    (path := folder / "scan.h5").write_bytes((SAMPLES / "scan-v1.h5").read_bytes())
    with h5py.File(path, "r+") as file:
        edit(file)
    return path


def test_degrees_and_electronvolts(tmp_path):
    def edit(file):
        replace("channels/0/geometry/angles", np.arange(12) * 30, units=np.bytes_("deg"))(file)
        replace("channels/0/energies", file["channels/0/energies"][()] * 1000, units="eV")(file)

    scan = nkm.Scan.load(edited(tmp_path, edit))
    assert scan.matched and scan.channels[0].spectrum.energies == pytest.approx(bell_spectra()[0].energies)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda file: file.attrs.update(format_version=5), "newer than this release"),
        (lambda file: file.attrs.update(format="nkm-gpu result"), "not an nkm-gpu scan"),
        (lambda file: file["channels/0/geometry"].attrs.pop("pitch"), "lacks the attribute 'pitch'"),
        (replace("channels/0"), "no /channels/0"),
        (replace("channels/0/sinogram", h5py.ExternalLink("gone.h5", "/x")), "dangling link to gone.h5"),
        (replace("channels/0/photons", h5py.SoftLink("/gone")), "dangling link"),
        (replace("channels/0/sinogram", (12, 10**12)), r"48,000\.000 GB"),
        (replace("channels/0/sinogram", np.ones((10, 12))), "transposed"),
        (replace("channels/0/sinogram", "text"), "real numbers"),
        (replace("channels/0/geometry/angles", np.arange(12) * 30.0, units="rad"), "looks like degrees"),
    ],
)
def test_bad_scan_files(tmp_path, edit, message):
    with pytest.raises(nkm.InputError, match=f"scan.h5.*{message}"):
        nkm.Scan.load(edited(tmp_path, edit))


def in_child(script, *arguments):
    prelude = (
        "import os, sys, nkm_gpu as nkm; from tests.helpers import SAMPLES; result = "
        "nkm.Result.load(SAMPLES / 'result-v1.h5')\n"
    )
    return subprocess.run(
        [sys.executable, "-c", prelude + script, *arguments], cwd=ROOT, capture_output=True, text=True, check=False
    )


def test_a_kill_during_a_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "result.h5").write_text("old")
    script = (
        "import nkm_gpu.storage.result_file as f; f.monochromatic = lambda *_: os.kill(os.getpid(), 9); "
        "result.save(sys.argv[1], vmis=[60])"
    )
    assert in_child(script, path).returncode == -9 and path.read_text() == "old" and len(list(tmp_path.iterdir())) == 2
    nkm.Result.load(SAMPLES / "result-v1.h5").save(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("room", [100, 9000])
def test_a_full_disk_leaves_the_old_file(tmp_path, room):
    (path := tmp_path / "result.h5").write_text("old")
    script = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room})); result.save(sys.argv[1])"
    run = in_child(script, path)
    assert run.returncode == 1 and f"[Errno {errno.EFBIG}] {path} was not written" in run.stderr
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.fixture(scope="module")
def volume():
    scan, _, grid = small_scan(slices=3)
    result = nkm.reconstruct(scan, NAMES, nkm.Grid((14, 16), grid.pixel_size, slice_thickness=0.25))
    result.images[1, 0, 2, 3] = 30
    return result


def test_tiff_keeps_values_and_pixel_size(tmp_path, volume):
    volume.save_tiff(tmp_path / "basis.tif")
    volume.save_tiff(tmp_path / "vmi.tif", vmi=70)
    with tifffile.TiffFile(tmp_path / "basis.tif") as file:
        assert np.array_equal(file.asarray().swapaxes(0, 1), volume.images) and file.pages[0].resolution == (1, 1)
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("cm", 0.25)
    assert np.array_equal(tifffile.imread(tmp_path / "vmi.tif"), volume.vmi(70, unit="HU"))


def test_dicom_reads_back(tmp_path, volume):
    pydicom = pytest.importorskip("pydicom")
    volume.save_dicom(tmp_path / "series", 70)
    slices = [pydicom.dcmread(path) for path in sorted((tmp_path / "series").iterdir())]
    hu = np.array([pydicom.pixels.apply_modality_lut(one.pixel_array, one) for one in slices])
    assert hu.max() > 32767 and np.abs(hu - volume.vmi(70, unit="HU")).max() <= slices[0].RescaleSlope / 2
    assert [one.ImagePositionPatient for one in slices] == [[-75, -65, -z] for z in (-2.5, 0, 2.5)]
    assert (slices[0].PixelSpacing, slices[0].ImageOrientationPatient, slices[0].Modality) == (
        [10, 10],
        [1, 0, 0, 0, 1, 0],
        "CT",
    )
    assert len({one.SeriesInstanceUID for one in slices}) == 1 and len({one.SOPInstanceUID for one in slices}) == 3
    with pytest.raises(nkm.InputError, match="overwrite"):
        volume.save_dicom(tmp_path / "series", 60)
    volume.save_dicom(tmp_path / "series", 60, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["series"]
    with pytest.raises(nkm.InputError, match="other files"):
        volume.save_dicom(tmp_path, 60, overwrite=True)


def test_files_of_version_2_open():
    scan, result = nkm.Scan.load(SAMPLES / "scan-v2.h5"), nkm.Result.load(SAMPLES / "result-v2.h5")
    calibration, basis = (
        nkm.Calibration.load(SAMPLES / "calibration-v1.h5"),
        nkm.Decomposition.load(SAMPLES / "decomposition-v2.h5"),
    )
    assert scan.channels[0].geometry.roll == 0.02 and scan.channels[1].removed_scatter == pytest.approx(0.001)
    assert result.images.shape == (2, 2, 4, 4) and result.findings[0].code == "masked-rays"
    assert calibration.source == "steps" and result.calibration.channels == calibration.channels
    assert basis.sinograms.shape == (2, 8, 3, 6) and basis.status[0, 0, 0] == nkm.Status.INVALID_DATA


def test_files_of_version_3_open():
    scan, result = nkm.Scan.load(SAMPLES / "scan-v3.h5"), nkm.Result.load(SAMPLES / "result-v3.h5")
    assert scan.channels[0].geometry.table_feed == 1.5 and scan.channels[1].sinogram[0, 0, 0] == np.inf
    assert result.images.shape == (2, 2, 4, 4) and len(result.acquisition) == 2
    assert nkm.Decomposition.load(SAMPLES / "decomposition-v3.h5").sinograms.shape == (2, 8, 3, 6)
    calibration = nkm.Calibration.load(SAMPLES / "calibration-v2.h5")
    assert calibration.channels[0].heel.tolist() == [[-1, 1], [0.5, -0.5]]
    assert calibration.pile_up.losses.tolist() == [0.1, 0.2] and calibration.elements.amounts.shape == (1, 3, 6)


def test_files_of_version_4_open():
    channel, result = nkm.Scan.load(SAMPLES / "scan-v4.h5").channels[0], nkm.Result.load(SAMPLES / "result-v4.h5")
    assert validity_of(channel.sinogram[1, 1, :5]).tolist() == list(Validity)
    assert channel.detector.thresholds.tolist() == [20, 60] and result.acquisition[0].detector == "photon-counting"
