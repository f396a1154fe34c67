"""VMIs and other maps as DICOM CT series."""

from __future__ import annotations

import io
import math
import os

import numpy as np

from nkm_gpu.analysis.maps import Maps
from nkm_gpu.errors import InputError, how_to_install, optional_module
from nkm_gpu.exporters.dicom_description import UNITS, series_of
from nkm_gpu.storage.atomic import (
    PathLike,
    as_path,
    check_destination,
    discard,
    flush,
    inherit_access,
    temporary_beside,
)

SLICE_FILES = "slice-[0-9]*.dcm"


def write_dicom(folder: PathLike, maps: Maps, overwrite: bool) -> None:
    """The series is written to a new folder, which then takes the place of `folder`."""
    pydicom = optional_module("pydicom", "DICOM export", f"Run {how_to_install('dicom')}.")
    folder = as_path(folder).resolve()
    present = set(folder.iterdir()) if folder.is_dir() else set()
    if (folder.exists() and not folder.is_dir()) or present - set(folder.glob(SLICE_FILES)):
        raise InputError(f"{folder} is a file, or holds other files. Name a new folder for the series.")
    if present and not overwrite:
        raise InputError(
            f"{folder} holds a series. Choose another folder, or replace it with --overwrite (overwrite=True)."
        )
    if maps.unit not in UNITS:
        raise InputError(
            "A DICOM series holds one map: give a VMI's energy with --vmi, or --map; or name a .tif file for the basis "
            "images."
        )
    largest, high = np.max([(np.abs(slab).max(), np.percentile(slab, 99.8)) for slab in maps.slabs()], axis=0).tolist()
    if not math.isfinite(largest):
        raise InputError("The images hold NaN or infinity, which DICOM cannot store. Reconstruct them again.")
    # Coarser steps, not clipping, where metal passes the range of 16 bits.
    finest = 1 if maps.unit == "HU" else 0.001
    slope = finest * max(1, math.ceil(largest / finest / 32767))
    series, (x, y, z) = series_of(pydicom, maps, slope, max(high, 5.0)), maps.grid.coordinates()
    check_destination(folder.with_name(f"{folder.name}.dcm"), True, size=2 * math.prod(maps.grid.shape))
    fresh, old = temporary_beside(folder), temporary_beside(folder)
    try:
        fresh.mkdir(0o700 if folder.exists() else 0o777)
        for index, image in enumerate(image for slab in maps.slabs() for image in slab[0]):
            series.set_pixel_data(np.rint(image / slope).astype(np.int16), "MONOCHROME2", 16)
            # DICOM's y runs down the rows. Its z is reversed as well, which makes a rotation and not a mirror image.
            series.ImagePositionPatient = [f"{10 * value:.6f}" for value in (x[0], -y[0], -z[index])]
            series.SliceLocation, series.InstanceNumber = f"{-10 * z[index]:.6f}", index + 1
            series.save_as(content := io.BytesIO(), enforce_file_format=True)
            (file := fresh / f"slice-{index + 1:05d}.dcm").write_bytes(content.getvalue())
            flush(file)
            if present:
                inherit_access(file, min(present))
        flush(fresh)
        if folder.exists():
            inherit_access(fresh, folder)
            os.replace(folder, old)
        os.replace(fresh, folder)
        flush(folder.parent)
        discard(old)
    except OSError as error:
        reason = error.strerror or error
        raise OSError(error.errno, f"{folder} was not written, and any earlier series is intact: {reason}") from None
    finally:
        discard(fresh)
