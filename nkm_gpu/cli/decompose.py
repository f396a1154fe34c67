"""nkm-gpu decompose"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Annotated

import numpy as np
import typer

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.cli.options import Choices, Output, Overwrite, ScanFile, say, with_flags
from nkm_gpu.data.scan_source import share_rays, view_blocks
from nkm_gpu.errors import InputError
from nkm_gpu.inspection.outcome import too_many_unsolved
from nkm_gpu.jobs.settings import JobSettings
from nkm_gpu.pipeline.apply import report_range, screened_source
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.result_file import write_decomposition
from nkm_gpu.storage.scan_file import open_scan

log = logging.getLogger(__name__)


@with_flags(
    "config",
    "materials",
    "strategy",
    "theta",
    "tolerance",
    "precision",
    "device",
    "threads",
    "seed",
    "calibration",
    strategy=(
        "block for all of a ray's channels at once; or cyclic, positive, theta, max-residual, random, weighted-random."
    ),
    tolerance="Stop each ray at this relative residual. Default: what the precision allows.",
    seed="For the random strategies.",
)
def decompose(
    choices: Choices,
    scan: ScanFile,
    output: Output,
    max_steps: Annotated[int | None, typer.Option(help="For each ray. Default: 60 block or 20,000 row steps.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Decompose a scan with matched rays into basis sinograms."""
    if "tolerance" in choices.options.keys() - choices.flags.keys():
        log.info("The config's tolerance is the reconstruction's, and is not used here. Give --tolerance.")
    options = choices.only("strategy", "theta", "precision", "device", "threads", "seed")
    options = {name: value for name, value in options.items() if (name, value) != ("strategy", "auto")}
    job_settings = JobSettings.of(choices.materials, None, choices.only("calibration"))
    counts = np.zeros(len(Status), int)

    def decomposed(part: nkm.Scan) -> nkm.Decomposition:
        report_range(part)
        doses = [channel.photons for channel in part.channels]
        basis = nkm.decompose(
            [channel.sinogram for channel in part.channels],
            [channel.spectrum for channel in part.channels],
            choices.materials,
            photons=None if any(dose is None for dose in doses) else doses,
            tolerance=choices.flags.get("tolerance"),
            max_steps=max_steps,
            **options,
        )
        counts[:] += np.bincount(basis.status.ravel(), minlength=counts.size)
        return replace(basis, calibration=part.calibration)

    with open_scan(scan) as stored:
        check_destination(output, overwrite, [*stored.files, *choices.files, *job_settings.files])
        if not share_rays(stored.beams):
            raise InputError(
                f"The channels of {scan} do not share their rays, so they cannot be decomposed. Use nkm-gpu "
                f"reconstruct."
            )
        source = screened_source(CpuBackend(options.get("threads")), stored, job_settings.calibration)
        blocks = (decomposed(source.read_windows(block)) for block in view_blocks(stored))
        write_decomposition(output, blocks, overwrite, stored.beams[0].views)
    say(f"Wrote {output}: {counts[Status.CONVERGED]:,} of {counts.sum():,} rays converged.")
    if too_many_unsolved(dict(zip(Status, counts.tolist(), strict=True))):
        raise typer.Exit(1)
