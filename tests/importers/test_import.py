import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import nkm_gpu as nkm
from tests.helpers import bell_spectra, outside

DEGREES = np.arange(12) * 15.0
CENTERS = 14.3 + 3 * np.cos(np.radians(DEGREES))[:, None, None]
SINOGRAM = np.exp(-(((np.arange(32) - CENTERS) / 3) ** 2)) * [[1], [2], [1.5]]
DARK, AIR = 100, 50_000
COUNTS = np.rint(DARK + AIR * np.exp(-SINOGRAM)).astype(">u2")


def frames(level, count=2):
    return np.full((count, 3, 32), level, ">u2")


def exchange(folder, order=(0, 1, 2)):
    with h5py.File(folder / "dx.h5", "w") as file:
        for name, values in {"data": COUNTS, "data_white": frames(AIR + DARK), "data_dark": frames(DARK)}.items():
            file[f"exchange/{name}"] = values.transpose(order)
        file["exchange/data"].attrs["axes"] = ":".join(np.array(["theta", "y", "x"])[list(order)])
        file["exchange/theta"] = DEGREES
    return folder / "dx.h5", {}


def nxtomo(folder):
    drift = 1 - 0.1 * (np.arange(12) + 0.5)[:, None, None] / 12
    with h5py.File(folder / "frames.h5", "w") as file:
        drifting = DARK + AIR * drift * np.exp(-SINOGRAM)
        file["raw"] = np.concatenate(
            [frames(DARK), frames(AIR + DARK), drifting, frames(7, 1), frames(0.9 * AIR + DARK)]
        )
    with h5py.File(folder / "scan.nx", "w") as file:
        detector = file.create_group("my scan/instrument/detector")
        detector["data"], detector["image_key"] = (
            h5py.ExternalLink("frames.h5", "/raw"),
            [2.0, 2, 1, 1, *[0] * 12, 3, 1, 1],
        )
        file["my scan/sample/rotation_angle"] = np.radians([0, 0, 0, 0, *DEGREES, 0, 0, 0])
    return folder / "scan.nx", {}


def dataset(folder):
    with h5py.File(folder / "any.h5", "w") as file:
        file["a/b"], file["other"] = np.exp(-SINOGRAM).T, DEGREES
    return f"{folder}/any.h5::/a/b", {"axes": "columns,rows,views", "angles": f"{folder}/any.h5::other"}


def tiff_folder(folder):
    (folder / "views").mkdir()
    for index, frame in enumerate(COUNTS):
        tifffile.imwrite(folder / "views" / f"p{index}.TIF", frame, byteorder=">")
    tifffile.imwrite(folder / "flat.tif", frames(AIR + DARK)[0])
    (folder / "angles.txt").write_text(
        "\ufeffangle\r\n" + "\r\n".join(f"{angle:.1f}".replace(".", ",") for angle in DEGREES)
    )
    return folder / "views", {"flats": folder / "flat.tif", "darks": DARK, "angles": folder / "angles.txt"}


def tiff_stack(folder):
    tifffile.imwrite(folder / "stack.tif", COUNTS - DARK, photometric="minisblack")
    return folder / "stack.tif", {"flats": AIR, "angles": "0:180"}


def npy(folder):
    np.save(folder / "log.npy", np.asfortranarray(-SINOGRAM.astype(">f4")))
    return folder / "log.npy", {"kind": "negative-log", "angles": np.radians(DEGREES)}


def mat(folder):
    scipy.io.savemat(folder / "old.mat", {"scan": {"sinogram": SINOGRAM, "theta": DEGREES}})
    return f"{folder}/old.mat::scan.sinogram", {"angles": f"{folder}/old.mat::scan.theta"}


def mat_73(folder):
    with h5py.File(folder / "new.mat", "w", userblock_size=512) as file:
        file["sinogram"] = SINOGRAM.T
    return folder / "new.mat", {"angles": DEGREES}


SOURCES = [
    exchange,
    lambda folder: exchange(folder, (1, 0, 2)),
    nxtomo,
    dataset,
    tiff_folder,
    tiff_stack,
    npy,
    mat,
    mat_73,
]


@pytest.mark.parametrize("make", SOURCES)
def test_every_source_gives_the_sinogram(tmp_path, make):
    source, options = make(tmp_path)
    read = nkm.read_projections(source, **options)
    assert np.abs(read.sinogram - SINOGRAM).max() < 2e-4 and read.angles == pytest.approx(np.radians(DEGREES))
    assert np.array_equal(nkm.read_projections(source, rows=slice(1, 2), **options).sinogram, read.sinogram[:, 1])


def test_a_scan_in_millimetres_with_its_axis_found(tmp_path):
    scan = nkm.import_scan(
        [exchange(tmp_path)[0]], bell_spectra()[:1], pitch=5, length_unit="mm", axis="auto", photons=AIR
    )
    beam = scan.channels[0].geometry
    assert beam.pitch == 0.5 and np.interp(0, beam.positions(), range(32)) == pytest.approx(14.3, abs=0.01)


def test_the_tooth():
    first, second = (
        nkm.read_projections(outside(f"hdf5/{name}")) for name in ("tooth.h5", "tooth_written_by_nxtomo.nx")
    )
    assert np.array_equal(first.sinogram, second.sinogram) and first.angles == pytest.approx(second.angles)
    assert nkm.find_axis(first.sinogram, first.angles) == pytest.approx(296.2, abs=0.5)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (COUNTS, {}, "no flat fields"),
        (COUNTS, {"kind": "log"}, "raw counts"),
        (-SINOGRAM, {}, "negative"),
        (SINOGRAM.T, {"angles": DEGREES}, "transposed"),
        (SINOGRAM, {"angles": np.arange(12)}, "angle_unit"),
        (SINOGRAM, {"angles": DEGREES, "angle_unit": "rad"}, "looks like degrees"),
        (COUNTS, {"flats": np.ones((2, 2))}, "frames of shape"),
        (0.5 + SINOGRAM / 9, {}, "kind"),
        (np.array([print], object), {}, "real numbers"),
    ],
)
def test_mistakes(tmp_path, values, options, message):
    np.save(tmp_path / "data.npy", values)
    with pytest.raises(nkm.InputError, match=message):
        nkm.import_scan([tmp_path / "data.npy"], bell_spectra()[:1], pitch=1, **{"angles": "0:180"} | options)


def test_zero_counts_are_kept_as_masked_rays(tmp_path, caplog):
    np.save(tmp_path / "data.npy", np.where(np.arange(32) == 5, 0, COUNTS))
    assert (
        np.isinf(nkm.read_projections(tmp_path / "data.npy", flats=AIR).sinogram).sum() == 36
        and "36 values" in caplog.text
    )


def test_missing_frames_are_not_read_as_zeros(tmp_path):
    source = nxtomo(tmp_path)[0]
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((19, 3, 32), "f8")
        layout[:] = h5py.VirtualSource("frames.h5", "raw", (19, 3, 32))
        file.create_virtual_dataset("data", layout)
    (tmp_path / "frames.h5").unlink()
    for path in (source, tmp_path / "virtual.h5"):
        with pytest.raises(nkm.InputError, match="dangling link to frames.h5"):
            nkm.read_projections(path)
