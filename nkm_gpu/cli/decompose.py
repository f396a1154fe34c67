"""nkm-gpu decompose"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Annotated

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Choices, Output, Overwrite, ScanFile, say, with_flags
from nkm_gpu.errors import InputError
from nkm_gpu.inspection.unsolved import unsolved_rays
from nkm_gpu.jobs.settings import JobSettings
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.scan_file import open_scan

log = logging.getLogger(__name__)


@with_flags(
    "config", "materials", "strategy", "theta", "tolerance", "precision", "device", "threads", "seed", "calibration"
)
def decompose(
    choices: Choices,
    scan: ScanFile,
    output: Output,
    max_steps: Annotated[int | None, typer.Option(help="For each ray. Default: 60 block or 20,000 row steps.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Decompose a scan with matched rays into basis sinograms."""
    with open_scan(scan) as stored:
        job_settings = JobSettings.of(choices.materials, None, choices.only("calibration"))
        check_destination(output, overwrite, [*stored.files, *choices.files, *job_settings.files])
        loaded = job_settings.calibration.apply(stored.read()) if job_settings.calibration else stored.read()
    if not loaded.matched:
        raise InputError(
            f"The channels of {scan} do not share their rays, so they cannot be decomposed. Use nkm-gpu reconstruct."
        )
    doses = [channel.photons for channel in loaded.channels]
    if "tolerance" in choices.options.keys() - choices.flags.keys():
        log.info("The config's tolerance is the reconstruction's, and is not used here. Give --tolerance.")
    options = choices.only("strategy", "theta", "precision", "device", "threads", "seed")
    basis = nkm.decompose(
        [channel.sinogram for channel in loaded.channels],
        [channel.spectrum for channel in loaded.channels],
        choices.materials,
        photons=None if any(dose is None for dose in doses) else doses,
        tolerance=choices.flags.get("tolerance"),
        max_steps=max_steps,
        **{name: value for name, value in options.items() if (name, value) != ("strategy", "auto")},
    )
    replace(basis, calibration=loaded.calibration).save(output, overwrite=overwrite)
    say(f"Wrote {output}: {int(basis.converged.sum()):,} of {basis.status.size:,} rays converged.")
    if any(finding.severity == "failure" for finding in unsolved_rays(basis.status, "")):
        raise typer.Exit(1)
