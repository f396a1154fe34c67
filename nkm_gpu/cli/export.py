"""nkm-gpu export"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

import typer

from nkm_gpu.analysis.maps import fractions_of, in_basis, several_maps
from nkm_gpu.analysis.regions import COLUMNS, statistics, write_table
from nkm_gpu.cli.options import Overwrite, RegionFlags, parse_materials, parse_numbers, parse_regions, say
from nkm_gpu.errors import InputError
from nkm_gpu.exporters.dicom import write_dicom
from nkm_gpu.exporters.nifti import NIFTI, write_nifti
from nkm_gpu.exporters.tiff import write_tiff
from nkm_gpu.importers.files import TIFF
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.links import linked_files
from nkm_gpu.storage.result_file import open_result

SEVERAL = " A .csv file takes several, repeated or with commas between."


def export(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A .tif, .nii, .nii.gz or .csv file, or a folder for a DICOM series.")
    ],
    vmi: Annotated[
        list[str] | None, typer.Option(help="The keV of a VMI, in HU. Without it or --map, the basis images." + SEVERAL)
    ] = None,
    quantity: Annotated[
        list[str] | None,
        typer.Option(
            "--map",
            help="A basis material in mg/ml, such as iodine; vnc (at --vmi, or 70 keV); zeff; or electron-density."
            + SEVERAL,
        ),
    ] = None,
    basis: Annotated[str | None, typer.Option(help="Change to these materials first, such as water,iodine.")] = None,
    fractions: Annotated[
        str | None, typer.Option(help="Export the volume fractions of these materials, one more than the basis has.")
    ] = None,
    region: RegionFlags = None,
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
    energies = parse_numbers("--vmi", ",".join(vmi)) if vmi else []
    with open_result(result) as (described, stored):
        images = hdf5.Lazy(result, stored)
        if basis:
            described, images = in_basis(described, images, parse_materials(basis)[0])
        known = [material.name for material in described.materials]
        quantities = [part for text in quantity or [] for part in ([text] if text in known else text.split(","))]
        maps = [fractions_of(described, images, parse_materials(fractions)[0])] if fractions else []
        maps += several_maps(described, images, energies, quantities) if energies or quantities or not maps else []
        if region:
            write_table(
                output, [COLUMNS, *(row for each in maps for row in statistics(each, parse_regions(region)))], overwrite
            )
        elif len(maps) > 1:
            raise InputError(
                f"{output} holds one map, and {len(maps)} were asked for. Export each alone, not both at once."
            )
        elif name.endswith(NIFTI):
            write_nifti(output, maps[0], overwrite)
        elif output.suffix.lower() in TIFF:
            write_tiff(output, maps[0], overwrite)
        else:
            write_dicom(output, maps[0], overwrite)
    say(f"Wrote {output}.")
