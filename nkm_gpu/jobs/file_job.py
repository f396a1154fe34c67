"""From a scan file to a result file, in parts that can be streamed, resumed or shared among workers."""

from __future__ import annotations

import dataclasses
import logging
import math
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Unpack

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.data.finding import Finding, report_to
from nkm_gpu.data.options import spelled_out
from nkm_gpu.data.result import Result, joined, with_findings
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.settings import DEFAULT_MATERIALS
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.memory import memory_need
from nkm_gpu.inspection.table import check_scan
from nkm_gpu.jobs.checkpoint import FileCheckpoint, Workspace
from nkm_gpu.jobs.settings import FileSettings, JobSettings
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.pipeline.reconstruct import Reconstructor, part_size, reconstruct_part
from nkm_gpu.storage.atomic import PathLike, as_path, check_destination
from nkm_gpu.storage.result_file import finished_as, read_result, write_result
from nkm_gpu.storage.scan_file import open_scan
from nkm_gpu.values import digest
from nkm_gpu.version import VERSION

log = logging.getLogger(__name__)


class LastReconstructor:
    """Keeps the rows of the last geometry for the next scan or part."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[str, Reconstructor] = {}

    def clear(self) -> None:
        self._kept = {}

    def of(self, like: Scan, job_settings: JobSettings, grid: Grid) -> Reconstructor:
        key = digest(
            [channel.geometry for channel in like.channels], job_settings.materials, grid, job_settings.settings
        )
        with self._lock:
            kept = self._kept.get(key) or Reconstructor(like, job_settings.materials, grid, **job_settings.settings)
            self._kept = {key: kept}
            return kept


@dataclasses.dataclass(frozen=True)
class Job:
    """A checked run. `parts` are ranges of a stack's slices, or one None for all the data."""

    scan: Path
    job_settings: JobSettings
    grid: Grid
    workspace: Workspace
    parts: tuple[slice | None, ...]
    scan_findings: tuple[Finding, ...]
    overwrite: bool

    def finished(self) -> Result | None:
        return finished_as(self.workspace.output, self.workspace.key)

    def solve(self, index: int, kept: LastReconstructor, progress: bool = False) -> None:
        """Solves one part, unless that is done. A job of one part is then complete."""
        workspace, rows = self.workspace, self.parts[index]
        if finished_as(workspace.part(index), workspace.key):
            return
        with open_scan(self.scan) as stored:
            scan = self.job_settings.calibrated(stored.read(rows))
        checkpoint = FileCheckpoint(workspace, index, self.job_settings.options["checkpoint_seconds"])
        result = reconstruct_part(kept.of(scan, self.job_settings, self.grid), scan, checkpoint, progress=progress)
        if len(self.parts) == 1:
            self._write(result, None)
        else:
            workspace.claim()
            write_result(workspace.part(index), result, (), True, key=workspace.key)
            workspace.state(index).unlink(missing_ok=True)

    def assemble(self) -> Result:
        """Joins the parts into the output. Returns the result without its images."""
        if len(self.parts) > 1:
            paths = [self.workspace.part(index) for index in range(len(self.parts))]
            whole = None
            for path in paths:
                if (part := finished_as(path, self.workspace.key)) is None:
                    raise InputError(f"{path} is missing or from another run. Run again with --resume.")
                whole = joined([whole, part]) if whole else part
            assert whole is not None
            self._write(whole, (read_result(path).images for path in paths))
        if (result := self.finished()) is None:
            raise InputError(f"{self.workspace.output} was changed by something else. Give each run its own output.")
        return result

    def _write(self, result: Result, parts_images: Iterable[Array] | None) -> None:
        result = with_findings(result, self.scan_findings)
        write_result(
            self.workspace.output,
            result,
            self.job_settings.options["vmis"],
            self.overwrite,
            parts_images=parts_images,
            key=self.workspace.key,
        )
        self.workspace.clear()


def plan(
    scan: PathLike,
    output: PathLike,
    job_settings: JobSettings,
    kept: LastReconstructor,
    *,
    overwrite: bool,
    resume: bool,
    skip: bool,
) -> Job | Result:
    """Makes every check that can be made before solving. With `skip`, returns the result if it is there already."""
    settings, materials = job_settings.settings, job_settings.materials
    with open_scan(scan) as stored:
        output = check_destination(output, overwrite or skip, [*stored.files, *job_settings.files])
        grid, slices = job_settings.plane(stored.beams, stored.slices), stored.slices
        memory_need(stored.beams, grid, len(materials), settings["precision"], settings["projector"])
        sample = job_settings.calibrated(stored.sample())
        size = part_size(kept.of(sample, job_settings, grid))
        model = SpectralModel.of([channel.spectrum for channel in sample.channels], materials)
        model.require_separable()
        scan_findings = tuple(check_scan(sample, model)) if settings["check_data"] else ()
        decisive = (
            job_settings.with_threads(None).settings,
            materials,
            grid,
            job_settings.options["vmis"],
            job_settings.calibration,
            VERSION,
        )
        workspace = Workspace(output, digest(stored.digest(), *decisive), size)
    if skip and (result := finished_as(output, workspace.key)):
        return result

    if earlier := workspace.earlier():
        if earlier.key == workspace.key and (resume or not overwrite):
            log.info("Resuming from %s.", workspace.folder)
            workspace = earlier
        elif overwrite and not resume:
            workspace.clear()
        else:
            raise InputError(
                f"The checkpoint in {workspace.folder} is from other data or settings. Repeat that run's options to "
                "resume it, or start again with --overwrite and without --resume."
            )
    elif resume:
        log.info("There is no checkpoint for %s; starting from the beginning.", output)
    parts = tuple(slice(*part) for part in pieces(0, slices, workspace.part_size)) if slices else (None,)
    images = len(materials) * (1 if len(parts) == 1 else 2) + len(job_settings.options["vmis"])
    check_destination(
        output,
        overwrite,
        size=images * (slices or 1) * math.prod(grid.shape) * np.dtype(settings["precision"]).itemsize,
    )
    report_to(log, scan_findings)
    return Job(as_path(scan), job_settings, grid, workspace, parts, scan_findings, overwrite)


def run_job(
    scan: PathLike, output: PathLike, job_settings: JobSettings, *, overwrite: bool, resume: bool, progress: bool
) -> Result:
    """Returns the result without its images."""
    kept = LastReconstructor()
    job = plan(scan, output, job_settings, kept, overwrite=overwrite, resume=resume, skip=resume)
    if isinstance(job, Result):
        log.info("%s is finished already.", output)
        return job
    for index in range(len(job.parts)):
        if len(job.parts) > 1:
            log.info("Part %d of %d.", index + 1, len(job.parts))
        job.solve(index, kept, progress)
    return job.assemble()


@spelled_out(FileSettings)
def reconstruct_file(
    scan: PathLike,
    output: PathLike,
    materials: Iterable[MaterialLike] = DEFAULT_MATERIALS,
    grid: Grid | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    **options: Unpack[FileSettings],
) -> None:
    """Reconstructs a scan file into a result file, streaming a stack by slices and keeping checkpoints.

    The options are those of `reconstruct` that are not arrays or functions, and: `size` and `pixel_size` in place of
    a grid, `vmis` (energies to store) and `checkpoint_seconds`. With `resume`, an interrupted run goes on to the
    result that it would have had.
    """
    run_job(
        scan, output, JobSettings.of(materials, grid, options), overwrite=overwrite, resume=resume, progress=progress
    )
