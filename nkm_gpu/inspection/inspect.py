"""The inspect and review stages. A new inspection is a file in this folder and a line in one of these tables.

An inspection returns its findings, and raises InputError for what is almost surely a mistake.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_source import InMemory
from nkm_gpu.evidence.result_evidence import ResultEvidence
from nkm_gpu.evidence.scan_evidence import ScanEvidence
from nkm_gpu.inspection.alignment import misalignment
from nkm_gpu.inspection.calibration_range import calibration_range
from nkm_gpu.inspection.channel_order import swapped_channels
from nkm_gpu.inspection.completeness import partial_field, truncated_object, unmeasured_lines
from nkm_gpu.inspection.grid_coverage import outside_grid
from nkm_gpu.inspection.hardening import wrong_hardening
from nkm_gpu.inspection.lengths import wrong_lengths
from nkm_gpu.inspection.motion import changed_object
from nkm_gpu.inspection.residual import large_residual
from nkm_gpu.inspection.solver_outcome import solver_outcome
from nkm_gpu.inspection.two_step_bias import two_step_bias
from nkm_gpu.inspection.values import impossible_values
from nkm_gpu.physics.material import Material

BEFORE: list[Callable[[ScanEvidence], Iterable[Finding]]] = [
    impossible_values,
    swapped_channels,
    wrong_lengths,
    calibration_range,
    misalignment,
    unmeasured_lines,
    truncated_object,
    partial_field,
]
AFTER: list[Callable[[ResultEvidence], Iterable[Finding]]] = [
    outside_grid,
    changed_object,
    wrong_hardening,
    large_residual,
]


def inspect(evidence: ScanEvidence) -> list[Finding]:
    return [finding for inspection in BEFORE for finding in inspection(evidence)]


def inspect_scan(scan: Scan) -> list[Finding]:
    """Before any materials have been chosen."""
    return inspect(ScanEvidence(InMemory(scan), [Material.named("water")]))


def review(evidence: ResultEvidence) -> list[Finding]:
    inspections = [solver_outcome, two_step_bias, *(AFTER if evidence.explains_data else ())]
    return [finding for inspection in inspections for finding in inspection(evidence)]
