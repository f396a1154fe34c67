"""nkm-gpu reconstruct"""

from __future__ import annotations

import time

import typer

from nkm_gpu.cli.options import Choices, Output, Overwrite, Resume, ScanFile, say, summary, with_flags
from nkm_gpu.data.result import failure_of
from nkm_gpu.jobs.file_job import run_job
from nkm_gpu.jobs.settings import JobSettings
from nkm_gpu.storage.atomic import check_destination


@with_flags()
def reconstruct(
    choices: Choices, scan: ScanFile, output: Output, overwrite: Overwrite = False, resume: Resume = False
) -> None:
    """Reconstruct basis images from a scan file."""
    started, job_settings = time.perf_counter(), JobSettings.of(choices.materials, None, choices.options)
    check_destination(output, True, choices.files)
    result = run_job(scan, output, job_settings, overwrite=overwrite, resume=resume, progress=True)
    say(f"Wrote {output}: {summary(result)}, {time.perf_counter() - started:.1f} s.")
    if failure_of(result):
        raise typer.Exit(1)
