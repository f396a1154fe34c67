"""Sinograms that are paired with one another's spectra."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.errors import InputError
from nkm_gpu.evidence.scan_evidence import BYPASS, ScanEvidence, column_distances


def swapped_channels(evidence: ScanEvidence) -> Iterable[Finding]:
    """A spectrum that every material attenuates more must read higher, over the field that all channels see."""
    samples, beams, model = evidence.samples, evidence.beams, evidence.model
    distances = [np.abs(column_distances(beam)) for beam in beams]
    shared = [lines[..., d <= min(map(np.max, distances))] for lines, d in zip(samples, distances, strict=True)]
    if any(
        beam.views < 8 or beam.rows != beams[0].rows or not lines.size
        for beam, lines in zip(beams, shared, strict=True)
    ):
        return ()
    means = [float(lines.mean()) for lines in shared]
    jacobian = model.jacobian(model.typical_paths(np.array(min(max(0.0, *means), 10.0))))
    for soft, hard in itertools.permutations(range(len(means)), 2):
        if (jacobian[soft] > 1.03 * jacobian[hard]).all() and means[hard] > 1.03 * means[soft] > 0.01:
            raise InputError(
                f"Channel {soft} has the softer spectrum but attenuates less than channel {hard} "
                f"(mean {means[soft]:.3g} "
                f"against {means[hard]:.3g}). The channels look swapped: pair each sinogram with its "
                f"own spectrum. {BYPASS}"
            )
    return ()
