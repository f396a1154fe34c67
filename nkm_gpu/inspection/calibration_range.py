"""A scan that goes far beyond its calibration."""

from __future__ import annotations

from collections.abc import Iterable

from nkm_gpu.data.calibration import beyond_calibration
from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.scan_evidence import ScanEvidence


def calibration_range(evidence: ScanEvidence) -> Iterable[Finding]:
    record = evidence.views.calibration
    return beyond_calibration(record, evidence.samples) if record else ()
