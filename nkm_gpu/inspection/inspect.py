"""The inspect and review stages. A new inspection is a file in this folder and a line in one of these tables.

An inspection returns its findings, and raises InputError for what is almost surely a mistake.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data.finding import Finding, without_symptoms
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_source import InMemory
from nkm_gpu.inspection.alignment import misalignment
from nkm_gpu.inspection.calibrated import calibration_range
from nkm_gpu.inspection.channels import swapped_channels, threshold_counters
from nkm_gpu.inspection.completeness import outside_grid, truncated_object, unmeasured_lines
from nkm_gpu.inspection.displacement import displaced_shadows
from nkm_gpu.inspection.flux import levels_left
from nkm_gpu.inspection.gains import rings_left
from nkm_gpu.inspection.motion import changed_object
from nkm_gpu.inspection.outcome import large_residual, solver_outcome, two_step_bias
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.inspection.scatter import wrong_hardening
from nkm_gpu.inspection.validity import screen
from nkm_gpu.inspection.values import impossible_values, wrong_lengths
from nkm_gpu.physics.material import Material

OF_MEASURED: list[Callable[[ScanEvidence], Iterable[Finding]]] = [
    impossible_values,
    swapped_channels,
    threshold_counters,
]
OF_CORRECTED: list[Callable[[ScanEvidence], Iterable[Finding]]] = [
    wrong_lengths,
    calibration_range,
    misalignment,
    unmeasured_lines,
    truncated_object,
]
OF_RESULT: list[Callable[[ResultEvidence], Iterable[Finding]]] = [
    outside_grid,
    displaced_shadows,
    rings_left,
    levels_left,
    changed_object,
    wrong_hardening,
    large_residual,
]


def inspect(measured: ScanEvidence) -> list[Finding]:
    """For mistakes, which no correction should be tried on."""
    return [finding for inspection in OF_MEASURED for finding in inspection(measured)]


def inspect_corrected(evidence: ScanEvidence) -> list[Finding]:
    return [finding for inspection in OF_CORRECTED for finding in inspection(evidence)]


def inspect_scan(scan: Scan) -> list[Finding]:
    """Before any materials have been chosen."""
    evidence = screen(CpuBackend(), InMemory(scan), [Material.named("water")]).evidence
    return [
        *inspect(evidence),
        *(finding for inspection in (wrong_lengths, misalignment) for finding in inspection(evidence)),
    ]


def review(evidence: ResultEvidence, earlier: Sequence[Finding]) -> list[Finding]:
    """All findings. A flaw stays on record as corrected only if its trace has gone."""
    inspections = [solver_outcome, two_step_bias, *(OF_RESULT if evidence.explains_data else ())]
    named = {finding.code for finding in earlier if finding.severity != "mended"}
    found = [finding for inspection in inspections for finding in inspection(evidence) if finding.code not in named]
    found = without_symptoms([*earlier, *found])
    remaining = {finding.code for finding in found if finding.severity != "mended"}
    return [finding for finding in found if finding.severity != "mended" or finding.code not in remaining]
