"""From a scan file to a result file, in parts that can be streamed, resumed or shared among workers."""

from __future__ import annotations

import dataclasses
import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Unpack

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.finding import report_to
from nkm_gpu.data.options import spelled_out
from nkm_gpu.data.result import NO_IMAGES, Result
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_source import InMemory, ScanSource, ray_count
from nkm_gpu.data.settings import DEFAULT_MATERIALS, Settings
from nkm_gpu.errors import InputError, check_flag
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.jobs.checkpoint import FileCheckpoint, Workspace
from nkm_gpu.jobs.settings import FileSettings, JobSettings
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.pipeline.devices import loaded_in_turn, on_a_device
from nkm_gpu.pipeline.reconstruct import Decisions, conclude, decide, load_part, solve_part
from nkm_gpu.reconstruction.by_rays import KeptRows
from nkm_gpu.reconstruction.epochs import Run
from nkm_gpu.reconstruction.memory import Room, require_indexable
from nkm_gpu.reconstruction.method import checked_settings
from nkm_gpu.reconstruction.solve import PartSolution
from nkm_gpu.storage.atomic import PathLike, as_path, check_destination
from nkm_gpu.storage.result_file import finished_as, write_result
from nkm_gpu.storage.scan_file import StoredScan, open_scan
from nkm_gpu.values import digest
from nkm_gpu.version import VERSION

log = logging.getLogger(__name__)

# A scan is read once for all decisions if each of its rays has this many bytes of room, for it and its temporaries.
BYTES_TO_LOAD = 40


@dataclasses.dataclass(frozen=True)
class Job:
    """A checked and planned run."""

    scan: Path
    job_settings: JobSettings
    decided: Decisions
    workspace: Workspace
    overwrite: bool

    @property
    def parts(self) -> range:
        return range(len(self.decided.plan.parts))

    @property
    def _settings(self) -> Settings:
        """A worker has its own share of the cores, and perhaps another GPU. A plan for the CPU stays there."""
        settings = self.decided.plan.settings | Settings(threads=self.job_settings.settings["threads"])
        return settings | Settings(device="cpu") if self.decided.plan.device == "cpu" else settings

    def finished(self) -> Result | None:
        return finished_as(self.workspace.output, self.workspace.key)

    def _read(self, backend: Backend, index: int) -> tuple[int, Scan]:
        with open_scan(self.scan) as stored:
            return index, load_part(backend, self.decided, stored, self.decided.plan.parts[index])

    def solve(self, index: int, kept: KeptRows) -> None:
        """Solves one part, unless that is done. A job of one part is then complete."""
        if not self.workspace.holds_part(index):
            self._solve_read(
                *on_a_device(self._settings, lambda backend: self._read(backend, index)), kept, progress=False
            )

    def solve_all(self, kept: KeptRows, progress: bool) -> None:
        """A GPU gets each part while it solves the one before."""
        unsolved = [index for index in self.parts if not self.workspace.holds_part(index)]
        for index, scan in loaded_in_turn(self.decided.plan.device, self._settings["threads"], self._read, unsolved):
            if len(self.parts) > 1:
                log.info("Part %d of %d.", index + 1, len(self.parts))
            self._solve_read(index, scan, kept, progress=progress)
            # Before another part is loaded.
            del scan

    def _solve_read(self, index: int, scan: Scan, kept: KeptRows, *, progress: bool) -> None:
        checkpoint = FileCheckpoint(self.workspace, index, self.job_settings.options["checkpoint_seconds"])
        part, run = self.decided.plan.parts[index], Run(progress=progress, checkpoint=checkpoint)
        # Other workers may have taken the room since the plan was made.
        loaded = sum(channel.sinogram.nbytes for channel in scan.channels)
        require_memory("This part", part.peak.host - loaded, "Use fewer workers, or a smaller `memory`.")
        solution = on_a_device(self._settings, lambda backend: solve_part(backend, self.decided, part, scan, run, kept))
        if len(self.parts) == 1:
            self._write([solution], [solution.images])
        else:
            self.workspace.save_part(index, solution)

    def assemble(self) -> Result:
        """Joins the parts into the output. Returns the result without its images."""
        if len(self.parts) > 1:
            solutions = [self.workspace.load_part(index, images=False) for index in self.parts]
            self._write(solutions, (self.workspace.load_part(index, images=True).images for index in self.parts))
        if (result := self.finished()) is None:
            raise InputError(f"{self.workspace.output} was changed by something else. Give each run its own output.")
        return result

    def _unmeasured(self, count: int) -> Iterator[Array]:
        plan = self.decided.plan
        for _ in range(count):
            yield np.zeros((plan.materials, 1, *plan.grid.shape[-2:]), plan.settings["precision"])

    def _write(self, solutions: list[PartSolution], images: Iterable[Array]) -> None:
        decided, slices = self.decided, self.decided.plan.whole.slices
        with open_scan(self.scan) as stored:
            result = on_a_device(
                self._settings, lambda backend: conclude(backend, decided, stored, solutions, NO_IMAGES)
            )
        report_to(log, [finding for finding in result.findings if finding not in decided.findings])
        images = itertools.chain(
            self._unmeasured(slices.start), images, self._unmeasured(decided.plan.depth - slices.stop)
        )
        vmis = self.job_settings.options["vmis"]
        write_result(self.workspace.output, result, vmis, self.overwrite, parts_images=images, key=self.workspace.key)
        self.workspace.clear()


def _checked(stored: StoredScan, job_settings: JobSettings) -> tuple[Grid, Settings]:
    grid, materials = job_settings.plane(stored.beams, stored.slices), len(job_settings.materials)
    settings = checked_settings(job_settings.settings, stored.beams, grid, materials)
    require_indexable(stored.beams, grid, materials, settings)
    return grid, settings


def _decided(
    stored: StoredScan, job_settings: JobSettings, grid: Grid, settings: Settings, part_size: int | None
) -> Decisions:
    def on_device(backend: Backend) -> Decisions:
        most_bytes = 1e9 * (job_settings.options["memory"] or math.inf)
        room = Room.of(backend, most_bytes, result_on="disk")._replace(copies_data=True)
        source: ScanSource = InMemory(stored.read()) if BYTES_TO_LOAD * ray_count(stored) < room.host else stored
        return decide(
            backend, source, job_settings.materials, grid, job_settings.calibration, settings, room, part_size
        )

    return on_a_device(settings, on_device)


def decisions(scan: PathLike, job_settings: JobSettings) -> Decisions:
    with open_scan(scan) as stored:
        return _decided(stored, job_settings, *_checked(stored, job_settings), None)


def plan(
    scan: PathLike, output: PathLike, job_settings: JobSettings, *, overwrite: bool, resume: bool, skip: bool
) -> Job | Result:
    """Makes every check that can be made before solving. With `skip`, returns the result if it is there already."""
    materials, vmis = job_settings.materials, job_settings.options["vmis"]
    with open_scan(scan) as stored:
        output = check_destination(output, overwrite or skip, [*stored.files, *job_settings.files])
        grid, settings = _checked(stored, job_settings)
        decisive = job_settings.with_threads(None).settings, materials, grid, vmis, job_settings.calibration, VERSION
        key = digest(stored.digest(), *decisive)
        if skip and (result := finished_as(output, key)):
            return result
        earlier = Workspace(output, key, 1).earlier()
        resumed = earlier if earlier and earlier.key == key and (resume or not overwrite) else None
        decided = _decided(stored, job_settings, grid, settings, resumed.part_size if resumed else None)
    workspace = Workspace(output, key, len(decided.plan.parts[0].slices))
    if resumed:
        log.info("Resuming from %s.", workspace.folder)
    elif earlier and overwrite and not resume:
        workspace.clear()
    elif earlier:
        raise InputError(
            f"The checkpoint in {workspace.folder} is from other data or settings. Repeat that run's options to "
            "resume it, or start again with --overwrite and without --resume."
        )
    elif resume and not skip:
        log.info("There is no checkpoint for %s; starting from the beginning.", output)
    images = len(materials) * (1 if len(decided.plan.parts) == 1 else 2) + len(vmis)
    size = images * math.prod(decided.result_grid.shape) * np.dtype(settings["precision"]).itemsize
    check_destination(output, overwrite, size=size)
    report_to(log, decided.findings)
    log.info("Using the %s method on %s.", settings["method"], decided.plan.device)
    return Job(as_path(scan), job_settings, decided, workspace, overwrite)


def run_job(
    scan: PathLike, output: PathLike, job_settings: JobSettings, *, overwrite: bool, resume: bool, progress: bool
) -> Result:
    """Returns the result without its images."""
    overwrite, resume = check_flag("overwrite", overwrite), check_flag("resume", resume)
    progress, kept = check_flag("progress", progress), KeptRows()
    job = plan(scan, output, job_settings, overwrite=overwrite, resume=resume, skip=resume)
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
