"""Reconstructs many scan files. A scan that fails does so alone."""

from __future__ import annotations

import collections
import dataclasses
import json
import logging
import os
import time
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import Any, Unpack

from nkm_gpu.backends.cpu import usable_cores
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.options import spelled_out
from nkm_gpu.data.result import Result, failure_of
from nkm_gpu.data.scan import PART_SLICES
from nkm_gpu.data.settings import DEFAULT_MATERIALS
from nkm_gpu.errors import InputError, check_flag, whole
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.jobs import cluster
from nkm_gpu.jobs.file_job import Job, plan
from nkm_gpu.jobs.settings import FileSettings, JobSettings
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.reconstruction.by_rays import KeptRows
from nkm_gpu.storage.atomic import PathLike, as_path, check_destination, replacing
from nkm_gpu.storage.links import linked_files
from nkm_gpu.storage.scan_file import open_scan
from nkm_gpu.values import digest

log = logging.getLogger(__name__)

SUMMARY = "summary.json"
# Each worker process keeps the rows of its last geometry here.
_KEPT = KeptRows()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome:
    """What became of one scan: `status` is "done", "skipped" or "failed". `seconds` adds up all workers' time.

    Examples
    --------
    >>> (outcome,) = nkm.reconstruct_batch(["missing.h5"], "results", workers=1)
    >>> outcome.status, "missing.h5" in outcome.error
    ('failed', True)
    """

    scan: str
    output: str
    status: str
    seconds: float
    residual: float | None = None
    stop_reason: str | None = None
    warnings: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    error: str | None = None


@dataclasses.dataclass(frozen=True)
class _Failure:
    message: str


Task = tuple[Any, ...]
# Yields lists of tasks that may run side by side, and is sent their results.
Steps = Generator[list[Task], list[tuple[Any, float]], Outcome]


def _attempt(
    sharing: int, function: Callable[..., Any], subject: JobSettings | Job, *arguments: Any
) -> tuple[Any, float]:
    """Runs on a worker, with its share of the cores. Failures come back as values, with the time taken."""
    started, job_settings = time.perf_counter(), subject if isinstance(subject, JobSettings) else subject.job_settings
    job_settings = job_settings.with_threads(job_settings.settings["threads"] or max(1, usable_cores() // sharing))
    try:
        value = function(
            job_settings
            if isinstance(subject, JobSettings)
            else dataclasses.replace(subject, job_settings=job_settings),
            *arguments,
        )
    except Exception as error:
        value = _Failure(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")
    return value, time.perf_counter() - started


def _plan(job_settings: JobSettings, scan: Path, output: Path, overwrite: bool, resume: bool) -> Job | Result:
    return plan(scan, output, job_settings, overwrite=overwrite, resume=resume, skip=True)


# A task may run twice, if its worker dies before reporting; the second time must find the work done.
def _solve(job: Job, index: int) -> None:
    if not job.finished():
        job.solve(index, _KEPT)


def _assemble(job: Job) -> Result:
    return job.finished() or job.assemble()


def _steps(scan: Path, output: Path, job_settings: JobSettings, overwrite: bool, resume: bool) -> Steps:
    results = yield [(_plan, job_settings, scan, output, overwrite, resume)]
    job = results[0][0]
    if isinstance(job, Job):
        results += yield [(_solve, job, index) for index in job.parts]
        if not any(isinstance(value, _Failure) for value, _ in results):
            results += yield [(_assemble, job)]
    common: dict[str, Any] = {
        "scan": str(scan),
        "output": str(output),
        "seconds": sum(seconds for _, seconds in results),
    }
    for value, _ in results:
        if isinstance(value, _Failure):
            return Outcome(status="failed", error=value.message, **common)
    result, status = results[-1][0], "done" if isinstance(job, Job) else "skipped"
    failure = failure_of(result)
    return Outcome(
        status="failed" if failure else status,
        error=str(failure) if failure else None,
        findings=result.findings,
        residual=result.residual,
        stop_reason=result.stop_reason,
        warnings=result.warnings,
        **common,
    )


def _in_process(runs: list[Steps], report: Callable[[int, Outcome], None]) -> None:
    for index, steps in enumerate(runs):
        try:
            tasks = next(steps)
            while True:
                tasks = steps.send([_attempt(1, *task) for task in tasks])
        except StopIteration as end:
            report(index, end.value)


def _on_cluster(client: Any, runs: list[Steps], report: Callable[[int, Outcome], None]) -> None:
    import distributed

    sharing, waiting = cluster.tasks_per_host(client), distributed.as_completed(loop=client.loop)
    owners: dict[Any, int] = {}
    results: dict[int, list[Any]] = {}
    left: dict[int, int] = {}

    def submit(index: int, tasks: list[Task]) -> None:
        results[index], left[index] = [], len(tasks)
        for task in tasks:
            future = client.submit(_attempt, sharing, *task, pure=False, priority=-index)
            owners[future.key] = index
            waiting.add(future)

    for index, steps in enumerate(runs):
        submit(index, next(steps))
    for future in waiting:
        index = owners.pop(future.key)
        try:
            results[index].append(future.result())
        # Dask gives up on a task that has killed several workers.
        except Exception as error:
            results[index].append((_Failure(f"Its worker was lost ({type(error).__name__}: {error})"), 0.0))
        left[index] -= 1
        if not left[index]:
            try:
                submit(index, runs[index].send(results[index]))
            except StopIteration as end:
                report(index, end.value)


def output_paths(scans: list[Path], folder: Path) -> list[Path]:
    """Named after the scans. Names that would collide, even by case, get a digest of the scan's path."""
    counts = collections.Counter(scan.stem.casefold() for scan in scans)
    tags = ["" if counts[scan.stem.casefold()] == 1 else f"-{digest(str(scan))[:8]}" for scan in scans]
    return [folder / f"{scan.stem}{tag}.h5" for scan, tag in zip(scans, tags, strict=True)]


def _is_our_summary(path: Path) -> bool:
    """An earlier run's summary is replaced without asking, and anyone else's is not."""
    try:
        entries = json.loads(path.read_text(encoding="utf-8"))
        return (
            isinstance(entries, list)
            and bool(entries)
            and all({"scan", "output", "status", "seconds"} <= entry.keys() for entry in entries)
        )
    except (OSError, ValueError, AttributeError, RecursionError):
        return False


def _parts(scan: Path) -> int:
    try:
        with open_scan(scan) as stored:
            return -(-(stored.slices or 1) // PART_SLICES)
    except InputError:
        return 0


@spelled_out(FileSettings)
def reconstruct_batch(
    scans: Iterable[PathLike],
    folder: PathLike,
    materials: Iterable[MaterialLike] = DEFAULT_MATERIALS,
    grid: Grid | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    **options: Unpack[FileSettings],
) -> list[Outcome]:
    """Reconstructs scan files into `folder`, with the options of `reconstruct_file`, and writes summary.json there.

    By default there is a worker for each GPU, or for each core. `scheduler` joins a Dask cluster instead, whose workers
    must see the same files. Finished scans are skipped and interrupted ones go on. A script that starts workers needs
    the `if __name__ == "__main__":` guard.

    Examples
    --------
    >>> beam, grid = nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.6), nkm.Grid(32, 0.8)
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(nkm.forbild(32), grid, ["water", "bone"], spectra, beam, photons=1e6)
    >>> scan.save("scan.h5")
    >>> [outcome.status for outcome in nkm.reconstruct_batch(["scan.h5"], "results", workers=1)]
    ['done']
    """
    listed = [scans] if isinstance(scans, str | os.PathLike) or not isinstance(scans, Iterable) else scans
    inputs = list(dict.fromkeys(Path(os.path.abspath(as_path(scan))) for scan in listed))
    job_settings, folder = JobSettings.of(materials, grid, options), as_path(folder).absolute()
    if not inputs:
        raise InputError("Give at least one scan.")
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster brings its own workers.")
    outputs = output_paths(inputs, folder)
    sources = {file for path in [*inputs, *job_settings.files] for file in linked_files(path)}
    for clash in sources & {path.resolve() for path in outputs}:
        raise InputError(f"{clash} is an input, and inputs are never overwritten. Choose another folder.")
    overwrite, resume = check_flag("overwrite", overwrite), check_flag("resume", resume)
    check_destination(folder / SUMMARY, overwrite or _is_our_summary(folder / SUMMARY), sources)
    outcomes: dict[int, Outcome] = {}

    def report(index: int, outcome: Outcome) -> None:
        outcomes[index] = outcome
        log.info("[%d/%d] %s: %s", len(outcomes), len(inputs), outcome.scan, outcome.status)

    runs = [
        _steps(scan, output, job_settings, overwrite, resume or not overwrite)
        for scan, output in zip(inputs, outputs, strict=True)
    ]
    gpus = [] if scheduler else cluster.usable_gpus(job_settings.settings["device"])
    if workers is None and scheduler is None:
        parts = sum(map(_parts, inputs[: usable_cores() + len(gpus)]))
        workers = cluster.default_workers(
            job_settings.settings["device"], len(gpus), parts, job_settings.settings["threads"]
        )
    count = 0 if scheduler else whole("workers", workers, most=1024)
    try:
        if count == 1:
            _in_process(runs, report)
        else:
            with cluster.remote_client(scheduler) if scheduler else cluster.local_client(count, gpus) as client:
                _on_cluster(client, runs, report)
    finally:
        _KEPT.clear()
        finished = [outcomes[index] for index in sorted(outcomes)]
        if finished:
            with replacing(folder / SUMMARY) as temporary:
                temporary.write_text(
                    json.dumps([dataclasses.asdict(outcome) for outcome in finished], indent=1), encoding="utf-8"
                )
    return finished
