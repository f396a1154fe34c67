"""Scanners' own files, written here from each format's conventions, and real ones where they are present."""

import contextlib
import io
import re
import types
from pathlib import Path

import numpy as np
import olefile
import pytest
import tifffile

import nkm_gpu as nkm
from tests.helpers import error, outside
from tests.shapes import ball, paths

MONO = [nkm.Spectrum([60], [1])]
BALL = np.array([1.5, 1.0, 0.8])
ROWS, COLUMNS, VIEWS = 24, 32, 40


def transmissions(source, pixels, object_degrees, axis=(0, 0, 0)):
    """A still scanner, and a ball that turns anticlockwise about `axis`. Lengths in cm."""
    frames = []
    for angle in np.radians(object_degrees):
        turn_by = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        rays = pixels - source
        misses = np.linalg.norm(np.cross(turn_by @ BALL + axis - source, rays), axis=-1) / np.linalg.norm(rays, axis=-1)
        frames.append(np.exp(-0.2 * 2 * np.sqrt(np.maximum(1 - misses**2, 0))))
    return np.array(frames)


def panel(right, up, pitch=0.4, shift=(0, 0)):
    """Pixels 20 cm behind the axis, with the columns and rows running in these directions."""
    x = right * (np.arange(COLUMNS) - (COLUMNS - 1) / 2) * pitch + shift[0]
    z = up * (np.arange(ROWS)[:, None] - (ROWS - 1) / 2) * pitch + shift[1]
    return np.stack(np.broadcast_arrays(x, 20.0, z), axis=-1)


def ball_in(scan):
    result = nkm.reconstruct(
        scan, ["water"], nkm.Grid((14, 24, 24), 0.3), regularization=0, max_epochs=4, relaxation=0.5
    )
    weights = np.where(result.images[0] > 0.5, result.images[0], 0)
    assert weights.sum() * 0.3**3 == pytest.approx(4 / 3 * np.pi, rel=0.25)
    return [
        weights.sum(axis=others) @ places / weights.sum()
        for others, places in zip([(0, 1), (0, 2), (1, 2)], result.grid.coordinates(), strict=True)
    ]


@pytest.mark.parametrize(("log", "axis_mm"), [(None, 0), ("part_ctdata.txt", 0), ("part.ang", 4)])
def test_nikon(tmp_path, caplog, log, axis_mm):
    degrees = 10 + 9 * np.arange(VIEWS + 1) + (3 * np.sin(np.arange(VIEWS + 1)) if log else 0)
    frames = transmissions([0, -20, 0], panel(-1, -1, shift=(-0.6, 0.4)), 180 - degrees, axis=(-axis_mm / 10, 0, 0))
    for index, frame in enumerate(frames, 1):
        tifffile.imwrite(tmp_path / f"part_{index:04}.tif", (frame * 50_000).astype("u2"))
    if log:
        lines = [
            f"{index}: {angle:.3f}" if "ang" in log else f"{index}\t{angle:.3f}\t{index / 2}"
            for index, angle in enumerate(degrees, 1)
        ]
        (tmp_path / log).write_text(
            "Exposure(ms)\tFrames\n500\t1\nProj\tAngle(deg)" + "\tTime(s)" * ("txt" in log) + "\n" + "\n".join(lines)
        )
    (header := tmp_path / "part.xtekct").write_text(
        f"[XTekCT]\nName=part\nUnits=mm\nSrcToObject=200\nSrcToDetector=400\nDetectorPixelsX={COLUMNS}\nDetectorPixelsY={ROWS}\n"
        f"DetectorPixelSizeX=4\nDetectorPixelSizeY=4\nDetectorOffsetX=6\nDetectorOffsetY=4\nObjectOffsetX={axis_mm}\n"
        f"Projections={VIEWS}\nInitialAngle=10\nAngularStep=9\nWhiteLevel=50000\n[Xrays]\nXraykV=120\n"
        "[CTPro]\nFilter_ThicknessMM=0.5\nFilter_Material=Copper\n"
    )
    scan = nkm.import_scan([header], MONO)
    assert ball_in(scan) == pytest.approx(BALL, abs=0.05)
    assert isinstance(scan.channels[0].geometry, nkm.ConeBeam) == (axis_mm == 0)
    by_fbp = nkm.reconstruct(scan, ["water"], nkm.Grid((14, 24, 24), 0.3), inversion="fbp")
    assert by_fbp.images.sum() * 0.3**3 == pytest.approx(4 / 3 * np.pi, rel=0.25)
    assert (
        nkm.import_scan([header]).channels[0].spectrum == nkm.Spectrum.tube(120, {"Cu": 0.5})
        and "nominal" in caplog.text
    )
    (tmp_path / "part_0007.tif").unlink()
    with pytest.raises(nkm.InputError, match="number 7 .* is not there"):
        nkm.import_scan([header], MONO)


@pytest.mark.parametrize("direction", ["CC", "CW"])
def test_bruker(tmp_path, direction):
    frames = transmissions(
        [0, -20, 0], panel(1, -1, shift=(0, 0.8)), np.arange(VIEWS) * (9 if direction == "CC" else -9)
    )
    for index, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"bone_{index:08}.tif", (frame * 57_000).astype("u2"))
    tifffile.imwrite(tmp_path / "bone_arc.tif", np.zeros((3, 3), "u2"))
    (log := tmp_path / "bone_.log").write_text(
        f"[Acquisition]\nFilename Prefix=bone_\nNumber Of Files=  {VIEWS}\nOptical Axis (line)= 14\nCamera to Source "
        f"(mm)=400\n"
        "Object to Source (mm)=200\nSource Voltage (kV)=  80\nImage Pixel Size (um)=2000\nReference Intensity=57000\n"
        f"Rotation Step (deg)=9.000\nFilter=Al 0.5mm + Cu 38um\nRotation Direction={direction}\n"
    )
    assert ball_in(nkm.import_scan([log], MONO)) == pytest.approx(BALL, abs=0.05)
    assert nkm.import_scan([log]).channels[0].spectrum == nkm.Spectrum.tube(80, {"Al": 0.5, "Cu": 0.038})


def skyscan(name, value, more=""):
    for index in range(4):
        tifffile.imwrite(f"{name}{index:04}.tif", np.full((3, 5), value, "u2"))
    Path(f"{name}.log").write_text(
        f"[Acquisition]\nFilename Prefix={name}\nNumber Of Files=4\nObject to Source (mm)=100\nCamera to Source "
        "(mm)=250\n"
        f"Image Pixel Size (um)=1000\nRotation Step (deg)=90\nReference Intensity=60000\n{more}"
    )


@pytest.mark.parametrize("names", [("bone", "bone0"), ("tooth", "tooth_"), ("s1", "s10")])
@pytest.mark.parametrize("more", ["", "Filename Index Length=4"])
def test_a_skyscan_log_takes_only_its_own_frames(names, more):
    values = dict(zip(names, (20_000, 30_000), strict=True))
    for name, value in values.items():
        skyscan(name, value, more)
    for name, value in values.items():
        read = nkm.import_scan([f"{name}.log"], MONO, check_data=False).channels[0].sinogram
        assert read == pytest.approx(np.log(60_000 / value), abs=1e-5)


def test_a_connected_skyscan_scan_is_read_part_by_part():
    for name in ("fish", "fish~00"):
        skyscan(name, 20_000, "Number of connected scans=3")
    with pytest.raises(nkm.InputError, match="3 connected scans") as refusal:
        nkm.import_scan(["fish.log"], MONO)
    assert nkm.import_scan([re.search(r"fish~\d+\.log", str(refusal.value))[0]], MONO, check_data=False)


def test_zeiss(tmp_path, monkeypatch):
    degrees, shifts = np.arange(VIEWS) * 9 - 180, np.random.default_rng(0).uniform(-2, 2, (VIEWS, 2))
    streams = {
        "ImageWidth": np.uint32(COLUMNS),
        "ImageHeight": np.uint32(ROWS),
        "NoOfImages": np.uint32(VIEWS),
        "DataType": np.uint32(5),
        "XrayGeometry": np.int32(1),
        "PixelSize": np.float32(2000),
        "Angles": np.float32(degrees),
        "StoRADistance": np.float32(-200),
        "DtoRADistance": np.float32(200),
    }
    streams = {f"ImageInfo/{name}": value for name, value in streams.items()}
    streams |= {
        "Alignment/X-Shifts": np.float32(shifts[:, 0]),
        "Alignment/Y-Shifts": np.float32(shifts[:, 1]),
        "ReferenceData/DataType": np.uint32(10),
        "ReferenceData/Image": np.full((ROWS, COLUMNS), 9000, "f4"),
    }
    for index, (angle, shift) in enumerate(zip(degrees, shifts, strict=True)):
        streams[f"ImageData1/Image{index + 1}"] = np.uint16(
            9000 * transmissions([0, -20, 0], panel(1, 1, shift=0.4 * shift), [angle])
        )

    # olefile cannot write a container.
    container = types.SimpleNamespace(
        exists=streams.__contains__, openstream=lambda name: io.BytesIO(streams[name].tobytes())
    )
    monkeypatch.setattr(olefile, "isOleFile", bool)
    monkeypatch.setattr(olefile, "OleFileIO", lambda *_, **__: contextlib.nullcontext(container))
    (tmp_path / "scan.txrm").write_text("")
    assert ball_in(nkm.import_scan([tmp_path / "scan.txrm"], MONO)) == pytest.approx(BALL, abs=0.05)


def test_a_real_zeiss_file():
    path = outside("files/txrm_test_chip_tomo.txrm")
    read = nkm.read_projections(path, flats=4000)
    with olefile.OleFileIO(path) as file:
        counts = np.frombuffer(file.openstream("ImageData1/Image3").read(), "<u2").reshape(256, 256)
        shift = [round(np.frombuffer(file.openstream(f"Alignment/{axis}-Shifts").read(), "<f4")[2]) for axis in "YX"]
    inner = np.s_[40:-40, 40:-40]
    assert error(4000 * np.exp(-read.sinogram[2])[inner], np.roll(counts, shift, (0, 1))[inner]) < 0.1
    assert np.degrees(read.angles[0]) == pytest.approx(45.018) and read.pitch == pytest.approx(0.15579e-4, rel=1e-4)


@pytest.mark.parametrize("suffix", [".mha", ".mhd"])
def test_rtk(tmp_path, suffix):
    """RTK's matrix is the perspective of its source at (0, 0, SID), after turning the object about y."""
    matrices, frames = [], transmissions([0, -20, 0], panel(1, 1, shift=(0.5, -0.3)), -9 * np.arange(VIEWS))
    for angle in np.radians(-9 * np.arange(VIEWS)):
        turn_by = [
            [np.cos(angle), 0, np.sin(angle), 0],
            [0, 1, 0, 0],
            [-np.sin(angle), 0, np.cos(angle), 0],
            [0, 0, 0, 1],
        ]
        matrices.append(
            " ".join(map(str, (np.array([[-400, 0, 0, 0], [0, -400, 0, 0], [0, 0, 1, -200]]) @ turn_by).ravel()))
        )
    views = "".join(f"<Projection><Matrix>{matrix}</Matrix></Projection>" for matrix in matrices)
    (tmp_path / "geometry.xml").write_text(
        f'<RTKThreeDCircularGeometry version="3">{views}</RTKThreeDCircularGeometry>'
    )
    header = (
        f"NDims = 3\nDimSize = {COLUMNS} {ROWS} {VIEWS}\nElementSpacing = 4 4 1\n"
        f"Offset = {5 - 62} {-3 - 46} 0\nElementType = MET_FLOAT\nElementDataFile = "
    )
    values = (-np.log(frames)).astype("<f4").tobytes()
    (tmp_path / "p.raw").write_bytes(values)
    (tmp_path / f"p{suffix}").write_bytes(header.encode() + (b"LOCAL\n" + values if suffix == ".mha" else b"p.raw\n"))
    assert ball_in(
        nkm.import_scan([tmp_path / f"p{suffix}"], MONO, geometry=tmp_path / "geometry.xml")
    ) == pytest.approx(BALL, abs=0.05)


def test_projections_that_rtk_wrote():
    scan = nkm.import_scan([outside("rtk/projections.mha")], MONO, geometry=str(outside("rtk/geometry.xml")))
    beam = scan.channels[0].geometry
    shapes = [ball(0, 0, 0, 5.5, mu=0.2), ball(3, 1, 1.5, 1.2, mu=0.2), ball(-2, -2, -2.5, 1.0, mu=-0.2)]
    assert (
        abs(np.degrees(beam.roll)) == pytest.approx(1.5)
        and error(scan.channels[0].sinogram, paths(shapes, beam)["mu"]) < 1e-4
    )


@pytest.mark.parametrize(
    "options",
    [{"rows": slice(6, 24)}, {"rows": slice(3, 24, 2)}, {"bin": 2}, {"rows": slice(7, 23), "bin": 2}],
    ids=str,
)
def test_kept_rows_stay_where_they_were(tmp_path, options):
    np.save(tmp_path / "p.npy", transmissions([0, -20, 0], panel(1, 1), -9 * np.arange(VIEWS)))
    geometry = {"geometry": "cone", "pitch": 0.4, "source_to_axis": 20, "source_to_detector": 40, "angles": "0:360"}
    channel = nkm.import_scan([tmp_path / "p.npy"], MONO, **geometry, **options).channels[0]
    expected = paths([ball(*BALL, 1, mu=0.2)], channel.geometry)["mu"]
    assert error(channel.sinogram, expected) < (0.2 if "bin" in options else 1e-5)


def test_bruker_frames_that_were_not_flat_fielded_and_a_filter_that_is_not_stated(tmp_path):
    for index in range(4):
        tifffile.imwrite(tmp_path / f"b\u00e4r{index:04}.tif", np.full((6, 8), 20_000, "u2"))
    text = (
        "Filename Prefix=b\u00e4r\nNumber Of Files=4\nCamera to Source (mm)=400\nObject to Source (mm)=200\n"
        "Source Voltage (kV)=80\nImage Pixel Size (um)=20\nRotation Step (deg)=9\nReference Intensity=40000\n"
    )
    (log := tmp_path / "b\u00e4r.log").write_text(text, "cp1252")
    assert nkm.import_scan([log], MONO).channels[0].sinogram == pytest.approx(np.log(2))
    with pytest.raises(nkm.InputError, match="does not say what its tube"):
        nkm.import_scan([log])
    log.write_text(text + "Flat Field Correction=OFF\n", "cp1252")
    with pytest.raises(nkm.InputError, match="flat"):
        nkm.import_scan([log], MONO)
