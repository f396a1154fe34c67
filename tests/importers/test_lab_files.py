"""Ordinary files from labs and beamlines."""

import contextlib
import re
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import openpyxl
import pytest
import scipy.io
import tifffile
from PIL import Image

import nkm_gpu as nkm
from nkm_gpu.importers.tables.wedge import read_wedge
from tests.helpers import command, outside, small_scan

MONO = [nkm.Spectrum([60], [1])]
DEGREES = np.arange(12) * 15.0
SINOGRAM = (np.random.default_rng(0).random((12, 4, 9)) * np.hanning(9)).astype("f4")
COUNTS = 60_000 * np.exp(-SINOGRAM)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reads_right(source, expected=SINOGRAM, **options):
    return nkm.read_projections(source, **options).sinogram == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["a_{:+.1f}", "a_{:.1f}deg", "{:.2f}", "a{:.0f}", "scan-{index}", "2020-01-05-{index:03}", "s1.{index}"]
)
def test_numbers_in_names_sort_by_value(name):
    for index, frame in enumerate(COUNTS):
        tifffile.imwrite(name.format(index * 7.25 - 40, index=index) + ".tif", frame, photometric="minisblack")
    assert reads_right(".", flats=60_000)


@pytest.mark.parametrize("named", [True, False])
def test_flats_and_darks_in_the_folder(named, caplog):
    for name, frame in {
        **{f"air_filter_{i}": c + 90 for i, c in enumerate(COUNTS)},
        "flat_1": 60_080,
        "flat_2": 60_100,
        "dark": 90,
        "preview": 5,
    }.items():
        tifffile.imwrite(f"{name}.tif", np.broadcast_to(np.float32(frame), (4, 9)), photometric="minisblack")
    assert (
        reads_right(".", **({"flats": "flat*.tif", "darks": "dark.tif"} if named else {}))
        and "preview.tif" in caplog.text
    )


def test_compressed_and_other_containers():
    pages = [Image.fromarray(frame) for frame in COUNTS]
    pages[0].save("lzw.tif", compression="tiff_lzw", save_all=True, append_images=pages[1:])
    with h5py.File("packed.h5", "w") as file:
        file.create_dataset("a", data=COUNTS, **hdf5plugin.Bitshuffle())
        file.create_dataset("b", data=COUNTS, **hdf5plugin.Blosc())
    np.savez("both.npz", counts=COUNTS, angles=DEGREES)
    Path("frames.raw").write_bytes(b"header" + COUNTS.astype(">f4").tobytes())
    for source in ("lzw.tif", "packed.h5::b", "both.npz::counts", "frames.raw::>float32:12x4x9:6"):
        assert reads_right(source, flats=60_000)
    assert (
        command(
            "import",
            "packed.h5::a",
            "--flats",
            60_000,
            "--spectrum",
            80,
            "--angles",
            "0:180",
            "--pitch",
            1,
            "-o",
            "s.h5",
        ).returncode
        == 0
    )
    with pytest.raises(nkm.InputError, match="1,734 bytes, but"):
        nkm.read_projections("frames.raw::float32:12x4x9")


@pytest.mark.parametrize("writer", ["pillow", "imagej", "tifffile"])
def test_a_cut_tiff_is_never_a_shorter_scan(writer):
    if writer == "pillow":
        Image.fromarray(COUNTS[0]).save("whole.tif", save_all=True, append_images=[*map(Image.fromarray, COUNTS[1:])])
    else:
        tifffile.imwrite("whole.tif", COUNTS, imagej=writer == "imagej", photometric="minisblack")
    whole = Path("whole.tif").read_bytes()
    for size in range(0, len(whole), 41):
        Path("cut.tif").write_bytes(whole[:size])
        with contextlib.suppress(nkm.InputError):
            assert reads_right("cut.tif", flats=60_000)


@pytest.mark.parametrize(
    "line",
    [
        "{i},{a:.0f}",
        "{i}: {a:.3f}",
        "{i}\t{a:.3f}",
        "{i};{comma}",
        "{comma}",
        "{i}, {a}",
        '"{i}","{a}"',
        "img_{i}.tif {a}",
        "12:00:{i:02} {a}",
    ],
)
@pytest.mark.parametrize("title", ["", "# from the stage\n"])
def test_angle_logs(line, title):
    np.save("p.npy", SINOGRAM)
    Path("log.txt").write_text(
        title
        + "".join(line.format(i=i, a=a, comma=f"{a:.2f}".replace(".", ",")) + "\n" for i, a in enumerate(DEGREES, 1))
    )
    assert np.degrees(nkm.read_projections("p.npy", angles="log.txt").angles) == pytest.approx(DEGREES)


def test_a_log_of_several_columns_needs_titles():
    np.save("p.npy", SINOGRAM)
    table = np.c_[np.arange(12), np.arange(12) / 2, np.radians(DEGREES)]
    np.savetxt("titled.csv", table, delimiter=",", header="frame,time (s),theta (rad)", comments="")
    np.savetxt("bare.csv", table, delimiter=",")
    assert nkm.read_projections("p.npy", angles="titled.csv").angles == pytest.approx(table[:, 2])
    with pytest.raises(nkm.InputError, match="which holds the angles is not clear"):
        nkm.read_projections("p.npy", angles="bare.csv")


@pytest.mark.parametrize("degrees", [np.arange(12) * 222.5, np.arange(12) * 150.0])
def test_many_turns(degrees):
    np.save("p.npy", SINOGRAM)
    for angles, unit in ((degrees, "deg"), (np.radians(degrees), "rad")):
        beam = (
            nkm.import_scan(["p.npy"], MONO, pitch=1, angles=angles, angle_unit=unit, check_data=False)
            .channels[0]
            .geometry
        )
        assert np.exp(1j * beam.angles) == pytest.approx(np.exp(1j * np.radians(degrees)))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_flats_in_any_axis_order(order):
    flat = np.random.default_rng(1).uniform(0.5, 1, (4, 9))
    np.save("p.npy", (COUNTS * flat).transpose(1, 0, 2))
    assert reads_right("p.npy", axes="rows,views,columns", flats=np.array([60_000 * flat] * 3).transpose(order))


def nxtomo(entry="entry", flips=()):
    with h5py.File("scan.nx", "w") as file:
        detector = file.create_group(f"{entry}/beamline/pco")
        detector.attrs["NX_class"], detector.parent.attrs["NX_class"] = "NXdetector", "NXinstrument"
        detector["data"] = np.flip(np.r_[COUNTS[:1] * 0 + 60_000, COUNTS], [{"x": 1, "y": 2}[axis] for axis in flips])
        detector["image_key"] = [1] + [0] * 12
        file.create_dataset(f"{entry}/sample/rotation_angle", data=np.r_[0, DEGREES]).attrs["units"] = "degrees"
        for name, size in {"beamline/pco/x": 20, "beamline/pco/y": 40, "sample/x": 5}.items():
            file.create_dataset(f"{entry}/{name}_pixel_size", data=size).attrs["units"] = "micrometers"
        for axis in flips:
            detector.create_dataset(f"transformations/r{axis}", data=180.0).attrs.update(
                transformation_type="rotation", units="deg", vector=np.eye(3)["xy".index(axis)]
            )
    return "scan.nx"


@pytest.mark.parametrize("flips", ["", "x", "y", "xy"])
@pytest.mark.parametrize("entry", ["entry", "entry1/tomo_entry"])
def test_nxtomo_layouts_flips_and_pixels(entry, flips):
    stack = nkm.import_scan([nxtomo(entry, flips)], MONO, check_data=False)
    assert stack.channels[0].sinogram == pytest.approx(SINOGRAM, abs=1e-4)
    assert (stack.channels[0].geometry.pitch, stack.slice_spacing) == pytest.approx((5e-4, 10e-4))
    cone = (
        nkm.import_scan(["scan.nx"], MONO, geometry="cone", source_to_axis=1, source_to_detector=2, check_data=False)
        .channels[0]
        .geometry
    )
    assert (cone.pitch, cone.row_pitch) == pytest.approx((20e-4, 40e-4))


def test_diamonds_own_file():
    path = outside("files/k11_diad/k11-18014.nxs")
    read = nkm.read_projections(path)
    with h5py.File(path) as file:
        frames, keys = (file[f"entry/instrument/imaging/{name}"][()] for name in ("data", "image_key"))
    dark = frames[keys == 2].mean(axis=0)
    assert np.allclose(
        np.exp(-read.sinogram), (frames[keys == 0] - dark) / (frames[keys == 1].mean(axis=0) - dark), rtol=0.015
    )
    assert np.degrees(np.ptp(read.angles)) == pytest.approx(180, abs=0.2)


def test_a_listing_leads_with_the_largest():
    with h5py.File("many.h5", "w") as file:
        file.update({f"a{index}": 1 for index in range(50)} | {"zz": SINOGRAM})
    with pytest.raises(nkm.InputError, match=r"holds: zz \(12, 4, 9\).*31 smaller"):
        nkm.read_projections("many.h5")


def test_flats_that_cannot_apply_are_reported(caplog):
    np.save("p.npy", np.exp(-SINOGRAM))
    assert reads_right("p.npy", darks=0.1) and "darks do not apply" in caplog.text


def test_a_stacks_row_pitch_reaches_the_exports():
    scan = small_scan(8, matched=True, slices=6)[0]
    np.save("p.npy", scan.channels[0].sinogram)
    status = command(
        "import",
        "p.npy",
        "--spectrum",
        80,
        "--detector",
        "CsI=0.6",
        "--angles",
        "0:180",
        "--pitch",
        1,
        "--row-pitch",
        0.25,
        "--rows",
        "0:6:2",
        "--scatter",
        1e-3,
        "-o",
        "s.h5",
    )
    assert "assumed to be behind 2.5 mm" in status.stderr
    channel = nkm.Scan.load("s.h5").channels[0]
    assert channel.spectrum == nkm.Detector.scintillator(("CsI", 0.6)).spectra(nkm.Spectrum.tube(80))[0]
    assert np.exp(-channel.sinogram) == pytest.approx(np.exp(-scan.channels[0].sinogram[:, ::2]) - 1e-3, abs=1e-6)
    nkm.reconstruct_file("s.h5", "r.h5", ["water"], size=7)
    nkm.Result.load("r.h5").save_tiff("r.tif")
    with tifffile.TiffFile("r.tif") as file:
        assert file.imagej_metadata["spacing"] == 0.5


KEV = np.arange(20.0, 100, 4)
SPECTRA = {
    "egsnrc": "a title\n20, 0.020, 0\n" + "".join(f"{(e + 4) / 1000:.3f}, 1.0\n" for e in KEV),
    "upper edges": "Upper bin edge (keV), counts\n" + "".join(f"{e + 4},1\n" for e in KEV),
    "both edges": "Emin Emax counts\n" + "".join(f"{e} {e + 4} 1\n" for e in KEV),
    "staircase": "".join(f"{e} 1\n{e + 4} 1\n" for e in KEV),
    "closed at the last energy": "".join(f"{e * 1000} 1\n" for e in KEV) + "96000 -1\n",
    "topas": "dv:So/S/BeamEnergySpectrumValues = 2 0.05\n 0.07 MeV\nuv:So/S/BeamEnergySpectrumWeights = 2 .5 .5\n",
}


@pytest.mark.parametrize("kind", SPECTRA)
def test_spectra_of_mean_60(kind):
    Path("table.txt").write_text(SPECTRA[kind])
    assert nkm.Spectrum.read("table.txt").mean_energy == pytest.approx(60)


def test_tables_in_arrays_and_spreadsheets(caplog):
    table = np.c_[KEV + 2, np.ones(20)]
    np.save("t.npy", table.T)
    scipy.io.savemat("t.mat", {"table": table, "bare": np.r_[np.zeros(49), np.ones(21)]})
    book = openpyxl.Workbook()
    for row in [["My tube"], [], ["Energy (keV)", "Photons"], *table.tolist()]:
        book.active.append(row)
    book.save("t.xlsx")
    assert [
        nkm.Spectrum.read(name).mean_energy for name in ("t.npy", "t.mat::table", "t.xlsx", "t.mat::bare")
    ] == pytest.approx([60] * 4)
    assert caplog.text.count("lists no energies") == 1


@pytest.mark.parametrize(
    ("title", "convert"),
    [
        ("Energy (keV), mu (1/cm)", lambda mu: mu),
        ("keV, linear attenuation [mm^-1]", lambda mu: mu / 10),
        ("Energy (keV), Atten Length (microns)", lambda mu: 1e4 / mu),
        ("keV, mu (m2/kg)", lambda mu: mu / 27),
    ],
)
def test_other_units_of_attenuation(title, convert):
    expected = nkm.Material.named("Al").at(KEV)
    np.savetxt("with.txt", np.c_[KEV, convert(2.7 * expected)], header=f"Al Density=2.7\n{title}")
    np.savetxt("without.txt", np.c_[KEV, convert(2.7 * expected)], header=title)
    assert nkm.Material.read("with.txt").at(KEV) == pytest.approx(expected)
    assert nkm.Material.read("without.txt", density=2.7).at(KEV) == pytest.approx(expected)
    if "kg" not in title:
        with pytest.raises(nkm.InputError, match="Pass density="):
            nkm.Material.read("without.txt")


def test_attenuation_lengths_without_a_header_are_not_taken_as_cm2_per_gram():
    np.savetxt("t.txt", np.c_[KEV, 1 / nkm.Material.named("Al").at(KEV)])
    with pytest.raises(nkm.InputError, match="may not be in cm2/g"):
        nkm.Material.read("t.txt", energy_unit="keV")


def test_public_tables():
    assert nkm.Spectrum.read(outside("files/egsnrc_250.spectrum")).mean_energy == pytest.approx(134.9, abs=0.05)
    assert nkm.Spectrum.read(outside("files/fastcat_W6MV_topas.txt"), energy_unit="MeV").energies[-1] == pytest.approx(
        5985
    )
    assert nkm.Spectrum.read(outside("files/incidentSpectrum.mat")).weights.size == 150
    for name, file, options in [
        ("Al", "ccpi_Al.txt", {}),
        ("PMMA", "ccpi_perspex_xcom.txt", {}),
        ("water", "materialAttenuations.mat", {"column": 3, "unit": "1/mm", "density": 1}),
    ]:
        assert nkm.Material.read(outside(f"files/{file}"), **options).at([30, 60, 140]) == pytest.approx(
            nkm.Material.named(name).at([30, 60, 140]), rel=0.02
        )
    with pytest.raises(nkm.InputError, match="does not say what its values are"):
        nkm.Material.read(outside("files/materialAttenuations.mat"), column=3)


def test_a_column_of_names_in_an_angle_log_and_a_damaged_first_row():
    np.save("p.npy", SINOGRAM)
    text = "file,frame,time (s),angle (deg)\n" + "".join(f"p{i}.tif,{i},{i / 2},{a}\n" for i, a in enumerate(DEGREES))
    Path("log.csv").write_text(text)
    assert np.degrees(nkm.read_projections("p.npy", angles="log.csv").angles) == pytest.approx(DEGREES)
    Path("log.csv").write_text(text.replace("p0.tif,0,0.0", "p0.tif,0,n/a"))
    with pytest.raises(nkm.InputError, match="Line 2 .* lacks a number"):
        nkm.read_projections("p.npy", angles="log.csv")


def test_a_wedge_tables_damaged_first_row_is_no_title():
    Path("wedge.csv").write_text("water (mm),low,high\nabout 0,500,600\n10,410,500\n20,300,420\n")
    with pytest.raises(nkm.InputError, match="line 2"):
        read_wedge("wedge.csv", [nkm.Material.named("water")], 2, None)


def test_a_matlab_files_listing_has_matlabs_shapes():
    with h5py.File("p.mat", "w") as file:
        file["sinogram"], file["other"] = SINOGRAM.T, [1.0]
    with pytest.raises(nkm.InputError, match=re.escape(f"sinogram {SINOGRAM.shape}")):
        nkm.read_projections("p.mat")
