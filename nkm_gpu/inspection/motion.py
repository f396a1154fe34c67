"""An object that moved or changed between the channels."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.inspection.evidence import ResultEvidence
from nkm_gpu.inspection.noise import MAD_TO_SIGMA

# In shares of the object's typical attenuation.
LEAST_CONFLICT = 0.22
LEAST_PLACES = 3
BLOCKS = 64


def changed_object(evidence: ResultEvidence) -> Iterator[Finding]:
    """No matter attenuates a harder spectrum more than a softer one, or only the softer one.

    With an absorption edge among the materials the first need not hold, and nothing is said.
    """
    jacobian, images = evidence.jacobian, evidence.attenuations
    if min(images.shape[-2:]) < 24:
        return
    factor = max(2, min(images.shape[-2:]) // BLOCKS)
    images = binned(binned(images, factor, -1), factor, -2)
    for soft, hard in itertools.permutations(range(len(jacobian)), 2):
        ratios = jacobian[soft] / jacobian[hard]
        dense = images[hard][images[hard] > 0.3 * np.percentile(images[hard], 95)]
        if ratios.min() < 1.03 or not dense.size or (typical := np.median(dense)) <= 0:
            continue
        # Mixtures beyond the basis materials are real, within these ratios.
        conflict = np.maximum(
            0.9 * images[hard] - images[soft], images[soft] / (1.3 * max(ratios.max(), 3)) - images[hard]
        )
        conflict = np.where(np.maximum(images[soft], images[hard]) > 0.3 * typical, conflict, 0) / typical
        noise = MAD_TO_SIGMA * np.median(np.abs(np.diff(images[soft] - images[hard]))) / typical
        if (places := int((conflict > LEAST_CONFLICT + 5 * noise).sum())) >= LEAST_PLACES:
            share = places / dense.size
            yield Finding(
                code="changed-object",
                cause=(
                    f"In {share:.1%} of the object channels {soft} and {hard} disagree as no material can: it moved or "
                    "changed between them."
                ),
                size=share,
                unit="of the object",
                remedy="Basis images are wrong there. Scan the channels closer in time, or hold the object still.",
            )
            return
