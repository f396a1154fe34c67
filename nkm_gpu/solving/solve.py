"""The reconstruction of one slice, or of as much of a stack or a volume as goes together."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from nkm_gpu.backends.arrays import Array, all_finite, to_host
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.corrections.correct import mended
from nkm_gpu.corrections.roll import upright_scan
from nkm_gpu.data.arguments import stack_grid
from nkm_gpu.data.finding import Finding, warnings_of
from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Scan, sampled_rows
from nkm_gpu.data.scan_parts import scan_windows
from nkm_gpu.data.settings import Settings
from nkm_gpu.errors import InputError
from nkm_gpu.evidence.outline import Outline
from nkm_gpu.evidence.scan_evidence import ResultEvidence, ScanEvidence
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.inspect import check_result
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.planning.domain import Domain, part_windows
from nkm_gpu.planning.plan import need_of
from nkm_gpu.projection.line_integrals import footprint_obstacles
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.upright import is_rolled
from nkm_gpu.solvers.iteration import REASONS, Epoch, Iteration
from nkm_gpu.solving.by_rays import ray_solver, traced_residuals
from nkm_gpu.solving.by_views import sampled_residuals, view_solver
from nkm_gpu.solving.epochs import Run, iterate
from nkm_gpu.solving.problem import Problem

PlanRows = Callable[[Sequence[Beam], Grid], RowSet]


class Part:
    """`plan_rows` gives the tracer's rows, which may have been kept."""

    def __init__(
        self, backend: Backend, evidence: ScanEvidence, grid: Grid, settings: Settings, plan_rows: PlanRows
    ) -> None:
        self._backend, self._settings, self._plan_rows, self._grid = backend, settings, plan_rows, grid
        self._by_fbp, wants_footprints = settings["inversion"] == "fbp", settings["projector"] == "footprint"
        # Other projectors, and no prior, solve the equations as they stand.
        self._adapts = wants_footprints and bool(self._by_fbp or settings["regularization"])
        self._evidence, self._findings = evidence, list[Finding]()
        self._unmeasured, self._doubts = 0, [0.0] * len(evidence.beams)
        if self._adapts and len(grid.shape) == 3:
            self._take(scan_windows(self._scan, part_windows(evidence.beams, grid)))
        if settings["check_data"]:
            scan, self._findings, self._doubts = mended(backend, self._evidence, apply=self._adapts)
            self._take(scan)

        beams = self._evidence.beams
        whole = Domain.around(grid, self._outline) if self._adapts else Domain.only(grid)
        self._holds_object = whole.widest.shape == grid.shape and not whole.surroundings
        self._domain = Domain.only(grid) if self._by_fbp else whole.within_reach_of(beams)
        obstacle = footprint_obstacles(beams, self._domain.widest) if wants_footprints else None
        if obstacle and not self._by_fbp:
            self._domain = self._domain.for_traced_lines()
            cause = (
                f"Footprints cannot take this geometry, since {obstacle}. Single lines were traced, which is slower."
            )
            self._findings.append(Finding(code="traced", cause=cause, size=1, unit="geometry"))
        if self._domain.widest.shape != grid.shape:
            need = need_of(beams, self._domain.widest, len(self._model.materials), settings)
            remedy = "Use larger pixels or binned data, or reconstruct_file with a smaller `memory`, for thinner slabs."
            require_memory(
                "The grid that holds the whole object", need.of(self._scan.slices or 1), remedy, backend.free_bytes()
            )
        self._by_views = wants_footprints and not obstacle
        if self._by_views and any(map(is_rolled, beams)):
            scan, self._unmeasured = upright_scan(self._scan, masked=not self._by_fbp)
            self._take(scan)

    def _take(self, scan: Scan) -> None:
        if scan is not self._scan:
            spectra = [channel.spectrum for channel in scan.channels]
            self._evidence = ScanEvidence(scan, SpectralModel.of(spectra, self._model.materials))

    @property
    def _scan(self) -> Scan:
        return self._evidence.scan

    @property
    def _model(self) -> SpectralModel:
        return self._evidence.model

    @property
    def _outline(self) -> Outline:
        return self._evidence.outline

    def _problem(self, grid: Grid) -> Problem:
        return Problem(
            self._backend, self._scan, self._model, grid.pixel_size, self._settings, self._unmeasured, self._doubts
        )

    def _rows(self, problem: Problem) -> RowSet:
        return self._plan_rows(problem.beams[:1] if problem.two_step else problem.beams, self._domain.solved.grid())

    def _surroundings(self) -> Array | None:
        """Coarse images of the object, with a hole where the grid that is solved on lies."""
        domain = self._domain
        if domain.surroundings is None:
            return None
        solver = view_solver(self._problem(domain.widest), Domain.only(domain.widest), self._outline)
        iterate(solver, self._settings["max_epochs"], Run(), None, solver.images)
        images = solver.images()
        images[domain.solved.within(domain.surroundings, domain.factors)] = 0
        return images

    def _solver(self, problem: Problem, run: Run, surroundings: Array | None) -> Iteration:
        domain, initial, support = self._domain, run.initial, run.support
        if domain.solved.grid().shape != self._grid.shape:
            support = None if support is None else domain.widened(to_host(support))
            initial = initial if initial is None or self._by_views else domain.widened(to_host(initial))
        if not self._by_views:
            return ray_solver(problem, self._rows(problem), initial, support)
        outline = self._outline if self._adapts else None
        return view_solver(problem, domain, outline, initial=initial, support=support, surroundings=surroundings)

    def solve(self, run: Run, slices: range | None, *, keep_on_device: bool) -> Result:
        backend, settings, domain, is_stack = self._backend, self._settings, self._domain, bool(self._scan.slices)

        def shaped(images: Array) -> Array:
            images = domain.cut_out(images if is_stack else images[:, 0])
            return images if keep_on_device else backend.download(images)

        history: list[Epoch] = []
        surroundings, problem = self._surroundings(), self._problem(self._grid)
        if self._by_fbp:
            images, reason = problem.filtered_backprojection(self._grid), "direct"
        else:
            solver = self._solver(problem, run, surroundings)
            history = iterate(
                solver, settings["max_epochs"], run, slices, functools.partial(_shaped_images, solver, shaped)
            )
            space, reason = solver.space, REASONS[solver.reasons.max()]
            packed = solver.overshoots_corrected(solver.packed_images())
            # The solver's memory is let go before the images are copied.
            del solver
            images = space.unpack(packed)
            del packed
        if self._by_views:
            residuals = sampled_residuals(problem, domain, images, surroundings)
        else:
            residuals = traced_residuals(problem, self._rows(problem), images)
        if not (np.isfinite(residuals.misfit).all() and all_finite(images)):
            raise InputError(
                "The data lie so far outside the model's range that the images overflow. They must be -ln(I/I0)."
            )
        findings = [*self._findings, *problem.findings, *_divergence(reason, len(history))]
        # FBP is right on any part of the object, but a part cannot explain the data.
        if self._holds_object or not self._by_fbp:
            planes = images.reshape(len(images), -1, *images.shape[-2:])
            sample = to_host(planes[:, sampled_rows(planes.shape[1])]).astype(np.float64)
            findings += check_result(
                ResultEvidence(
                    self._scan, self._model, problem.readings, residuals, sample, domain.solved.grid(), self._outline
                )
            )
        return Result(
            images=shaped(images),
            materials=self._model.materials,
            grid=stack_grid(self._grid, problem.slices, self._scan.slice_spacing) if is_stack else self._grid,
            stop_reason=reason,
            residual=float(residuals.relative.max()),
            history=tuple(history),
            settings={**settings, "device": backend.name},
            warnings=warnings_of(findings),
            findings=tuple(findings),
            calibration=self._scan.calibration,
        )


def _shaped_images(solver: Iteration, shaped: Callable[[Array], Array]) -> Array:
    return shaped(solver.space.unpack(solver.overshoots_corrected(solver.packed_images().copy())))


def _divergence(reason: str, epochs: int) -> Iterator[Finding]:
    if reason == "divergence":
        yield Finding(
            code="divergence",
            cause="The iteration diverged; these are its last sound images.",
            size=epochs,
            unit="epochs",
            remedy="Lower the relaxation.",
            severity="failure",
        )
