"""From a scan to basis images."""

from __future__ import annotations

import dataclasses
import logging
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol, Unpack

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.backends.arrays import Array, accept, cuda_index
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.arguments import plane_or_volume, require_few_materials, require_finite, stack_grid
from nkm_gpu.data.calibration import Calibration, as_calibration, calibrated_scan
from nkm_gpu.data.finding import Finding, report_to, warnings_of
from nkm_gpu.data.options import spelled_out, with_defaults
from nkm_gpu.data.result import Result, joined, with_findings, without_images
from nkm_gpu.data.scan import PART_SLICES, Scan, as_scan, stack_part
from nkm_gpu.data.settings import DEFAULT_MATERIALS, Settings, idle_options, resolved
from nkm_gpu.errors import InputError, warn_idle
from nkm_gpu.geometry.field_of_view import covering_grid
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.memory import memory_need
from nkm_gpu.inspection.table import check_scan
from nkm_gpu.physics.material import MaterialLike, as_materials
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.pipeline.problem import Problem
from nkm_gpu.projection.astra_rows import require_astra_rows
from nkm_gpu.projection.fbp import view_weights
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.solvers.iteration import REASONS, Epoch, Iteration
from nkm_gpu.solvers.row_action.strategies import BLIND, EXACT_RULES
from nkm_gpu.solvers.selection import check_theta

log = logging.getLogger(__name__)

SMALLER = "Use a coarser grid, binned data, float32 or projector='exact'."


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a callback sees after each epoch. It is valid only during the call."""

    epoch: int
    residual: float
    slices: range | None
    """The part of a stack that is being solved."""
    _images: Callable[[], Array] = dataclasses.field(repr=False)

    @property
    def images(self) -> Array:
        return self._images()


Callback = Callable[[Progress], object]


class Checkpoint(Protocol):
    def load(self) -> Mapping[str, Any] | None: ...

    def offer(self, state: Callable[[], Mapping[str, Any]]) -> None:
        """Called after each epoch; saves the state when it is time to."""


@dataclasses.dataclass(frozen=True)
class _Run:
    initial: Any = None
    support: Any = None
    progress: bool = False
    callback: Callback | None = None
    checkpoint: Checkpoint | None = None
    check: bool = True


class Reconstructor:
    """Reconstructs many scans with the geometry of `like`, paying for the rows and their waves once.

    The options are those of `reconstruct`. It may be called from several threads at once, and pickled.
    """

    @spelled_out(Settings)
    def __init__(
        self,
        like: Scan,
        materials: Iterable[MaterialLike] = DEFAULT_MATERIALS,
        grid: Grid | None = None,
        *,
        calibration: Calibration | None = None,
        **options: Unpack[Settings],
    ) -> None:
        like = as_scan(like)
        self._calibration = None if calibration is None else as_calibration(calibration)
        self._beams = tuple(channel.geometry for channel in like.channels)
        self._materials = as_materials(materials)
        require_few_materials(len(self._materials))
        settings = self._settings = resolved(with_defaults(Settings, options), like.matched, len(self._materials))
        self._grid = plane_or_volume(covering_grid(self._beams) if grid is None else grid, self._beams[0], like.slices)
        for name, reason in idle_options(settings):
            warn_idle(name, reason)
        one_step = settings["method"] == "one-step"
        check_theta(
            settings["theta"], sum(math.prod(beam.shape) for beam in self._beams) if one_step else len(self._beams)
        )
        if settings["projector"] != "exact":
            for beam in self._beams:
                require_astra_rows(beam, self._grid, settings["projector"].removeprefix("astra-"))
        transposed = one_step and settings["strategy"] in EXACT_RULES
        sizes = len(self._materials), settings["precision"], settings["projector"], transposed
        self._memory_need = memory_need(self._beams, self._grid, *sizes)
        if settings["inversion"] == "fbp":
            view_weights(self._beams[0])
        self._rows: RowSet | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rows": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def __call__(
        self,
        scan: Scan,
        *,
        initial: ArrayLike | Result | None = None,
        support: ArrayLike | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        if callback is not None and self._settings["inversion"] == "fbp":
            warn_idle("callback", "FBP has no epochs")
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function that takes a Progress, not {callback!r}.")
        scan = calibrated_scan(self._calibration, scan) if self._calibration else as_scan(scan)
        return self._reconstruct(scan, _Run(initial, support, progress, callback))

    def _planned(self) -> RowSet:
        settings = self._settings
        with self._lock:
            if self._rows is None:
                require_memory("Planning this reconstruction", self._memory_need.shared, SMALLER)
                beams = self._beams[:1] if settings["method"] == "two-step" else self._beams
                self._rows = RowSet(
                    beams, self._grid, settings["projector"], settings["precision"], settings["threads"]
                )
            return self._rows

    def _part_size(self, backend: Backend) -> int:
        free = backend.free_bytes() - (self._memory_need.shared if self._rows is None else 0)
        needed = sum(self._memory_need) if self._rows is None else self._memory_need.per_slice
        require_memory(f"This reconstruction on {backend.name}", needed, SMALLER, backend.free_bytes())
        if self._settings["method"] == "one-step" and self._settings["strategy"] not in BLIND:
            return 1
        fitting = int(free / self._memory_need.per_slice)
        # Short parts are padded to whole vectors, so when a full one does not fit, slices go one at a time.
        return PART_SLICES if fitting >= PART_SLICES else max(1, fitting) if backend.name != "cpu" else 1

    def _stacked(self, name: str, given: object, leading: tuple[int, ...], slices: int | None) -> Array | None:
        """An image argument as (materials or 1, slices, *grid.shape)."""
        if given is None:
            return None
        if self._settings["inversion"] == "fbp":
            raise InputError(f"FBP takes no {name}. Use inversion='kaczmarz'.")
        array, plane = accept(name, given.images if isinstance(given, Result) else given), self._grid.shape
        if array.shape not in ((*leading, *plane), wanted := (*leading, *([slices] if slices else []), *plane)):
            raise InputError(f"{name} has shape {array.shape}, but this reconstruction needs {wanted}.")
        require_finite(name, array)
        array = array.reshape(math.prod(leading), -1, *plane)
        array = array if leading else array != 0
        return array.repeat(slices, axis=1) if slices and array.shape[1] < slices else array

    def _reconstruct(self, scan: Scan, run: _Run) -> Result:
        settings, slices = self._settings, scan.slices
        beams = [channel.geometry for channel in scan.channels]
        if len(beams) != len(self._beams) or not all(map(lambda a, b: a is b or a.same_rays(b), beams, self._beams)):
            raise InputError(
                "This scan's geometry is not the one that the Reconstructor was made for. Make another for it."
            )
        model = SpectralModel.of([channel.spectrum for channel in scan.channels], self._materials)
        model.require_separable()
        initial = self._stacked("initial", run.initial, (len(self._materials),), slices)
        run = dataclasses.replace(run, initial=initial, support=self._stacked("support", run.support, (), slices))
        scan_findings = check_scan(scan, model) if settings["check_data"] and run.check else []
        report_to(log, scan_findings)
        on_gpu = cuda_index(scan.channels[0].sinogram) is not None

        with open_backend(settings["device"], settings["threads"], near=scan.channels[0].sinogram) as backend:
            log.info("Using the %s method on %s.", settings["method"], backend.name)
            size, keep = self._part_size(backend), on_gpu and backend.name != "cpu"
            if slices is None:
                result = self._solve(backend, scan, model, run, None, keep)
            else:
                shape = (len(self._materials), slices, *self._grid.shape)
                needed = math.prod(shape) * np.dtype(settings["precision"]).itemsize
                require_memory("The result", needed, "Use reconstruct_file, which streams a stack by slices.")
                run = run if slices <= size else dataclasses.replace(run, checkpoint=None)
                images, parts = (backend.zeros if keep else np.empty)(shape, settings["precision"]), []
                for first, end in pieces(0, slices, size):
                    part = self._solve(
                        backend, stack_part(scan, slice(first, end)), model, run, range(first, end), keep
                    )
                    images[:, first:end] = part.images
                    parts.append(without_images(part))
                result = joined(parts, images)
        report_to(log, result.findings)
        return with_findings(result, scan_findings)

    def _solve(
        self, backend: Backend, scan: Scan, model: SpectralModel, run: _Run, slices: range | None, keep: bool
    ) -> Result:
        settings, problem = self._settings, Problem(backend, scan, model, self._planned(), self._settings)

        def shaped(images: Array) -> Array:
            images = images if slices else images[:, 0]
            return images if keep else backend.download(images)

        history: list[Epoch] = []
        if settings["inversion"] == "fbp":
            images, reason = problem.filtered_backprojection(), "direct"
        else:
            part = slice(slices.start, slices.stop) if slices else slice(None)
            solver = problem.solver(
                *(None if given is None else given[:, part] for given in (run.initial, run.support))
            )
            history = _iterate(solver, settings["max_epochs"], run, slices, lambda: shaped(solver.images()))
            images, reason = solver.images(), REASONS[solver.reasons.max()]
        if reason == "divergence":
            problem.findings.append(
                Finding(
                    code="divergence",
                    cause="The iteration diverged; these are its last sound images.",
                    size=len(history),
                    unit="epochs",
                    remedy="Lower the relaxation.",
                    severity="failure",
                )
            )
        residual = problem.residual(images)
        if not (math.isfinite(residual) and bool((abs(images) < 1e30).all())):
            raise InputError(
                "The data lie so far outside the model's range that the images overflow. They must be -ln(I/I0)."
            )
        return Result(
            images=shaped(images),
            materials=self._materials,
            grid=stack_grid(self._grid, len(slices), scan.slice_spacing) if slices else self._grid,
            stop_reason=reason,
            residual=residual,
            history=tuple(history),
            settings={**settings, "device": backend.name},
            warnings=warnings_of(problem.findings),
            findings=tuple(problem.findings),
            calibration=scan.calibration,
        )


def _iterate(
    solver: Iteration, max_epochs: int, run: _Run, slices: range | None, images: Callable[[], Array]
) -> list[Epoch]:
    from tqdm import tqdm

    history: list[Epoch] = []
    if run.checkpoint and (state := run.checkpoint.load()):
        solver.restore(state)
        history = [Epoch(int(line[0]), *line[1:]) for line in state["history"].tolist()]
    label = f"slices {slices.start}-{slices.stop - 1}" if slices else "reconstruct"
    with tqdm(
        total=max_epochs, initial=len(history), desc=label, unit="epoch", disable=None if run.progress else True
    ) as bar:
        while solver.running.any():
            started = time.perf_counter()
            residual, change = solver.step()
            history.append(Epoch(solver.epoch, residual, change, time.perf_counter() - started))
            bar.set_postfix(residual=f"{residual:.2e}", refresh=False)
            bar.update()
            if run.callback:
                answer = run.callback(Progress(solver.epoch, residual, slices, images))
                solver.finish("callback", isinstance(answer, bool | np.bool_) and bool(answer))
            solver.finish("epoch limit", solver.epoch >= max_epochs)
            if run.checkpoint and solver.running.any():
                run.checkpoint.offer(lambda: solver.state() | {"history": np.array(history)})
        bar.total = len(history)
    return history


def part_size(reconstructor: Reconstructor) -> int:
    """How many slices of a stack go together. Refuses a job that cannot fit."""
    with open_backend(reconstructor._settings["device"], reconstructor._settings["threads"]) as backend:
        return reconstructor._part_size(backend)


def reconstruct_part(reconstructor: Reconstructor, scan: Scan, checkpoint: Checkpoint, **run: Any) -> Result:
    """A part of a file, whose data were checked as a whole."""
    return reconstructor._reconstruct(scan, _Run(checkpoint=checkpoint, check=False, **run))


@spelled_out(Settings)
def reconstruct(
    scan: Scan,
    materials: Iterable[MaterialLike] = DEFAULT_MATERIALS,
    grid: Grid | None = None,
    *,
    calibration: Calibration | None = None,
    initial: ArrayLike | Result | None = None,
    support: ArrayLike | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    **options: Unpack[Settings],
) -> Result:
    """Reconstructs basis images from a scan."""
    reconstructor = Reconstructor(scan, materials, grid, calibration=calibration, **options)
    return reconstructor(scan, initial=initial, support=support, progress=progress, callback=callback)
