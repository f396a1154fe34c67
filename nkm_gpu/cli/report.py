"""nkm-gpu report"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from nkm_gpu.cli.options import Overwrite, say
from nkm_gpu.jobs.report import write_report
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.links import linked_files


def report(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write, such as report.html.")],
    scan: Annotated[Path | None, typer.Option(help="The result's scan, for its residuals and spectra.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a result's findings, images, residuals and settings as one HTML page."""
    output = check_destination(output, overwrite, [*linked_files(result), *(linked_files(scan) if scan else [])])
    write_report(result, scan, output, overwrite)
    say(f"Wrote {output}.")
