"""A final residual that noise does not explain."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.inspection.evidence import ResultEvidence

# A final residual over this share of the data, plus three times the noise, is not explained by the grid.
LARGE_RESIDUAL = 0.025


def large_residual(evidence: ResultEvidence) -> Iterable[Finding]:
    noise = np.max([np.sqrt(part.variance) / np.maximum(part.level, 1e-6) for part in evidence.readings], axis=0)
    unexplained = evidence.residuals[evidence.residuals > LARGE_RESIDUAL + 3 * noise]
    if unexplained.size:
        yield Finding(
            code="residual",
            cause=f"The final residual is {unexplained.max():.1%} of the data, more than noise explains.",
            size=unexplained.max(),
            unit="of the data",
            remedy=(
                "Unless the run was cut short, a spectrum or the geometry (offset, direction of rotation, distances) "
                "is "
                "likely wrong."
            ),
        )
