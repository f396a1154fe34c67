"""Zeiss Xradia scans: one .txrm file, an OLE container of named streams.

The conventions are those of the Core Imaging Library's reader: the object turns anticlockwise, the first pixel is at
the bottom left, and each view is moved by its recorded shifts.
"""

from __future__ import annotations

import contextlib
import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import ConeBeam, unmistakable_radians
from nkm_gpu.importers.projections.recording import ORDER, Recording, Tube
from nkm_gpu.importers.stored import FrameSequence

log = logging.getLogger(__name__)

DATA_TYPES = {5: "<u2", 10: "<f4"}
IMAGES_IN_A_FOLDER = 100
CONE = 1


def read_zeiss(path: Path, held: contextlib.ExitStack) -> Recording:
    import olefile

    if not olefile.isOleFile(str(path)):
        raise InputError("this is not a .txrm file, or it is cut short. Copy it again.")
    file = held.enter_context(olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_INCORRECT))

    def values(name: str, dtype: str = "<f4", default: float | None = None) -> NDArray[Any]:
        if not file.exists(name) and default is None:
            raise InputError(f"it has no {name}. Copy it again.")
        return np.frombuffer(file.openstream(name).read(), dtype) if file.exists(name) else np.array([default])

    def data_type(folder: str) -> str:
        if (code := int(values(f"{folder}/DataType", "<u4")[0])) not in DATA_TYPES:
            raise InputError(f"its data type is {code}, and only 16-bit counts and floats are read.")
        return DATA_TYPES[code]

    rows, columns, planned = (
        int(values(f"ImageInfo/{name}", "<u4")[0]) for name in ("ImageHeight", "ImageWidth", "NoOfImages")
    )
    views, dtype = int(values("ImageInfo/ImagesTaken", "<u4", planned)[0]), data_type("ImageInfo")
    if views < planned:
        log.warning("%s holds %d of the %d views that were planned.", path, views, planned)

    def frame(index: int) -> NDArray[Any]:
        return values(f"ImageData{index // IMAGES_IN_A_FOLDER + 1}/Image{index + 1}", dtype).reshape(rows, columns)

    angles = -np.radians(values("ImageInfo/Angles")[:views].astype(np.float64))
    pixel = float(values("ImageInfo/PixelSize")[0]) / 1e4
    recording = Recording(
        data=FrameSequence((views, rows, columns), np.dtype(dtype), frame),
        axes=ORDER,
        angles=angles,
        angle_unit="rad",
        pixel=(pixel, pixel),
    )
    if file.exists("ReferenceData/Image"):
        flat = values("ReferenceData/Image", data_type("ReferenceData")).reshape(rows, columns)
        recording.flats = [(0, flat)]
    elif references := [
        name for name in map("/".join, file.listdir()) if re.fullmatch(r"MultiReferenceData/Image\d+", name)
    ]:
        flats = [values(name, data_type("MultiReferenceData")).reshape(rows, columns) for name in references]
        recording.flats = [(0, np.array(flats))]
    shifts = [np.resize(values(f"Alignment/{axis}-Shifts", default=0), views) for axis in "YX"]
    recording.shifts = np.stack(shifts, axis=1).astype(np.float64) if np.any(shifts) else None
    if values("ImageInfo/XrayGeometry", "<i4", 0)[0] == CONE:
        near, behind = (abs(float(values(f"ImageInfo/{part}toRADistance")[0])) / 10 for part in "SD")
        recording.beam = ConeBeam(
            unmistakable_radians(angles), columns, pixel * (near + behind) / near, near, near + behind, rows=rows
        )
    log.info("The scanner's center shift is not applied. Import with --axis auto, or run align.")
    # The filters have only trade names, such as LE1.
    if kvp := float(values("ImageInfo/Voltage", default=0)[0]) or float(values("ImageInfo/XrayVoltage", default=0)[0]):
        recording.tube = Tube(round(kvp, 1), {})
    return recording
