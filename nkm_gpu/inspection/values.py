"""Values in the wrong form: raw counts, transmissions, the paper's sign, transposed axes, or lengths not in cm."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.finding import Finding
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.inspection.air import end_readings
from nkm_gpu.inspection.scan_evidence import BYPASS, ScanEvidence, column_distances

# No detector measures a transmission of exp(-50).
IMPOSSIBLE = 50.0
# A mean density this many times over or under the lightest material's points to wrong lengths.
DENSITY_RANGE = 5.0


def wrong_values(values: NDArray[np.floating]) -> str | None:
    """Why these cannot be -ln(I/I0), if they cannot."""
    low, middle, high = np.percentile(values, [2, 50, 98])
    if middle > IMPOSSIBLE:
        return f"its median is {middle:.3g}, which looks like raw counts. Give -ln(counts / air counts)."
    if low < -0.05 and high < -0.2 * low and np.mean(values) < 0.03 * low:
        return f"it is negative (down to {low:.3g}), like the paper's ln(I/I0). Change its sign."
    return None


def _wrong_sinogram(lines: NDArray[np.float64], beam: Beam) -> str | None:
    # A flat field at a lower exposure makes the readings negative too, but leaves the object darker than the air.
    ends, darkest = np.median(end_readings(lines)), np.percentile(lines, 10)
    if (problem := wrong_values(lines)) and not np.mean(lines) > ends < 0:
        return problem
    if beam.columns > 8 and abs(ends - 1) < 0.02 and np.percentile(lines, 98) < 1.1 and darkest < 0.9:
        return "it is 1 in air and lower in the object, like a transmission. Give -ln(I/I0)."
    if beam.views == beam.columns >= 16:
        # Every view sees about the same mass; every column does not.
        by_view, by_column = lines.sum(axis=(1, 2)), lines.sum(axis=(0, 1))
        if by_view.std() > 0.25 * by_view.mean() > 0 and by_column.std() < 0.1 * by_column.mean():
            return "its columns have equal sums and its views do not, so it looks transposed. Give (views, columns)."
    return None


def impossible_values(evidence: ScanEvidence) -> Iterable[Finding]:
    for index, (lines, beam) in enumerate(zip(evidence.samples, evidence.beams, strict=True)):
        if problem := _wrong_sinogram(lines, beam):
            raise InputError(f"The sinogram of channel {index} cannot be right: {problem} {BYPASS}")
    return ()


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
