"""nkm-gpu calibrate"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import (
    DetectorFlag,
    Output,
    Overwrite,
    SpectrumFlags,
    parse_materials,
    parse_numbers,
    parse_spectra,
    say,
)
from nkm_gpu.errors import InputError
from nkm_gpu.importers.files import involved_files
from nkm_gpu.importers.tables.wedge import read_wedge
from nkm_gpu.physics.material import as_materials
from nkm_gpu.reports.figures import picture_kind
from nkm_gpu.storage.atomic import check_destination


def _region(text: str) -> tuple[Any, ...]:
    material, colon, numbers = text.rpartition(":")
    if not colon:
        raise InputError(f"--region must be MATERIAL:X,Y,RADIUS in cm, such as muscle:0.3,1.7,0.4, not {text!r}.")
    return (*parse_materials(material)[0], *parse_numbers("--region", numbers))


def calibrate(
    source: Annotated[Path, typer.Argument(help="A scan file, or with --steps a table of a wedge's readings.")],
    output: Output,
    phantom: Annotated[
        str | None, typer.Option(help="The materials that the scanned phantom is made of, such as water,Al.")
    ] = None,
    region: Annotated[
        list[str] | None, typer.Option(help="MATERIAL:X,Y,RADIUS in cm, or X,Y,Z,RADIUS in 3D. May be repeated.")
    ] = None,
    steps: Annotated[
        str | None,
        typer.Option(help="A wedge's materials. The table has a thickness for each, then a reading for each channel."),
    ] = None,
    spectrum: SpectrumFlags = None,
    detector: DetectorFlag = None,
    thickness_unit: Annotated[
        str | None, typer.Option(help="Of a wedge's table, unless its header says: mm, cm or g/cm2.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="A picture of the spectra and residuals, such as fit.png.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a scanner's spectra, air level and scatter to a phantom, to marked regions or to a step wedge."""
    if sum(given is not None for given in (phantom, region, steps)) != 1:
        raise InputError("Give one of --phantom, --region and --steps.")
    if steps is None and (spectrum or detector or thickness_unit):
        raise InputError(
            "--spectrum, --detector and --thickness-unit are for --steps. A scan has its own nominal spectra."
        )
    materials, tables = parse_materials(names) if (names := phantom or steps) else ([], [])
    inputs = [source, *tables, *(file for name in [str(source), *(spectrum or [])] for file in involved_files(name))]
    check_destination(output, overwrite, inputs)
    if plot:
        picture_kind(check_destination(plot, overwrite, inputs))
    if steps is not None:
        spectra = parse_spectra(spectrum or [], detector)
        readings, paths = read_wedge(source, as_materials(materials), len(spectra), thickness_unit)
        calibration = nkm.calibrate_steps(readings, paths, spectra, materials)
    else:
        regions = [_region(text) for text in region] if region else None
        calibration = nkm.calibrate(nkm.Scan.load(source), phantom=None if region else materials, regions=regions)
    calibration.save(output, overwrite=overwrite)
    if plot:
        calibration.save_plot(plot, overwrite=overwrite)
    say(replace(calibration, warnings=()))
    say(f"Wrote {output}" + (f" and {plot}." if plot else "."))
