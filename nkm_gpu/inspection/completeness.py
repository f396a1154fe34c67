"""Lines through the object that were never measured, or only with some of the spectra."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.coverage import Coverage, coverage
from nkm_gpu.evidence.outline import outer_edges
from nkm_gpu.evidence.scan_evidence import ScanEvidence
from nkm_gpu.geometry.field_of_view import turns_about_z

# As a share of the deepest readings.
NOTABLE_TRUNCATION = 0.08
# The share of directions that may be missing: a wedge of 9 degrees, or what a circle lacks 18 degrees from its plane.
NOTABLE_GAP = 0.05
# The gaps count if this share of the object has them, and too few spectra if the second does.
WITH_GAPS, WITH_FEW_SPECTRA = 0.25, 0.06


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


def _short_arc(subject: str, share: float) -> Finding:
    return Finding(
        code="short-arc",
        cause=(
            f"{subject} too short an arc: lines along about {180 * share:.0f} degrees of directions were never "
            "measured."
        ),
        size=180 * share,
        unit="degrees",
        remedy="Edges along the missing directions will be smeared. Scan a longer arc.",
    )


def _missing_directions(evidence: ScanEvidence, covered: Coverage) -> Finding | None:
    missing, beyond_orbit = np.quantile([covered.unmeasured, covered.beyond_orbit], 1 - WITH_GAPS, axis=1)
    if missing <= NOTABLE_GAP:
        return None
    beam = evidence.beams[evidence.outline.widest]
    rises = np.abs(beam.frames()[:, 0, 2] - beam.frames()[:, 1, 2]).max() > (beam.rows or 1) * beam.cell_size[0]
    if beyond_orbit > missing / 2 and not rises:
        return _short_arc("The scan turns through", missing)
    if beyond_orbit <= missing / 2 and len(outer_edges(beam)) == 1:
        short = float(np.abs(beam.axis_distances()).mean(axis=0).min())
        return Finding(
            code="shifted-short-scan",
            cause=(
                f"The detector is shifted and the object is not seen over a full turn, so lines more than {short:.3g} "
                "cm "
                "from the axis were never measured on one side."
            ),
            size=short,
            unit="cm",
            remedy="Scan a full turn, or center the detector.",
        )
    why = (
        "The orbit does not go round the object, as in tomosynthesis or laminography"
        if beyond_orbit > missing / 2
        else "The object leaves the detector too soon, as in a helix of too high a pitch"
    )
    return Finding(
        code="incomplete",
        cause=f"{why}: {missing:.0%} of the directions were never measured.",
        size=missing,
        unit="of the directions",
        remedy="Layers square to the missing directions blur into one another, and their values cannot be trusted.",
    )


def _too_few_spectra(evidence: ScanEvidence, covered: Coverage) -> Finding | None:
    needed = min(len(evidence.materials), len(evidence.beams))
    lacking = covered.spectra[needed - 1] - covered.spectra[0]
    if np.mean(lacking > NOTABLE_GAP) <= WITH_FEW_SPECTRA:
        return None
    radii = sorted((beam.field_radius for beam in evidence.beams), reverse=True)
    remedy = "There, trust only a VMI near the mean energy of the channels that see it, and not the basis images."
    if np.hypot(*covered.points[lacking > NOTABLE_GAP].T[:2]).min() > radii[needed - 1] and turns_about_z(
        evidence.beams
    ):
        cause = (
            f"More than {radii[needed - 1]:.3g} cm from the axis too few spectra see the object to tell materials "
            "apart."
        )
        return Finding(code="partial-field", cause=cause, size=radii[needed - 1], unit="cm", remedy=remedy)
    if np.mean(lacking > 0.9) <= WITH_FEW_SPECTRA:
        return _short_arc("Some of the spectra turn through", float(np.quantile(lacking, 1 - WITH_FEW_SPECTRA)))
    share = float(np.mean(lacking > NOTABLE_GAP))
    cause = (
        f"The channels see different parts: in {share:.0%} of the object too few spectra meet to tell materials apart."
    )
    return Finding(code="partial-field", cause=cause, size=share, unit="of the object", remedy=remedy)


def unmeasured_lines(evidence: ScanEvidence) -> list[Finding]:
    covered = coverage(evidence.outline.shadows, evidence.grid)
    found = [_missing_directions(evidence, covered), _too_few_spectra(evidence, covered)] if covered else []
    return list({finding.code: finding for finding in found[::-1] if finding}.values())
