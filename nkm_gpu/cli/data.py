"""The commands that bring data in, take it out and look at it."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import (
    Choices,
    Output,
    Overwrite,
    Spectra,
    number_or_text,
    parse_numbers,
    parse_spectra,
    say,
    with_flags,
)
from nkm_gpu.cli.solve import verdict
from nkm_gpu.errors import InputError
from nkm_gpu.io import figures, hdf5
from nkm_gpu.io.atomic import check_destination
from nkm_gpu.io.result_file import read_result
from nkm_gpu.io.scan_file import open_scan
from nkm_gpu.io.sources import TIFF, involved_files

EACH = " Once for all channels, or once for each."


def _rows(text: str | None) -> slice | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d+)|(\d*):(\d*)", text)):
        raise InputError(f"--rows must be a row or a range such as 100:200, not {text!r}.")
    return (
        slice(int(found[1]), int(found[1]) + 1)
        if found[1]
        else slice(*(int(end) if end else None for end in found.groups()[1:]))
    )


def _one_or_each(values: list[Any] | None) -> Any:
    return None if not values else values[0] if len(values) == 1 else values


def import_(
    sources: Annotated[
        list[str], typer.Argument(help="One for each channel: FILE, FILE::DATASET, or a folder of TIFFs.")
    ],
    output: Output,
    spectrum: Spectra = None,
    geometry: Annotated[str, typer.Option(help="parallel, fan or cone.")] = "parallel",
    pitch: Annotated[float | None, typer.Option(help="The width of a detector column.")] = None,
    row_pitch: Annotated[float | None, typer.Option(help="Of a cone beam. Default: the pitch.")] = None,
    source_to_axis: float | None = None,
    source_to_detector: float | None = None,
    curved: Annotated[bool, typer.Option("--curved", help="The detector is an arc about the source.")] = False,
    length_unit: Annotated[str, typer.Option(help="Of the lengths given here: cm, mm, um or m.")] = "cm",
    axis: Annotated[str | None, typer.Option(help="The rotation axis's column, or auto. Default: the middle.")] = None,
    angles: Annotated[list[str] | None, typer.Option(help="A file, or START:STOP without STOP." + EACH)] = None,
    angle_unit: Annotated[str | None, typer.Option(help="deg or rad. Default: the file's, or by the span.")] = None,
    kind: Annotated[str, typer.Option(help="auto, counts, transmission, log or negative-log.")] = "auto",
    flats: Annotated[list[str] | None, typer.Option(help="A source, or the count in air." + EACH)] = None,
    darks: Annotated[list[str] | None, typer.Option(help="A source or a number." + EACH)] = None,
    photons: Annotated[list[float] | None, typer.Option(help="Photons in air for each ray, if known." + EACH)] = None,
    axes: Annotated[str | None, typer.Option(help="The data's axes, if not views,rows,columns.")] = None,
    rows: Annotated[str | None, typer.Option(help="The detector rows to keep: one, or FIRST:END.")] = None,
    check_data: Annotated[bool, typer.Option(help="Look for the usual slips.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Build a scan file from DataExchange, NXtomo, HDF5, TIFF, .npy or .mat data."""
    named = [*sources, *(spectrum or []), *(angles or []), *(flats or []), *(darks or [])]
    check_destination(
        output, overwrite, [file for name in named for file in involved_files(name)] if os.path.exists(output) else []
    )
    if len(spectrum or []) != len(sources):
        raise InputError(
            f"Give --spectrum once for each of the {len(sources)} sources: a table file, or a tube voltage such as 80."
        )
    scan = nkm.import_scan(
        sources,
        parse_spectra(spectrum or []),
        geometry=geometry,
        pitch=pitch,
        row_pitch=row_pitch,
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
        curved=curved,
        length_unit=length_unit,
        axis=axis and number_or_text(axis),
        angles=_one_or_each(angles),
        angle_unit=angle_unit,
        kind=kind,
        flats=_one_or_each([*map(number_or_text, flats or [])]),
        darks=_one_or_each([*map(number_or_text, darks or [])]),
        photons=_one_or_each(photons),
        axes=axes,
        rows=_rows(rows),
        check_data=check_data,
    )
    scan.save(output, overwrite=overwrite)
    say(f"Wrote {output}: " + "; ".join(f"{channel.name} {channel.sinogram.shape}" for channel in scan.channels) + ".")


def _middle(array: Any) -> Any:
    """The middle row of (views, rows, columns), or any array as two axes."""
    return array[:, array.shape[1] // 2] if array.ndim == 3 else array.reshape(-1, array.shape[-1] if array.ndim else 1)


def show(
    file: Annotated[Path, typer.Argument(help="A scan, result or decomposition file.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A picture to draw, such as view.png.")] = None,
    vmis: Annotated[str, typer.Option(help="Energies of the VMIs to draw.")] = "60,100",
    overwrite: Overwrite = False,
) -> None:
    """Describe a file, and draw its middle slice."""
    with hdf5.open_file(file) as opened, hdf5.reading(file):
        kind = hdf5.text(opened.attrs.get("format", "")).removeprefix("nkm-gpu ")
    if output:
        check_destination(output, overwrite, [file])
    if kind == "result":
        result = read_result(file, middle_slice=True)
        say(
            f"result: {', '.join(m.name for m in result.materials)} on {result.grid.shape} pixels of "
            f"{result.grid.pixel_size:g} cm"
        )
        for line in (verdict(result), *(f"warning: {warning}" for warning in result.warnings)):
            say(line)
        say("settings: " + ", ".join(f"{name}={value}" for name, value in result.settings.items() if value is not None))
        panels = figures.image_panels(result.images, result.materials, parse_numbers("--vmis", vmis) if output else [])
    elif kind == "decomposition":
        basis = nkm.Decomposition.load(file)
        say(
            f"decomposition: {', '.join(m.name for m in basis.materials)}; {basis.converged.sum():,} "
            f"of {basis.status.size:,} rays converged"
        )
        panels = [
            figures.Panel(f"{m.name} (g/cm2)", _middle(paths))
            for m, paths in zip(basis.materials, basis.sinograms, strict=True)
        ]
    else:
        with open_scan(file) as stored:
            scan = stored.sample()
        say(
            f"scan: {'matched' if scan.matched else 'mismatched'} rays"
            + (f", {stored.slices} slices" if stored.slices else "")
        )
        for index, channel in enumerate(scan.channels):
            say(f"channel {index} {channel.name!r}: {channel.spectrum}, {channel.geometry}")
        panels = [
            figures.Panel(channel.name or f"channel {index}", _middle(channel.sinogram))
            for index, channel in enumerate(scan.channels)
        ]
    if output:
        figures.save_panels(output, [panels], overwrite, square=kind == "result")
        say(f"Wrote {output}.")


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


@with_flags("config", "materials")
def check(
    choices: Choices,
    scan: Annotated[Path | None, typer.Argument(help="A scan file; or give spectra by --spectrum or a config.")] = None,
    spectrum: Spectra = None,
) -> None:
    """Say whether the paper's guarantee holds, and how well the spectra separate the materials."""
    subject: nkm.Scan | list[nkm.Spectrum]
    if scan and not spectrum:
        with open_scan(scan) as stored:
            subject = stored.sample()
    elif spectrum and not scan:
        subject = parse_spectra(spectrum)
    elif not scan and choices.config and choices.config.simulate:
        subject = [detected for source in choices.config.simulate.sources for detected, _ in source.detected()]
    else:
        raise InputError(
            "Give one of: a scan file, --spectrum for each channel, or a config with a 'simulate' section."
        )
    say(nkm.check(subject, choices.materials))
