"""A calibration that is poorly constrained, or that the scan goes far beyond."""

from __future__ import annotations

from collections.abc import Iterable

from nkm_gpu.data.calibration import beyond_calibration, loose_calibration
from nkm_gpu.data.finding import Finding
from nkm_gpu.inspection.scan_evidence import ScanEvidence


def calibration_range(evidence: ScanEvidence) -> Iterable[Finding]:
    record = evidence.views.calibration
    return (*loose_calibration(record), *beyond_calibration(record, evidence.samples)) if record else ()
