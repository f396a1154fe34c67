"""Lines through the object that were never measured, or only with some of the spectra, or that miss the grid."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.coverage import gaps, normals, sight
from nkm_gpu.geometry.field_of_view import axis_heights, turns_about_z, views_of_a_voxel
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_views
from nkm_gpu.inspection.outline import Shadows, outer_edges
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.values import Floats

# As a share of the deepest readings.
NOTABLE_TRUNCATION = 0.08
# The share of directions that may be missing: a wedge of 9 degrees, or what a circle lacks 18 degrees from its plane.
NOTABLE_GAP = 0.05
# The gaps count if this share of the object has them, and too few spectra if the second does.
WITH_GAPS, WITH_FEW_SPECTRA = 0.25, 0.06
CANDIDATES, MOST_POINTS, VIEWS_OF_A_POINT = 600, 48, 120
# The prior carries a spectrum across a gap of twice this, as it does in slow kVp switching with ten sectors a turn.
SPECTRAL_REACH = math.radians(18)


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
                "cm from the axis were never measured on one side."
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


class Coverage(NamedTuple):
    """For some points of the object, shares of all directions."""

    points: Floats
    unmeasured: Floats
    beyond_orbit: Floats
    """Those that no detector, however large, would have measured."""
    spectra: Floats
    """(channels, points): those that fewer than 1, 2, ... channels come near."""


def _candidates(beams: Sequence[Beam], grid: Grid | None) -> Floats:
    """Within the widest field.

    No cone or helix is complete at its ends, so only the middle half of its height counts.
    """
    shares = np.random.default_rng(0).random((CANDIDATES, 3)) - 0.5
    if grid is not None and not turns_about_z(beams):
        return grid.center + shares * grid.extent * np.abs(grid.steps) / 2
    radius = 0.97 * max(beam.field_radius for beam in beams)
    points = shares * [2 * radius, 2 * radius, 0]
    if beams[0].rows:
        heights = np.concatenate([axis_heights(beam) for beam in beams])
        ends = np.array([heights.min(), heights.max()])
        if grid is not None:
            ends = np.clip(grid.center[2] + np.array([-0.5, 0.5]) * grid.extent[2] * grid.slice_thickness, *ends)
        points[:, 2] = ends.mean() + shares[:, 2] * np.ptp(ends) / 2
    return points[np.hypot(*points.T[:2]) <= radius]


def _in_object(points: Floats, shadows: Sequence[Shadows]) -> Floats:
    """Those that lie in shadow in nearly all the views that see them."""
    dark, views = np.zeros((2, len(points)))
    for each in shadows:
        seen = sight(each.sampled_beam, points)
        _, rows, columns = each.dark.shape
        row, column = (
            np.clip(place * n, 0, n - 1).astype(int) for place, n in ((seen.up, rows), (seen.across, columns))
        )
        dark += (each.dark[np.arange(len(row))[:, None], row, column] & seen.is_seen).sum(axis=0)
        views += seen.is_seen.sum(axis=0)
    return points[dark > 0.9 * views][:MOST_POINTS]


def coverage(shadows: Sequence[Shadows], grid: Grid | None) -> Coverage | None:
    """None if no object is in sight."""
    beams = [each.beam for each in shadows]
    distinct = {each.beam: each for each in shadows}
    points, planes = _in_object(_candidates(beams, grid), list(distinct.values())), normals(beams[0])
    if not len(points):
        return None
    measured, on_orbit = {}, {}
    for beam in distinct:
        step = max(1, int(views_of_a_voxel(beam) / VIEWS_OF_A_POINT))
        seen = sight(some_views(beam, np.unique(np.append(np.arange(0, beam.views, step), beam.views - 1))), points)
        measured[beam], on_orbit[beam] = gaps(seen, planes), gaps(seen, planes, within_detector=False)
    nearest_first = np.sort([measured[beam] for beam in beams], axis=0)
    return Coverage(
        points,
        np.mean(nearest_first[0] > 0, axis=1),
        np.mean(np.min(list(on_orbit.values()), axis=0) > 0, axis=1),
        np.mean(nearest_first > SPECTRAL_REACH, axis=2),
    )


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
