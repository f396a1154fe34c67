"""Lengths given in mm or m instead of cm."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.scan_evidence import ScanEvidence, column_distances
from nkm_gpu.inspection.values import IMPOSSIBLE

# A mean density this many times over or under the lightest material's points to wrong lengths.
DENSITY_RANGE = 5.0


def wrong_lengths(evidence: ScanEvidence) -> Iterable[Finding]:
    lines, beam, model = evidence.samples[0], evidence.beams[0], evidence.model
    peak = float(np.median(np.percentile(lines, 97, axis=(1, 2))))
    if peak < 0.1 or beam.columns < 8:
        return []
    spacing = np.ptp(column_distances(beam)) / (beam.columns - 1)
    width = np.median((lines > 0.1 * peak).sum(axis=2).max(axis=1)) * spacing
    paths = model.channel(0).typical_paths(np.array(min(peak, IMPOSSIBLE)))
    material, density = model.materials[int(paths.argmax())], paths.max() / max(width, 1e-30)
    if 1 / DENSITY_RANGE < density / (material.density or 1.0) < DENSITY_RANGE:
        return []
    return [
        Finding(
            code="lengths",
            cause=f"The object is {width:.3g} cm wide and attenuates like {material.name} at {density:.2g} g/cm3.",
            size=density,
            unit="g/cm3",
            remedy="The lengths may be ten times off: they must be in cm.",
        )
    ]
