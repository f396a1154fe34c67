"""nkm-gpu reconstruct"""

from __future__ import annotations

import time
from pathlib import Path
from typing import Annotated

import typer

from nkm_gpu.cli.options import Choices, Overwrite, Resume, ScanFile, say, summary, with_flags
from nkm_gpu.data.result import failure_of
from nkm_gpu.jobs.file_job import decisions, run_job
from nkm_gpu.jobs.settings import JobSettings
from nkm_gpu.storage.atomic import check_destination


@with_flags()
def reconstruct(
    choices: Choices,
    scan: ScanFile,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Where to write. A dry run needs none.")] = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan and the scan's findings, and stop.")
    ] = False,
) -> None:
    """Reconstruct basis images from a scan file."""
    started, job_settings = time.perf_counter(), JobSettings.of(choices.materials, None, choices.options)
    if dry_run:
        decided = decisions(scan, job_settings)
        typer.echo("\n\n".join([str(decided.plan), *(f"{finding.code}: {finding}" for finding in decided.findings)]))
        return
    if output is None:
        raise typer.BadParameter("Say where to write, or give --dry-run.", param_hint="'--output' / '-o'")
    check_destination(output, True, choices.files)
    result = run_job(scan, output, job_settings, overwrite=overwrite, resume=resume, progress=True)
    say(f"Wrote {output}: {summary(result)}, {time.perf_counter() - started:.1f} s.")
    if failure_of(result):
        raise typer.Exit(1)
