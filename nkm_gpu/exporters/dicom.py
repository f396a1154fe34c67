"""VMIs and other maps as DICOM CT series."""

from __future__ import annotations

import datetime
import math
import os
from typing import Any

import numpy as np

from nkm_gpu.errors import InputError, how_to_install, optional_module
from nkm_gpu.exporters.maps import Maps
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
RESCALE_TYPES = {"HU": "HU", "mg/ml": "MGML", "1": "Z_EFF", "relative to water": "EDW"}
SLICE_FILES = "slice-[0-9]*.dcm"


def _series(pydicom: Any, maps: Maps, slope: float) -> Any:
    grid, now, uid = maps.grid, datetime.datetime.now(), pydicom.uid
    series = pydicom.Dataset()
    series.update(dict.fromkeys(UNKNOWN.split()))
    series.file_meta = pydicom.dataset.FileMetaDataset()
    series.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    series.SOPClassUID, series.Modality, series.SeriesNumber = uid.CTImageStorage, "CT", 1
    series.StudyInstanceUID, series.SeriesInstanceUID, series.FrameOfReferenceUID = (
        uid.generate_uid(None) for _ in range(3)
    )
    series.StudyDate, series.StudyTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    series.ImageType, series.SeriesDescription = (
        ["DERIVED", "SECONDARY", "AXIAL"],
        f"VMI {maps.names[0]}" if maps.energy else maps.names[0][:64],
    )
    series.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    series.PixelSpacing = [f"{10 * grid.pixel_size:.10g}"] * 2
    series.SliceThickness = series.SpacingBetweenSlices = f"{10 * grid.slice_thickness:.10g}"
    series.RescaleSlope, series.RescaleIntercept, series.RescaleType = f"{slope:g}", 0, RESCALE_TYPES[maps.unit]
    series.SpecificCharacterSet = "ISO_IR 192"
    if maps.unit == "HU":
        series.WindowCenter, series.WindowWidth = 40, 400
    if maps.energy:
        series.ImageType, series.MultienergyCTAcquisition = [*series.ImageType, "VMI"], "YES"
        characteristics = pydicom.Dataset()
        characteristics.MonoenergeticEnergyEquivalent = maps.energy
        series.MultienergyCTCharacteristicsSequence = [characteristics]
    return series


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
    if maps.unit not in RESCALE_TYPES:
        raise InputError(
            "A DICOM series holds one map: give a VMI's energy with --vmi, or --map; or name a .tif file for the basis "
            "images."
        )
    largest = float(np.max([np.abs(slab).max() for slab in maps.slabs()]))
    if not math.isfinite(largest):
        raise InputError("The images hold NaN or infinity, which DICOM cannot store. Reconstruct them again.")
    # Coarser steps, not clipping, where metal passes the range of 16 bits.
    finest = 1 if maps.unit == "HU" else 0.001
    slope = finest * max(1, math.ceil(largest / finest / 32767))
    series, (x, y, z) = _series(pydicom, maps, slope), maps.grid.coordinates()
    check_destination(folder.with_name(f"{folder.name}.dcm"), True, size=2 * math.prod(maps.grid.shape))
    fresh, old = temporary_beside(folder), temporary_beside(folder)
    try:
        fresh.mkdir(0o700 if folder.exists() else 0o777)
        for index, image in enumerate(image for slab in maps.slabs() for image in slab[0]):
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
