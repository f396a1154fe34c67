"""nkm-gpu show"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Overwrite, parse_numbers, say, summary
from nkm_gpu.data.scan_source import Window, share_rays
from nkm_gpu.errors import warn_idle
from nkm_gpu.reports import figures
from nkm_gpu.reports.figures import picture_kind
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.links import linked_files
from nkm_gpu.storage.result_file import read_result
from nkm_gpu.storage.scan_file import open_scan


def show(
    file: Annotated[Path, typer.Argument(help="A scan, result, decomposition or calibration file.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A picture to draw, such as view.png.")] = None,
    vmis: Annotated[list[str] | None, typer.Option(help="Energies of the VMIs to draw. Default: 60,100.")] = None,
    overlay: Annotated[
        str | None, typer.Option(help="The basis material to draw in colour on the first VMI. Default: the agents.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Describe a file, and draw its middle slice."""
    with hdf5.open_file(file) as opened, hdf5.reading(file):
        kind = hdf5.text(opened.attrs.get("format", "")).removeprefix("nkm-gpu ")
    if output:
        picture_kind(check_destination(output, overwrite, linked_files(file)))
    if (vmis or overlay) and not (output and kind == "result"):
        warn_idle("--vmis" if vmis else "--overlay", "VMIs are drawn of a result, into the picture that --output names")
    if kind == "result":
        result = read_result(file, middle_slice=True)
        say(
            f"result: {', '.join(m.name for m in result.materials)} on {result.grid.shape} pixels of "
            f"{result.grid.pixel_size:g} cm"
        )
        for line in (summary(result), *(f"warning: {warning}" for warning in result.warnings)):
            say(line)
        say("settings: " + ", ".join(f"{name}={value}" for name, value in result.settings.items() if value is not None))
        energies = parse_numbers("--vmis", ",".join(vmis or ["60,100"])) if output else []
        panels = figures.with_narrow_windows(figures.image_panels(result.images, result.materials, energies))
        names = (
            [overlay] if overlay else [result.materials[index].name for index in figures.agents_of(result.materials)]
        )
        for name in names if energies else ():
            title = f"{name} (mg/ml) on {energies[0]:g} keV"
            panels.append(figures.overlay_panel(title, result.vmi(energies[0], unit="HU"), result.concentration(name)))
        panels = [panel._replace(grid=result.grid) for panel in panels]
    elif kind == "calibration":
        calibration = nkm.Calibration.load(file)
        say(calibration)
        if output:
            calibration.save_plot(output, overwrite=overwrite)
            say(f"Wrote {output}.")
        return
    elif kind == "decomposition":
        basis = nkm.Decomposition.load(file)
        say(
            f"decomposition: {', '.join(m.name for m in basis.materials)}; {basis.converged.sum():,} "
            f"of {basis.status.size:,} rays converged"
        )
        panels = [
            figures.Panel(f"{m.name} (g/cm2)", figures.middle_row(paths))
            for m, paths in zip(basis.materials, basis.sinograms, strict=True)
        ]
    else:
        with open_scan(file) as stored:
            rows = [beam.rows or stored.slices for beam in stored.beams]
            scan = stored.read_windows([Window(slice(None), slice(n // 2, n // 2 + 1) if n else None) for n in rows])
        say(
            f"scan: {'matched' if share_rays(stored.beams) else 'mismatched'} rays"
            + (f", {stored.slices} slices" if stored.slices else "")
        )
        for index, channel in enumerate(scan.channels):
            detector = f", {channel.detector}" if channel.detector else ""
            say(f"channel {index} {channel.name!r}: {channel.spectrum}, {stored.beams[index]}{detector}")
        panels = figures.sinogram_panels(scan)
    if output:
        figures.save_panels(output, [panels], overwrite, square=kind == "result")
        say(f"Wrote {output}.")
