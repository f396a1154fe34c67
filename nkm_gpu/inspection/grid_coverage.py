"""An object that is wider than the grid."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.result_evidence import ResultEvidence


def outside_grid(evidence: ResultEvidence) -> Iterable[Finding]:
    """Rays that pass by the grid should see only air."""
    level = float(evidence.noise[0].level.max())
    for lines, missed in zip(evidence.readings, evidence.misses, strict=False):
        if level > 0.02 and np.mean(missed & (lines > 0.2 * level)) > 0.002:
            yield Finding(
                code="outside-grid",
                cause="The object is wider than the grid: rays that pass by the grid are attenuated.",
                size=float(np.mean(missed & (lines > 0.2 * level))),
                unit="of the rays",
                remedy="Expect a bright rim and shifted values, or use a grid that covers the object.",
            )
            return
