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
from nkm_gpu.data.scan_parts import Window, copied, joined_views, scan_windows
from nkm_gpu.data.settings import DEFAULT_MATERIALS
from nkm_gpu.errors import InputError, check_flag
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_rows
from nkm_gpu.inspection.inspect import check_scan
from nkm_gpu.jobs.checkpoint import FileCheckpoint, Workspace
from nkm_gpu.jobs.settings import FileSettings, JobSettings
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.pipeline.devices import one_ahead, staged
from nkm_gpu.pipeline.reconstruct import Reconstructor, plan_file, reconstruct_part
from nkm_gpu.planning.domain import part_windows, slab
from nkm_gpu.planning.memory import memory_need
from nkm_gpu.storage.atomic import PathLike, as_path, check_destination
from nkm_gpu.storage.result_file import finished_as, read_result, write_result
from nkm_gpu.storage.scan_file import StoredScan, open_scan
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
    """A checked run. `parts` are ranges of slices, or one None for all the data."""

    scan: Path
    job_settings: JobSettings
    grid: Grid
    workspace: Workspace
    parts: tuple[slice | None, ...]
    scan_findings: tuple[Finding, ...]
    overwrite: bool
    device: str

    def finished(self) -> Result | None:
        return finished_as(self.workspace.output, self.workspace.key)

    def is_solved(self, index: int) -> bool:
        return bool(finished_as(self.workspace.part(index), self.workspace.key))

    def read(self, index: int) -> tuple[Scan, Grid]:
        rows = self.parts[index]
        with open_scan(self.scan) as stored:
            if rows and not stored.slices:
                grid = slab(self.grid, rows)
                return _read_slab(stored, part_windows(stored.beams, grid), self.job_settings), grid
            return self.job_settings.calibrated(stored.read(rows)), self.grid

    def solve(self, index: int, kept: LastReconstructor) -> None:
        """Solves one part, unless that is done. A job of one part is then complete."""
        if not self.is_solved(index):
            self._solve_read(index, *self.read(index), kept, progress=False)

    def solve_all(self, kept: LastReconstructor, progress: bool) -> None:
        """A GPU gets each part while it solves the one before."""
        overlaps = self.device != "cpu" and len(self.parts) > 1

        def load(index: int) -> tuple[int, Scan, Grid]:
            scan, grid = self.read(index)
            return index, staged(scan, self.device, self.job_settings.settings["precision"]) if overlaps else scan, grid

        unsolved = [index for index in range(len(self.parts)) if not self.is_solved(index)]
        for index, scan, grid in one_ahead(load, unsolved) if overlaps else map(load, unsolved):
            if len(self.parts) > 1:
                log.info("Part %d of %d.", index + 1, len(self.parts))
            self._solve_read(index, scan, grid, kept, progress=progress)
            # Before another part is loaded.
            del scan

    def _solve_read(self, index: int, scan: Scan, grid: Grid, kept: LastReconstructor, *, progress: bool) -> None:
        workspace = self.workspace
        checkpoint = FileCheckpoint(workspace, index, self.job_settings.options["checkpoint_seconds"])
        result = reconstruct_part(kept.of(scan, self.job_settings, grid), scan, checkpoint, progress=progress)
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
            whole = dataclasses.replace(whole, grid=self.grid) if len(self.grid.shape) == 3 else whole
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


def _read_slab(stored: StoredScan, windows: list[Window], job_settings: JobSettings) -> Scan:
    if not job_settings.calibration:
        return stored.read_windows(windows)
    # Scatter spreads over the whole detector, so whole views are corrected before their rows are cut out.
    rows = [Window(slice(None), window.rows) for window in windows]
    blocks = [
        copied(scan_windows(job_settings.calibrated(stored.read_windows(block)), rows))
        for block in stored.view_blocks()
    ]
    beams = [some_rows(beam, window.rows or slice(None)) for beam, window in zip(stored.beams, windows, strict=True)]
    return scan_windows(joined_views(blocks, beams), [Window(window.views) for window in windows])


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
        if settings["projector"] not in ("auto", "footprint") or len(grid.shape) == 2:
            memory_need(stored.beams, grid, len(materials), settings["precision"], settings["projector"])
        sample = job_settings.calibrated(stored.sample())
        most_bytes = 1e9 * (job_settings.options["memory"] or math.inf)
        size, device = plan_file(kept.of(sample, job_settings, grid), stored.beams, slices, most_bytes)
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
    depth = slices or grid.extent[2]
    in_parts = slices or depth > workspace.part_size
    parts = tuple(slice(*part) for part in pieces(0, depth, workspace.part_size)) if in_parts else (None,)
    images = len(materials) * (1 if len(parts) == 1 else 2) + len(job_settings.options["vmis"])
    check_destination(
        output,
        overwrite,
        size=images * (slices or 1) * math.prod(grid.shape) * np.dtype(settings["precision"]).itemsize,
    )
    report_to(log, scan_findings)
    return Job(as_path(scan), job_settings, grid, workspace, parts, scan_findings, overwrite, device)


def run_job(
    scan: PathLike, output: PathLike, job_settings: JobSettings, *, overwrite: bool, resume: bool, progress: bool
) -> Result:
    """Returns the result without its images."""
    overwrite, resume = check_flag("overwrite", overwrite), check_flag("resume", resume)
    progress, kept = check_flag("progress", progress), LastReconstructor()
    job = plan(scan, output, job_settings, kept, overwrite=overwrite, resume=resume, skip=resume)
    if isinstance(job, Result):
        log.info("%s is finished already.", output)
        return job
    job.solve_all(kept, progress)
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
    """Reconstructs a scan file into a result file, in parts that fit in memory, and keeps checkpoints.

    Parameters
    ----------
    scan, output
        The two files' paths.
    materials, grid, progress
        As in `reconstruct`.
    overwrite, resume
        Whether to replace the output, and whether an interrupted run goes on to the result that it would have had.
    {options}

    Examples
    --------
    >>> beam, grid = nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.6), nkm.Grid(32, 0.8)
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(nkm.forbild(32), grid, ["water", "bone"], spectra, beam, photons=1e6)
    >>> scan.save("scan.h5")
    >>> nkm.reconstruct_file("scan.h5", "result.h5", size=32, vmis=[70])
    >>> nkm.Result.load("result.h5").images.shape
    (2, 32, 32)
    """
    run_job(
        scan, output, JobSettings.of(materials, grid, options), overwrite=overwrite, resume=resume, progress=progress
    )
