"""nkm-gpu export"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

import typer

from nkm_gpu.cli.options import Overwrite, parse_numbers, say
from nkm_gpu.errors import InputError
from nkm_gpu.exporters.dicom import write_dicom
from nkm_gpu.exporters.maps import maps_of
from nkm_gpu.exporters.nifti import NIFTI, write_nifti
from nkm_gpu.exporters.regions import write_regions
from nkm_gpu.exporters.tiff import write_tiff
from nkm_gpu.importers.files import TIFF
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.links import linked_files
from nkm_gpu.storage.result_file import open_result


def export(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A .tif, .nii, .nii.gz or .csv file, or a folder for a DICOM series.")
    ],
    vmi: Annotated[
        float | None, typer.Option(help="The energy of a VMI, in HU. Without it or --map, the basis images.")
    ] = None,
    quantity: Annotated[
        str | None,
        typer.Option(
            "--map",
            help="A basis material in mg/ml, such as iodine; vnc (at --vmi, or 70 keV); zeff; or electron-density.",
        ),
    ] = None,
    region: Annotated[
        list[str] | None,
        typer.Option(help="For a .csv file: NAME:X,Y,RADIUS or NAME:X,Y,Z,RADIUS in cm. May be repeated."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Export basis images, a VMI or a derived map as TIFF, NIfTI or DICOM, or their statistics in regions as CSV."""
    name = output.name.lower()
    if bool(region) != name.endswith(".csv"):
        raise InputError("Statistics of regions go in a .csv file: give both --region and such an output, or neither.")
    if name.endswith((*TIFF, *NIFTI, ".csv")):
        check_destination(output, overwrite, linked_files(result))
    elif re.fullmatch(r"\.[A-Za-z][A-Za-z0-9]{0,4}", output.suffix) and not output.is_dir():
        raise InputError(
            f"{output.suffix} is not a format that export writes. Name a .tif, .nii or .csv file, or a folder for "
            "DICOM. For a picture, use nkm-gpu show."
        )
    with open_result(result) as (described, images):
        maps = maps_of(described, hdf5.Lazy(result, images), vmi, quantity)
        if region:
            parts = [text.rpartition(":") for text in region]
            write_regions(
                output, maps, [(label, parse_numbers("--region", text)) for label, _, text in parts], overwrite
            )
        elif name.endswith(NIFTI):
            write_nifti(output, maps, overwrite)
        elif output.suffix.lower() in TIFF:
            write_tiff(output, maps, overwrite)
        else:
            write_dicom(output, maps, overwrite)
    say(f"Wrote {output}.")
