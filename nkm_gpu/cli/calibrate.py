"""nkm-gpu calibrate"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import (
    AxesFlag,
    BinsFlag,
    CountersFlag,
    DetectorFlag,
    Output,
    Overwrite,
    SpectrumFlags,
    parse_detector,
    parse_materials,
    parse_numbers,
    parse_spectra,
    say,
)
from nkm_gpu.errors import InputError, warn_idle
from nkm_gpu.importers.files import involved_files
from nkm_gpu.importers.slabs import read_slabs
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
    source: Annotated[Path, typer.Argument(help="A scan file, or with --steps a wedge's table, or frames of slabs.")],
    output: Output,
    phantom: Annotated[
        str | None,
        typer.Option(help="The materials that the scanned phantom is made of, such as 'water,Al,10 mg/ml iodine'."),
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
    thicknesses: Annotated[
        Path | None,
        typer.Option(help="For frames of slabs, one for each step: a table with a column for each material."),
    ] = None,
    flats: Annotated[list[str] | None, typer.Option(help="The slabs' flat fields.")] = None,
    darks: Annotated[list[str] | None, typer.Option(help="The slabs' dark fields.")] = None,
    axes: AxesFlag = None,
    counters: CountersFlag = "bins",
    bins: BinsFlag = None,
    like: Annotated[
        Path | None,
        typer.Option(help="A scan file whose outer rays cross the slabs at a slant, and whose spectra serve."),
    ] = None,
    pile_up: Annotated[
        bool | None,
        typer.Option(help="Fit a photon counter's pile-up. Default: if one is stated, or the data show it."),
    ] = None,
    threads: Annotated[int | None, typer.Option(help="Default: all cores.")] = None,
    plot: Annotated[Path | None, typer.Option(help="A picture of the spectra and residuals, such as fit.png.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a scanner's spectra, air level and scatter to a phantom, to marked regions, or to slabs or a wedge."""
    if sum(given is not None for given in (phantom, region, steps)) != 1:
        raise InputError("Give one of --phantom, --region and --steps.")
    if steps is None and (spectrum or detector or thickness_unit):
        raise InputError(
            "--spectrum, --detector and --thickness-unit are for --steps. A scan has its own nominal spectra."
        )
    if (thicknesses is None and (flats or darks or axes or bins or like or counters != "bins")) or (
        thicknesses and not steps
    ):
        raise InputError(
            "--flats, --darks, --axes, --counters, --bins and --like are for frames of slabs: give --steps and "
            "--thicknesses."
        )
    materials, tables = parse_materials(names) if (names := phantom or steps) else ([], [])
    inputs = [
        source,
        *tables,
        *(
            file
            for name in [str(source), *(spectrum or []), *(flats or []), *(darks or [])]
            for file in involved_files(name)
        ),
    ]
    inputs += filter(None, [thicknesses, like])
    check_destination(output, overwrite, inputs)
    if plot:
        picture_kind(check_destination(plot, overwrite, inputs))
    if steps and threads:
        warn_idle("--threads", "the fit to steps is small, and runs on one")
    if thicknesses is not None:
        paths = read_wedge(thicknesses, as_materials(materials), 0, thickness_unit)[1]
        fields = {
            name: given and (given[0] if len(given) == 1 else given)
            for name, given in {"flats": flats, "darks": darks}.items()
        }
        options = {
            "axes": axes,
            "counters": counters,
            "bins": bins,
            "detector": detector and parse_detector(detector),
            **fields,
        }
        slabs = read_slabs(source, parse_spectra(spectrum or []), like, options)
        calibration = nkm.calibrate_steps(
            slabs.readings,
            paths,
            slabs.spectra,
            materials,
            geometry=slabs.geometry,
            pile_up=pile_up,
            photons=slabs.photons,
        )
    elif steps is not None:
        if not (spectra := parse_spectra(spectrum or [], detector)):
            raise InputError("Give --spectrum once for each channel: the nominal spectra that the fit starts from.")
        readings, paths = read_wedge(source, as_materials(materials), len(spectra), thickness_unit)
        calibration = nkm.calibrate_steps(readings, paths, spectra, materials, pile_up=pile_up)
    else:
        regions = [_region(text) for text in region] if region else None
        calibration = nkm.calibrate(
            nkm.Scan.load(source),
            phantom=None if region else materials,
            regions=regions,
            pile_up=pile_up,
            progress=True,
            threads=threads,
        )
    calibration.save(output, overwrite=overwrite)
    if plot:
        calibration.save_plot(plot, overwrite=overwrite)
    say(replace(calibration, warnings=()))
    say(f"Wrote {output}" + (f" and {plot}." if plot else "."))
