"""From a scan file to a result file, in parts that can be streamed, resumed or shared among workers."""

from __future__ import annotations

import dataclasses
import logging
import math
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nkm_gpu.backends.protocol import pieces
from nkm_gpu.errors import InputError, number
from nkm_gpu.geometry.beams import Beam, covering_grid
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.io.atomic import PathLike, as_path, check_destination
from nkm_gpu.io.checkpoint import FileCheckpoint, Workspace
from nkm_gpu.io.result_file import check_vmis, finished_as, read_result, write_result
from nkm_gpu.io.scan_file import open_scan
from nkm_gpu.physics.material import Material, MaterialLike, as_materials
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.pipeline.arguments import plane_or_volume
from nkm_gpu.pipeline.memory import footprint
from nkm_gpu.pipeline.reconstruct import DEFAULT_MATERIALS, Reconstructor, reconstruct_part, slab_size
from nkm_gpu.pipeline.result import Result, joined
from nkm_gpu.pipeline.scan import Scan
from nkm_gpu.pipeline.settings import Settings
from nkm_gpu.pipeline.slips import check_scan
from nkm_gpu.values import digest
from nkm_gpu.version import VERSION

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 10.0


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What to make of a scan. Without a `grid`, one covers the field of view with the given `size` or `pixel_size`."""

    materials: tuple[Material, ...]
    grid: Grid | None
    size: int | None
    pixel_size: float | None
    vmis: tuple[float, ...]
    checkpoint_seconds: float
    settings: Settings

    @classmethod
    def of(
        cls,
        materials: Iterable[MaterialLike],
        grid: Grid | None,
        *,
        size: int | None = None,
        pixel_size: float | None = None,
        vmis: Iterable[float] = (),
        checkpoint_seconds: float = CHECKPOINT_SECONDS,
        **options: Any,
    ) -> Recipe:
        if grid is not None and (size is not None or pixel_size is not None):
            raise InputError("Give a grid, or its size and pixel_size, but not both.")
        basis, seconds = as_materials(materials), number("checkpoint_seconds", checkpoint_seconds, least=0)
        return cls(basis, grid, size, pixel_size, check_vmis(vmis, basis), seconds, Settings.of(options))

    def plane(self, beams: Sequence[Beam], slices: int | None) -> Grid:
        return plane_or_volume(self.grid or covering_grid(beams, self.size, self.pixel_size), beams[0], slices)


class LastReconstructor:
    """Keeps the rows of the last geometry for the next scan or part."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[str, Reconstructor] = {}

    def clear(self) -> None:
        self._kept = {}

    def of(self, like: Scan, recipe: Recipe, grid: Grid) -> Reconstructor:
        key = digest([channel.geometry for channel in like.channels], recipe.materials, grid, recipe.settings)
        with self._lock:
            kept = self._kept.get(key) or Reconstructor(
                like, recipe.materials, grid, **dataclasses.asdict(recipe.settings)
            )
            self._kept = {key: kept}
            return kept


@dataclasses.dataclass(frozen=True)
class Job:
    """A checked run. `parts` are ranges of a stack's slices, or one None for all the data."""

    scan: Path
    recipe: Recipe
    grid: Grid
    workspace: Workspace
    parts: tuple[slice | None, ...]
    suspicions: tuple[str, ...]
    overwrite: bool

    def finished(self) -> Result | None:
        return finished_as(self.workspace.output, self.workspace.key)

    def solve(self, index: int, kept: LastReconstructor, progress: bool = False) -> None:
        """Solves one part, unless that is done. A job of one part is then complete."""
        workspace, rows = self.workspace, self.parts[index]
        if finished_as(workspace.part(index), workspace.key):
            return
        with open_scan(self.scan) as stored:
            scan = stored.read(rows)
        checkpoint = FileCheckpoint(workspace, index, self.recipe.checkpoint_seconds)
        result = reconstruct_part(kept.of(scan, self.recipe, self.grid), scan, checkpoint, progress=progress)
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
                whole = joined([whole, part], None) if whole else part
            assert whole is not None
            self._write(whole, (read_result(path).images for path in paths))
        if (result := self.finished()) is None:
            raise InputError(f"{self.workspace.output} was changed by something else. Give each run its own output.")
        return result

    def _write(self, result: Result, slabs: Iterable[Any] | None) -> None:
        result = dataclasses.replace(result, warnings=(*self.suspicions, *result.warnings))
        write_result(
            self.workspace.output, result, self.recipe.vmis, self.overwrite, slabs=slabs, key=self.workspace.key
        )
        self.workspace.clear()


def plan(
    scan: PathLike,
    output: PathLike,
    recipe: Recipe,
    kept: LastReconstructor,
    *,
    overwrite: bool,
    resume: bool,
    skip: bool,
) -> Job | Result:
    """Makes every check that can be made before solving. With `skip`, returns the result if it is there already."""
    settings, materials = recipe.settings, recipe.materials
    with open_scan(scan) as stored:
        output = check_destination(output, overwrite or skip, stored.files)
        grid, slices = recipe.plane(stored.beams, stored.slices), stored.slices
        footprint(stored.beams, grid, len(materials), settings.precision, settings.projector)
        sample = stored.sample()
        slab = slab_size(kept.of(sample, recipe, grid))
        model = SpectralModel.of([channel.spectrum for channel in sample.channels], materials)
        model.require_separable()
        suspicions = tuple(check_scan(sample, model)) if settings.check_data else ()
        decisive = dataclasses.replace(settings, threads=None), materials, grid, recipe.vmis, VERSION
        workspace = Workspace(output, digest(stored.digest(), *decisive), slab)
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
    parts = tuple(slice(*part) for part in pieces(0, slices, workspace.slab)) if slices else (None,)
    images = len(materials) * (1 if len(parts) == 1 else 2) + len(recipe.vmis)
    check_destination(
        output, overwrite, size=images * (slices or 1) * math.prod(grid.shape) * np.dtype(settings.precision).itemsize
    )
    for warning in suspicions:
        log.warning("%s", warning)
    return Job(as_path(scan), recipe, grid, workspace, parts, suspicions, overwrite)


def run(scan: PathLike, output: PathLike, recipe: Recipe, *, overwrite: bool, resume: bool, progress: bool) -> Result:
    """Returns the result without its images."""
    kept = LastReconstructor()
    job = plan(scan, output, recipe, kept, overwrite=overwrite, resume=resume, skip=resume)
    if isinstance(job, Result):
        log.info("%s is finished already.", output)
        return job
    for index in range(len(job.parts)):
        if len(job.parts) > 1:
            log.info("Part %d of %d.", index + 1, len(job.parts))
        job.solve(index, kept, progress)
    return job.assemble()


def reconstruct_file(
    scan: PathLike,
    output: PathLike,
    materials: Iterable[MaterialLike] = DEFAULT_MATERIALS,
    grid: Grid | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    **options: Any,
) -> None:
    """Reconstructs a scan file into a result file, streaming a stack by slices and keeping checkpoints.

    The options are those of `reconstruct` that are not arrays or functions, and: `size` and `pixel_size` in place of
    a grid, `vmis` (energies to store) and `checkpoint_seconds`. With `resume`, an interrupted run goes on to the
    result that it would have had.
    """
    run(scan, output, Recipe.of(materials, grid, **options), overwrite=overwrite, resume=resume, progress=progress)
