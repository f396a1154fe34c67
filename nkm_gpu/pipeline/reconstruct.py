"""A reconstruction is a list of stages: examine, plan and weigh the scan; load, start and solve each part; review.

Scans in memory, files and batches all go through these four functions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.acquisition import ChannelRecord, records_of
from nkm_gpu.data.arguments import stack_grid
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.finding import Finding, warnings_of
from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Scan, altered
from nkm_gpu.data.scan_source import ScanSource, share_rays
from nkm_gpu.data.settings import Settings
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.correct import examine
from nkm_gpu.inspection.corrections import Corrections
from nkm_gpu.inspection.inspect import inspect_corrected, review
from nkm_gpu.inspection.noise import Noise, noise_by_pixel_size
from nkm_gpu.inspection.outline import Outline
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.upright import is_rolled
from nkm_gpu.reconstruction.by_rays import KeptRows
from nkm_gpu.reconstruction.empty_space import without_air
from nkm_gpu.reconstruction.epochs import Run
from nkm_gpu.reconstruction.gather import gathered, joined_history, ray_findings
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
    noise: dict[float, tuple[Noise, ...]]
    findings: tuple[Finding, ...]
    result_grid: Grid
    calibration: CalibrationRecord | None
    acquisition: tuple[ChannelRecord, ...]


def decide(
    backend: Backend,
    source: ScanSource,
    materials: Sequence[Material],
    grid: Grid,
    calibration: CalibrationRecord | None,
    settings: Settings,
    room: Room,
    part_size: int | None = None,
) -> Decisions:
    method, check_data = Method.of(settings), settings["check_data"]
    options = {"check_data": check_data, "adapts": method.adapts, "stay_matched": method.two_step}
    corrections, evidence, findings = examine(backend, source, materials, grid, calibration, **options)
    evidence.model.require_separable()
    if method.two_step and not share_rays(evidence.beams):
        raise InputError(
            "The two-step method needs the same rays in every channel, and these channels' masks leave them different "
            "views. Use method='one-step'."
        )
    if method.wants_footprints and any(map(is_rolled, source.beams)):
        corrections = replace(corrections, upright=True, pads=not method.by_fbp)
        evidence = replace(evidence, source=corrections.applied_to(backend, source))
    findings += inspect_corrected(evidence) if check_data else []
    plan = make_plan(evidence, grid, settings, room, part_size)
    noise = noise_by_pixel_size(evidence, settings, plan.pixel_sizes, corrections.chain)

    level = float(np.mean([each.level for each in noise[plan.grid.pixel_size]]))
    return Decisions(
        model=evidence.model,
        outline=evidence.outline,
        corrections=corrections,
        plan=plan,
        noise=noise,
        findings=(*findings, *plan.findings),
        result_grid=stack_grid(grid, source.slices, evidence.views.slice_spacing) if source.slices else grid,
        calibration=evidence.views.calibration,
        acquisition=records_of(evidence.views.channels, source.beams, evidence.model, level),
    )


def load_part(backend: Backend, decided: Decisions, source: ScanSource, part: Part) -> Scan:
    """Its rays of the scan as it is stored, corrected. Those of one part among several are put on the device."""
    scan = decided.corrections.applied_to(backend, source).read_windows(part.windows)
    if backend.name == "cpu" or (decided.plan.is_whole and not decided.corrections.chain):
        return scan
    real = decided.plan.settings["precision"]
    return replace(
        scan, channels=tuple(altered(own, sinogram=backend.upload(own.sinogram, real)) for own in scan.channels)
    )


def solve_part(backend: Backend, decided: Decisions, part: Part, scan: Scan, run: Run, kept: KeptRows) -> PartSolution:
    """`scan` is what `load_part` gave."""
    problem = Problem(backend, scan, decided.model, decided.outline, decided.plan, part, decided.noise)
    outside, inside = solve_surroundings(problem)
    problem = without_air(problem)
    return solve(problem, start(problem, run.initial, inside), outside, run, kept)


def conclude(
    backend: Backend, decided: Decisions, source: ScanSource, solutions: Sequence[PartSolution], images: Array
) -> Result:
    plan, corrected = decided.plan, decided.corrections.applied_to(backend, source)
    noise = decided.noise[plan.grid.pixel_size]
    evidence = gathered(backend, corrected, decided.model, decided.outline, plan, noise, solutions)
    findings = tuple(review(evidence, [*decided.findings, *ray_findings(plan, solutions)]))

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
