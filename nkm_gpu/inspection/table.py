"""Every inspection. A new one is a file in this folder and a line in one of these tables.

An inspection returns its warnings, and raises InputError for what is almost surely a mistake.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from nkm_gpu.data.scan import Scan
from nkm_gpu.inspection.channel_order import swapped_channels
from nkm_gpu.inspection.evidence import ResultEvidence, ScanEvidence
from nkm_gpu.inspection.grid_coverage import outside_grid
from nkm_gpu.inspection.lengths import wrong_lengths
from nkm_gpu.inspection.residual import large_residual
from nkm_gpu.inspection.values import impossible_values
from nkm_gpu.physics.model import SpectralModel

BEFORE: list[Callable[[ScanEvidence], Iterable[str]]] = [
    impossible_values,
    swapped_channels,
    wrong_lengths,
]
AFTER: list[Callable[[ResultEvidence], Iterable[str]]] = [
    outside_grid,
    large_residual,
]


def check_scan(scan: Scan, model: SpectralModel) -> list[str]:
    evidence = ScanEvidence(scan, model)
    return [warning for inspection in BEFORE for warning in inspection(evidence)]


def check_result(evidence: ResultEvidence) -> list[str]:
    return [warning for inspection in AFTER for warning in inspection(evidence)]
