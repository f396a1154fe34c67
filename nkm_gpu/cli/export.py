"""nkm-gpu export"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Overwrite, say
from nkm_gpu.errors import InputError
from nkm_gpu.importers.projections.sources import TIFF
from nkm_gpu.storage.atomic import check_destination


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
        check_destination(output, overwrite, [result])
        nkm.Result.load(result).save_tiff(output, vmi=vmi, overwrite=overwrite)
    elif vmi is None:
        raise InputError(
            "A DICOM series holds a VMI: give its energy with --vmi, or name a .tif file for the basis images."
        )
    else:
        nkm.Result.load(result).save_dicom(output, vmi, overwrite=overwrite)
    say(f"Wrote {output}.")
