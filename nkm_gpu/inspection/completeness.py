"""Lines through the object that were never measured, or only with some of the spectra."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.outline import outer_edges
from nkm_gpu.evidence.scan_evidence import ScanEvidence
from nkm_gpu.geometry.beams import CircularBeam, FanBeam
from nkm_gpu.projection.fbp import angular_coverage

# As a share of the deepest readings.
NOTABLE_TRUNCATION = 0.08


def truncated_object(evidence: ScanEvidence) -> Iterator[Finding]:
    outline = evidence.outline
    if outline.truncation > NOTABLE_TRUNCATION:
        yield Finding(
            code="truncation",
            cause=(
                "The object is wider than the field of view: the views are truncated, and the detector's edge reads up "
                f"to {outline.truncation:.0%} of the deepest attenuation."
            ),
            size=outline.truncation,
            unit="of the deepest readings",
            remedy="Values may be off by tens of HU, most near the edge. Lower the magnification.",
        )


def unmeasured_lines(evidence: ScanEvidence) -> Iterator[Finding]:
    if evidence.outline.is_empty:
        return
    for index, beam in enumerate(evidence.beams):
        if not isinstance(beam, CircularBeam) or beam.views < 8:
            continue
        radius = min(evidence.outline.radius, beam.field_radius)
        arcs, _, scanned = angular_coverage(beam.angles, 2 * math.pi if beam.divergent else math.pi)
        needed = math.pi + (2 * math.asin(radius / beam.source_to_axis) if isinstance(beam, FanBeam) else 0)
        # The last few degrees hold only a few lines at the object's edge.
        if needed - scanned > 2 * np.median(arcs) + 0.25 * (needed - math.pi):
            yield Finding(
                code="short-arc",
                cause=(
                    f"Channel {index} turns through {math.degrees(scanned):.0f} degrees and this object needs "
                    f"{math.degrees(needed):.0f}, so some lines were never measured."
                ),
                size=math.degrees(needed - scanned),
                unit="degrees",
                remedy="Edges along the missing directions will be smeared. Scan a longer arc.",
            )
            return
        short = float(np.abs(beam.axis_distances()).mean(axis=0).min())
        is_full_turn = angular_coverage(beam.angles, 2 * math.pi)[2] > 1.9 * math.pi
        inner = [end for end in (0, -1) if end not in outer_edges(beam)]
        if not is_full_turn and evidence.outline.shadows[index].columns[:, inner].sum() > 1:
            yield Finding(
                code="shifted-short-scan",
                cause=(
                    f"The detector of channel {index} is shifted and the scan is not a full turn, so lines more than "
                    f"{short:.3g} cm from the axis were never measured on one side."
                ),
                size=short,
                unit="cm",
                remedy="Scan a full turn, or center the detector.",
            )
            return


def partial_field(evidence: ScanEvidence) -> Iterator[Finding]:
    """As on a dual-source scanner, whose second detector is narrower."""
    radii = sorted((beam.field_radius for beam in evidence.beams), reverse=True)
    radius = radii[min(len(evidence.model.materials), len(radii)) - 1]
    is_cut = any(shadows.truncation for shadows in evidence.outline.shadows if shadows.beam.field_radius <= radius)
    if is_cut and radius < 0.95 * radii[0]:
        yield Finding(
            code="partial-field",
            cause=f"More than {radius:.3g} cm from the axis too few spectra see the object to tell materials apart.",
            size=radius,
            unit="cm",
            remedy="There, trust only a VMI near the wider channel's mean energy, and not the basis images.",
        )
