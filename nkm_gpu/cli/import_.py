"""nkm-gpu import"""

from __future__ import annotations

import os
import re
from typing import Annotated, Any

import typer

from nkm_gpu.cli.options import (
    AxesFlag,
    BinsFlag,
    CountersFlag,
    DetectorFlag,
    Output,
    Overwrite,
    SpectrumFlags,
    number_or_text,
    parse_detector,
    parse_spectra,
    say,
)
from nkm_gpu.errors import InputError
from nkm_gpu.importers.files import involved_files
from nkm_gpu.importers.scan import ImportOptions, import_file
from nkm_gpu.storage.atomic import check_destination

EACH = " Once for all channels, or once for each."


def _rows(text: str | None) -> slice | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d{1,9})|(\d{0,9}):(\d{0,9})(?::(\d{1,9}))?", text)):
        raise InputError(f"--rows must be a row or a range such as 100:200, not {text!r}.")
    return (
        slice(int(found[1]), int(found[1]) + 1)
        if found[1]
        else slice(*(int(end) if end else None for end in found.groups()[1:]))
    )


def _one_or_each(values: list[Any] | None) -> Any:
    return None if not values else values[0] if len(values) == 1 else values


def import_(
    sources: Annotated[list[str], typer.Argument(help="One for each channel: FILE, FILE::NAME, or a folder of TIFFs.")],
    output: Output,
    spectrum: SpectrumFlags = None,
    detector: DetectorFlag = None,
    geometry: Annotated[
        str | None, typer.Option(help="parallel, fan, cone or RTK's .xml. Default: the scanner's own, or parallel.")
    ] = None,
    pitch: Annotated[float | None, typer.Option(help="The width of a detector column.")] = None,
    row_pitch: Annotated[float | None, typer.Option(help="The height of a detector row. Default: the pitch.")] = None,
    source_to_axis: Annotated[float | None, typer.Option(help="From the source to the rotation axis.")] = None,
    source_to_detector: Annotated[float | None, typer.Option(help="From the source to the detector.")] = None,
    table_feed: Annotated[float | None, typer.Option(help="How far a helical scan advances in each turn.")] = None,
    curved: Annotated[bool, typer.Option("--curved", help="The detector is an arc about the source.")] = False,
    length_unit: Annotated[str, typer.Option(help="Of the lengths given here: cm, mm, um or m.")] = "cm",
    axis: Annotated[str | None, typer.Option(help="The rotation axis's column, or auto. Default: the middle.")] = None,
    angles: Annotated[list[str] | None, typer.Option(help="A file, or START:STOP without STOP." + EACH)] = None,
    angle_unit: Annotated[str | None, typer.Option(help="deg or rad. Default: the file's, or by the span.")] = None,
    kind: Annotated[str, typer.Option(help="auto, counts, transmission, log or negative-log.")] = "auto",
    flats: Annotated[list[str] | None, typer.Option(help="A source, or the count in air." + EACH)] = None,
    darks: Annotated[list[str] | None, typer.Option(help="A source or a number." + EACH)] = None,
    scatter: Annotated[list[str] | None, typer.Option(help="A source or a number, as a share of air." + EACH)] = None,
    photons: Annotated[list[float] | None, typer.Option(help="Photons in air for each ray, if known." + EACH)] = None,
    axes: AxesFlag = None,
    counters: CountersFlag = "bins",
    bins: BinsFlag = None,
    rows: Annotated[
        str | None, typer.Option(help="The detector rows to keep: one, FIRST:END, or FIRST:END:STEP.")
    ] = None,
    bin: Annotated[int, typer.Option(help="Average this many cells along each side of the detector.")] = 1,
    check_data: Annotated[bool, typer.Option(help="Look for the usual mistakes.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Build a scan file from a scanner's own files, NXtomo, DataExchange, HDF5, TIFF, raw, NumPy or MATLAB data."""
    named = [
        *sources,
        geometry or "",
        *(name for names in (spectrum, angles, flats, darks, scatter) for name in names or []),
    ]
    check_destination(
        output,
        overwrite,
        [file for name in named if name for file in involved_files(name)] if os.path.exists(output) else [],
    )
    options = ImportOptions(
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
        scatter=_one_or_each([*map(number_or_text, scatter or [])]),
        photons=_one_or_each(photons),
        detector=parse_detector(detector) if detector else None,
        axes=axes,
        counters=counters,
        bins=bins,
        table_feed=table_feed,
        rows=_rows(rows),
        bin=bin,
        check_data=check_data,
    )
    channels = import_file(sources, parse_spectra(spectrum) if spectrum else None, output, overwrite, options)
    say(f"Wrote {output}: " + "; ".join(f"{name} {shape}" for name, shape in channels) + ".")
