"""VMIs as DICOM CT series."""

from __future__ import annotations

import datetime
import math
import os
from typing import Any

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.result import Result
from nkm_gpu.errors import InputError, optional_module
from nkm_gpu.storage.atomic import (
    PathLike,
    as_path,
    check_destination,
    discard,
    flush,
    inherit_access,
    temporary_beside,
)

# Type 2 attributes of a CT image: they must be there, and may be empty.
UNKNOWN = (
    "PatientName PatientID PatientBirthDate PatientSex ReferringPhysicianName StudyID AccessionNumber Manufacturer "
    "PatientPosition PositionReferenceIndicator KVP AcquisitionNumber Laterality"
)
SLICE_FILES = "slice-[0-9]*.dcm"


def _series(pydicom: Any, result: Result, energy: float, slope: float) -> Any:
    grid, now, uid = result.grid, datetime.datetime.now(), pydicom.uid
    series = pydicom.Dataset()
    series.update(dict.fromkeys(UNKNOWN.split()))
    series.file_meta = pydicom.dataset.FileMetaDataset()
    series.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    series.SOPClassUID, series.Modality, series.SeriesNumber = uid.CTImageStorage, "CT", 1
    series.StudyInstanceUID, series.SeriesInstanceUID, series.FrameOfReferenceUID = (
        uid.generate_uid(None) for _ in range(3)
    )
    series.StudyDate, series.StudyTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    series.ImageType, series.SeriesDescription = ["DERIVED", "SECONDARY", "AXIAL"], f"VMI {energy:g} keV"
    series.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    series.PixelSpacing = [f"{10 * grid.pixel_size:.10g}"] * 2
    series.SliceThickness = series.SpacingBetweenSlices = f"{10 * grid.slice_thickness:.10g}"
    series.RescaleSlope, series.RescaleIntercept, series.RescaleType = slope, 0, "HU"
    series.WindowCenter, series.WindowWidth = 40, 400
    return series


def write_dicom(folder: PathLike, result: Result, energy: float, overwrite: bool) -> None:
    """The series is written to a new folder, which then takes the place of `folder`."""
    pydicom = optional_module("pydicom", "DICOM export", "In the nkm-gpu checkout run pip install '.[dicom]'.")
    folder = as_path(folder).resolve()
    present = set(folder.iterdir()) if folder.is_dir() else set()
    if (folder.exists() and not folder.is_dir()) or present - set(folder.glob(SLICE_FILES)):
        raise InputError(f"{folder} is a file, or holds other files. Name a new folder for the series.")
    if present and not overwrite:
        raise InputError(
            f"{folder} holds a series. Choose another folder, or replace it with --overwrite (overwrite=True)."
        )
    volume = to_host(result.vmi(energy, unit="HU")).reshape(result.grid.extent[::-1])
    if not np.isfinite(volume).all():
        raise InputError("The images hold NaN or infinity, which DICOM cannot store. Reconstruct them again.")
    # Coarser steps, not clipping, where metal passes the range of 16 bits.
    slope = max(1, math.ceil(np.abs(volume).max() / 32767))
    series, (x, y, z) = _series(pydicom, result, energy, slope), result.grid.coordinates()
    check_destination(folder.with_name(f"{folder.name}.dcm"), True, size=2 * volume.size)
    fresh, old = temporary_beside(folder), temporary_beside(folder)
    try:
        fresh.mkdir(0o700 if folder.exists() else 0o777)
        for index, image in enumerate(volume):
            series.set_pixel_data(np.rint(image / slope).astype(np.int16), "MONOCHROME2", 16)
            # DICOM's y runs down the rows. Its z is reversed as well, which makes a rotation and not a mirror image.
            series.ImagePositionPatient = [f"{10 * value:.6f}" for value in (x[0], -y[0], -z[index])]
            series.SliceLocation, series.InstanceNumber = f"{-10 * z[index]:.6f}", index + 1
            series.save_as(file := fresh / f"slice-{index + 1:05d}.dcm", enforce_file_format=True)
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
    finally:
        discard(fresh)
