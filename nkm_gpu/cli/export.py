"""nkm-gpu export"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Overwrite, say
from nkm_gpu.errors import InputError
from nkm_gpu.importers.files import TIFF
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.links import linked_files


def export(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="A .tif file, or a folder for a DICOM series.")],
    vmi: Annotated[
        float | None, typer.Option(help="The energy of a VMI, in HU. Without it, the basis images (TIFF only).")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Export a result as TIFF or as a DICOM CT series."""
    if output.suffix.lower() in TIFF:
        check_destination(output, overwrite, linked_files(result))
        nkm.Result.load(result).save_tiff(output, vmi=vmi, overwrite=overwrite)
    elif re.fullmatch(r"\.[A-Za-z][A-Za-z0-9]{0,4}", output.suffix) and not output.is_dir():
        raise InputError(
            f"{output.suffix} is not a format that export writes. Name a .tif file, or a folder for DICOM. For a "
            f"picture, use nkm-gpu show."
        )
    elif vmi is None:
        raise InputError(
            "A DICOM series holds a VMI: give its energy with --vmi, or name a .tif file for the basis images."
        )
    else:
        nkm.Result.load(result).save_dicom(output, vmi, overwrite=overwrite)
    say(f"Wrote {output}.")
