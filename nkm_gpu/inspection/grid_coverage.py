"""An object that is wider than the grid."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import sampled_rows, view_sample
from nkm_gpu.inspection.evidence import ResultEvidence


def outside_grid(evidence: ResultEvidence) -> Iterable[Finding]:
    """Rays that pass by the grid should see only air."""
    level = float(evidence.readings[0].level.max())
    for lines, beam, misses in zip(evidence.samples, evidence.beams, evidence.misses, strict=True):
        missed = misses[view_sample(beam.views)]
        missed = missed[:, None] if missed.ndim == 2 else missed[:, sampled_rows(missed.shape[1])]
        if level > 0.02 and np.mean(missed & (lines > 0.2 * level)) > 0.002:
            yield Finding(
                code="outside-grid",
                cause="The object is wider than the grid: rays that pass by the grid are attenuated.",
                size=float(np.mean(missed & (lines > 0.2 * level))),
                unit="of the rays",
                remedy="Expect a bright rim and shifted values, or use a grid that covers the object.",
            )
            return
