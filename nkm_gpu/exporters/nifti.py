"""Maps as NIfTI-1 files, placed as the DICOM series is."""

from __future__ import annotations

import gzip

import numpy as np

from nkm_gpu.analysis.maps import Maps
from nkm_gpu.errors import InputError, how_to_install, optional_module
from nkm_gpu.storage.atomic import PathLike, as_path, replacing

NIFTI = (".nii", ".nii.gz")
DATA_OFFSET = 352


def write_nifti(path: PathLike, maps: Maps, overwrite: bool) -> None:
    """Several maps lie along the fourth axis."""
    nibabel = optional_module("nibabel", "NIfTI export", f"Run {how_to_install('nifti')}.")
    name, grid = as_path(path).name.lower(), maps.grid
    if not name.endswith(NIFTI):
        raise InputError(f"A NIfTI file's name must end in .nii or .nii.gz, unlike {path}.")
    # NIfTI's axes are DICOM's with x and y reversed: half a turn about y from ours, in mm.
    turn, affine = 10 * np.array([-1, 1, -1]), np.eye(4)
    affine[:3] = np.column_stack([np.diag(turn * grid.steps), turn * [axis[0] for axis in grid.coordinates()]])
    header = nibabel.Nifti1Header()
    header.set_data_shape(grid.extent + (len(maps.names),) * (len(maps.names) > 1))
    header.set_data_dtype(np.float32)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header.set_data_offset(DATA_OFFSET)
    header["descrip"] = f"{', '.join(maps.names)} ({maps.unit})".encode("ascii", "replace")[:79]
    with replacing(path, overwrite) as temporary, open(temporary, "wb") as raw:
        packed = gzip.GzipFile("", "wb", 1, raw) if name.endswith(".gz") else raw
        with packed as file:
            file.write(header.binaryblock.ljust(DATA_OFFSET, b"\0"))
            for index in range(len(maps.names)):
                for slab in maps.slabs():
                    file.write(slab[index].tobytes())
