"""nkm-gpu batch"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Choices, Overwrite, RegionFlags, Resume, parse_regions, say, with_flags
from nkm_gpu.jobs.report import write_batch_regions, write_batch_reports
from nkm_gpu.storage.atomic import as_path

USUAL_ENERGY = 70.0


@with_flags()
def batch(
    choices: Choices,
    scans: Annotated[list[Path], typer.Argument(help="Scan files.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results and summary.json.")],
    workers: Annotated[
        int | None, typer.Option(help="Local workers. Default: one for each GPU, or for each core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to join.")] = None,
    reports: Annotated[bool, typer.Option(help="Write a page for each result, and their index, in reports/.")] = True,
    region: RegionFlags = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Reconstruct many scans, skipping those that are finished. With regions, measure them all into regions.csv."""
    regions = parse_regions(region or [])
    outcomes = nkm.reconstruct_batch(
        scans,
        output,
        choices.materials,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        resume=resume,
        **choices.options,
    )
    say(f"{'outcome':<9}{'residual':>9}{'seconds':>9}  scan (the residual is a share of the data)")
    for outcome in outcomes:
        residual = "" if outcome.residual is None else f"{outcome.residual:.2e}"
        say(f"{outcome.status:<9}{residual:>9}{outcome.seconds:>9.1f}  {outcome.scan}")
        for note in filter(None, [outcome.error, *outcome.warnings]):
            say(f"{'':<29}{note}")
    if regions:
        table = as_path(output) / "regions.csv"
        write_batch_regions(outcomes, regions, choices.options.get("vmis") or [USUAL_ENERGY], table, overwrite)
        say(f"Wrote {table}.")
    if reports:
        say(f"Wrote {write_batch_reports(outcomes, as_path(output) / 'reports', overwrite)}.")
    if any(outcome.status == "failed" for outcome in outcomes):
        raise typer.Exit(1)
