"""Bruker SkyScan scans: a .log beside numbered TIFF files, which the scanner has flat-fielded.

The first pixel is taken to be at the top left as the source sees it, the optical axis's line to count from the top, and
CC to be the object turning anticlockwise seen from above.
"""

from __future__ import annotations

import contextlib
import logging
import re
from pathlib import Path

import numpy as np

from nkm_gpu.errors import InputError, whole
from nkm_gpu.geometry.beams import ConeBeam, unmistakable_radians
from nkm_gpu.importers.projections.recording import ORDER, Recording, Tube
from nkm_gpu.importers.scanners.headers import Header, numbered_frames, parse_filters

log = logging.getLogger(__name__)


def read_bruker(path: Path, held: contextlib.ExitStack) -> Recording:
    header = Header(path)
    if not header.text("Object to Source (mm)"):
        raise InputError("this is not a SkyScan log: it gives no 'Object to Source (mm)'.")
    if (trajectory := header.text("Scanning Trajectory").upper()) not in ("", "ROUND"):
        raise InputError(f"its trajectory is {trajectory}, and only ROUND is read. Describe the views by from_astra.")
    views = whole("Number Of Files", header.number("Number Of Files"))
    prefix, parts = header.text("Filename Prefix"), header.number("Number of connected scans", 1)
    if parts > 1 and not re.search(r"~\d+$", path.stem):
        raise InputError(
            f"it is the main log of {parts:g} connected scans, each at its own height. Import each part from its own "
            f"log: {path.stem}~00.log, {path.stem}~01.log and so on."
        )
    digits = int(header.number("Filename Index Length", 0)) or None
    data = numbered_frames(path.parent, [prefix, path.stem], views, digits)
    rows, columns = data.shape[1:]
    near, far = (header.number(f"{part} to Source (mm)") / 10 for part in ("Object", "Camera"))
    pitch = header.number("Image Pixel Size (um)") / 1e4 * far / near
    direction = 1 if header.text("Rotation Direction").upper() == "CW" else -1
    angles = direction * np.radians(np.arange(views) * header.number("Rotation Step (deg)"))
    row_offset = (header.number("Optical Axis (line)", rows / 2) - rows / 2) * pitch
    beam = ConeBeam(unmistakable_radians(angles), columns, pitch, near, far, rows=rows, row_offset=row_offset)
    log.info("A SkyScan log does not place the rotation axis. Import with --axis auto, or run align.")

    recording = Recording(data=data, axes=ORDER, angles=angles, angle_unit="rad", flips=(True, False), beam=beam)
    if header.text("Flat Field Correction").upper() != "OFF":
        recording.flats = [
            (0, np.array(header.number("Reference Intensity", 2 ** header.number("Depth (bits)", 16) - 1)))
        ]
    kvp, filters = header.number("Source Voltage (kV)", 0), parse_filters(header.text("Filter"))
    recording.tube = Tube(kvp, filters) if kvp and header.text("Filter") and filters is not None else None
    return recording
