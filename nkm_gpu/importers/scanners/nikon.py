"""Nikon and X-Tek scans: an .xtekct header beside numbered TIFF files.

The conventions are those of the Core Imaging Library's reader: the object turns clockwise seen from above, and the
first pixel is at the top right as the source sees it.
"""

from __future__ import annotations

import contextlib
import logging
import math
from pathlib import Path

import numpy as np

from nkm_gpu import units
from nkm_gpu.errors import InputError, whole
from nkm_gpu.geometry.vectors import simplest_beam, turned
from nkm_gpu.importers.projections.angles import read_angle_log
from nkm_gpu.importers.projections.recording import ORDER, Recording, Tube
from nkm_gpu.importers.scanners.headers import Header, numbered_frames, parse_filters
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)


def _angles(path: Path, header: Header, views: int) -> Floats:
    """In degrees. A log has each view's own angle, but not always the header's sign and start."""
    start, step = header.number("InitialAngle", 0), header.number("AngularStep", 0)
    logs = [path.with_suffix(".ang"), path.with_name(f"{path.stem}_ctdata.txt"), path.with_name("_ctdata.txt")]
    if (found := next(filter(Path.is_file, logs), None)) is None:
        return start + np.arange(views) * header.number("AngularStep")
    logged = read_angle_log(found)[0][:views]
    if logged.size < views:
        raise InputError(f"{found} has {logged.size} angles for {views} projections. Copy it again, or remove it.")
    log.info("Taking the angles from %s.", found)
    logged = np.unwrap(logged, period=360)
    logged = -logged if (logged[-1] - logged[0]) * step < 0 else logged
    return logged + start if abs(logged[0]) < abs(step) / 2 else logged


def _tube(header: Header) -> Tube | None:
    thickness, material = header.number("Filter_ThicknessMM", 0), header.text("Filter_Material")
    filters = parse_filters(f"{material} {thickness}") if thickness else {}
    kvp = header.number("XraykV", 0)
    return Tube(kvp, filters) if kvp and filters is not None else None


def read_nikon(path: Path, held: contextlib.ExitStack) -> Recording:
    from scipy.spatial.transform import Rotation

    header = Header(path)
    views = whole("Projections", header.number("Projections"))
    folder = path.parent / header.text("InputFolderName").replace("\\", "/")
    data = numbered_frames(
        folder if folder.is_dir() else path.parent, [header.text("InputName"), header.text("Name"), path.stem], views
    )
    rows, columns = data.shape[1:]
    if (rows, columns) != (
        stated := (header.number("DetectorPixelsY", rows), header.number("DetectorPixelsX", columns))
    ):
        raise InputError(
            f"it states frames of {stated[0]:.0f} x {stated[1]:.0f} pixels, but they have {rows} x {columns}."
        )

    scale = units.factor("length", header.text("Units") or "mm")
    near, far, width, height = (
        scale * header.number(key)
        for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "DetectorPixelSizeY")
    )
    across, up, top, bottom = (
        scale * header.number(key, 0)
        for key in ("DetectorOffsetX", "DetectorOffsetY", "CentreOfRotationTop", "CentreOfRotationBottom")
    )
    # Older files place the axis by where it crosses the detector's top and bottom.
    axis_offset = scale * header.number("ObjectOffsetX", (top + bottom) / 2 * near / far / scale)
    roll = header.number("ObjectRoll", -math.degrees(math.atan2(top - bottom, rows * height)))
    axis_turn = Rotation.from_euler("yx", [roll, -header.number("ObjectTilt", 0)], degrees=True)
    at_rest = np.array(
        [[axis_offset, -near, 0], [axis_offset - across, far - near, up], [-width, 0, 0], [0, 0, -height]]
    )
    if not axis_offset and header.number("AutomaticCentreOfRotation", 0):
        log.warning(
            "%s leaves the rotation axis to be found. Import with axis='auto' (--axis auto), or run align.", path
        )

    angles = np.radians(_angles(path, header, views) - 180)
    beam, flips = simplest_beam(turned(axis_turn.inv().apply(at_rest), angles), rows, columns)
    white = np.array(header.number("WhiteLevel"))
    return Recording(
        data=data,
        axes=ORDER,
        flats=[(0, white)],
        angles=angles,
        angle_unit="rad",
        flips=flips,
        beam=beam,
        tube=_tube(header),
    )
