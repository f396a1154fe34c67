"""A reconstruction is a list of stages: inspect, correct, plan and weigh the scan; start and solve each part; review.

Scans in memory, files and batches all go through these three functions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.acquisition import ChannelRecord, records_of
from nkm_gpu.data.arguments import stack_grid
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.finding import Finding, warnings_of
from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_source import ScanSource
from nkm_gpu.data.settings import Settings
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.correct import Corrections, correct
from nkm_gpu.inspection.inspect import inspect, inspect_corrected, review
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.inspection.weights import Weights, weigh
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.reconstruction.by_rays import KeptRows
from nkm_gpu.reconstruction.empty_space import without_air
from nkm_gpu.reconstruction.epochs import Run
from nkm_gpu.reconstruction.gather import gathered, joined_history
from nkm_gpu.reconstruction.memory import Room
from nkm_gpu.reconstruction.method import Method
from nkm_gpu.reconstruction.plan import Part, Plan, make_plan
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.reconstruction.solve import PartSolution, solve, solve_surroundings
from nkm_gpu.reconstruction.start import start
from nkm_gpu.solvers.iteration import REASONS


@dataclass(frozen=True)
class Decisions:
    """All that concerns the whole scan. It is settled before anything is cut."""

    model: SpectralModel
    outline: Outline
    corrections: Corrections
    plan: Plan
    weights: Weights
    findings: tuple[Finding, ...]
    result_grid: Grid
    calibration: CalibrationRecord | None
    acquisition: tuple[ChannelRecord, ...]


def decide(
    backend: Backend, measured: ScanEvidence, grid: Grid, settings: Settings, room: Room, part_size: int | None = None
) -> Decisions:
    method, check_data, source = Method.of(settings), settings["check_data"], measured.source
    measured.model.require_separable()

    findings = inspect(measured) if check_data else []
    corrections = correct(
        backend, measured, check_data, apply=method.adapts, upright=method.wants_footprints, pads=not method.by_fbp
    )
    evidence = measured.of(corrections.applied_to(source))
    findings += inspect_corrected(evidence) if check_data else []
    plan = make_plan(evidence, grid, settings, room, part_size)
    weights = weigh(
        backend, evidence, settings, plan.pixel_sizes, corrections.uncertainties, corrections.padding(source)
    )

    findings += [*corrections.findings, *plan.findings, *weights.findings]
    grid = stack_grid(grid, source.slices, evidence.views.slice_spacing) if source.slices else grid
    level = float(np.mean([noise.level for noise in weights.noise[plan.grid.pixel_size]]))
    acquisition = records_of(measured.views.channels, measured.beams, evidence.model, level)
    return Decisions(
        evidence.model,
        evidence.outline,
        corrections,
        plan,
        weights,
        tuple(findings),
        grid,
        evidence.views.calibration,
        acquisition,
    )


def solve_part(backend: Backend, decided: Decisions, part: Part, scan: Scan, run: Run, kept: KeptRows) -> PartSolution:
    """`scan` is the part's windows of the corrected scan."""
    problem = Problem(backend, scan, decided.model, decided.outline, decided.plan, part, decided.weights)
    outside, inside = solve_surroundings(problem)
    problem = without_air(problem)
    return solve(problem, start(problem, run.initial, inside), outside, run, kept)


def conclude(
    backend: Backend, decided: Decisions, corrected: ScanSource, solutions: Sequence[PartSolution], images: Array
) -> Result:
    plan = decided.plan
    evidence = gathered(backend, corrected, decided.model, decided.outline, plan, decided.weights, solutions)
    findings = tuple(review(evidence, decided.findings))

    exact_residual = np.max([solution.sample.residual for solution in solutions])
    return Result(
        images=images,
        materials=decided.model.materials,
        grid=decided.result_grid,
        stop_reason=max((solution.stop_reason for solution in solutions), key=REASONS.index),
        residual=evidence.relative_residual if np.isnan(exact_residual) else float(exact_residual),
        history=joined_history(solutions),
        settings={**plan.settings, "device": solutions[0].device},
        warnings=warnings_of(findings),
        findings=findings,
        calibration=decided.calibration,
        acquisition=decided.acquisition,
    )
