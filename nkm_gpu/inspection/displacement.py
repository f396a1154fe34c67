"""A wrong axis or roll, or an object that moved between the channels, from where the shadows lie. It takes any beam.

Each cause slides the shadows in its own way, which changes the data by the slide times their slope. All are fitted
together. Only edges are compared: a material that one channel sees more of changes both of its edges alike, and a slide
changes them oppositely.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.field_of_view import row_spacing
from nkm_gpu.geometry.resampling import binned, binned_beam
from nkm_gpu.inspection.alignment import REMEDY, axis_finding
from nkm_gpu.inspection.regression import SIGNIFICANT, UNKNOWN, Estimate, pooled, regress
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.inspection.sampling import ROW_GROUPS
from nkm_gpu.values import Floats

# In ray spacings. Half a column of the axis blurs an edge by one, and a fifth of a shift gives it about 4 mg/ml of
# iodine.
NOTABLE_OFFSET, NOTABLE_MOVE = 0.5, 0.2
# In columns. It takes out the aliasing of sharp edges, and keeps a slide of about as many columns linear.
BLUR = 1.5
# What clean scans leave in the edges, as a slide of so many columns would. Measured on a long rod in a cone beam.
FLOOR = 0.005


def _of_channel(evidence: ResultEvidence, index: int) -> Displacement:
    """Against the images' mean attenuation, since the basis images can take up a shift between the channels."""
    beam, readings = evidence.beams[index], evidence.readings[index]
    depths = np.fmax(readings - evidence.residuals[index] - evidence.noise[index].level.mean(), 0)
    measured = evidence.model.background_paths(index, np.nan_to_num(readings))
    arrays = measured, evidence.thicknesses[index], np.isfinite(readings) * np.exp(-depths / 2)
    factor = -(-readings.shape[1] // ROW_GROUPS)
    return displacement(binned_beam(beam, factor, 1), *(binned(each, factor, 1) for each in arrays))


def displaced_shadows(evidence: ResultEvidence) -> Iterator[Finding]:
    beams, fits = evidence.beams, [_of_channel(evidence, index) for index in range(len(evidence.beams))]
    for beam in dict.fromkeys(beams):
        # Channels that share their rays may be the noisy bins of one detector.
        members = [index for index, other in enumerate(beams) if other == beam]
        offset, roll = pooled(fits[index][0] for index in members), pooled(fits[index][1] for index in members)
        if offset.significance > SIGNIFICANT and abs(offset.size) > NOTABLE_OFFSET:
            yield axis_finding(members[0], -offset.size)
            return
        if roll.significance > SIGNIFICANT and abs(roll.size) * max(beam.shape[1:]) / 2 > NOTABLE_OFFSET:
            degrees = math.degrees(roll.size)
            cause = (
                f"The detector of channel {members[0]} is rolled by about {degrees:+.2f} degrees against the rotation "
                "axis."
            )
            yield Finding(code="axis", cause=cause, size=degrees, unit="degrees of roll", remedy=REMEDY)
            return
    for index, fit in enumerate(fits[1:], 1):
        parts = [own.less(first) for own, first in zip(fit.shift, fits[0].shift, strict=True)]
        distance = math.hypot(*(part.size for part in parts if part.significance > SIGNIFICANT))
        if distance > NOTABLE_MOVE * beams[index].ray_spacing:
            yield Finding(
                code="channel-shift",
                cause=f"The object moved by about {distance:.2g} cm between channels 0 and {index}.",
                size=distance,
                unit="cm",
                remedy="Every edge has false rims in the basis images. Run nkm-gpu align (nkm.align).",
            )
            return


class Displacement(NamedTuple):
    offset: Estimate
    """What the detector's offset lacks, in columns."""
    roll: Estimate
    """What its roll lacks, in radians."""
    shift: tuple[Estimate, ...]
    """Of the object, along x, y and z in cm."""


def displacement(beam: Beam, measured: Floats, expected: Floats, weights: Floats) -> Displacement:
    """The arrays are (views, rows or slices, columns), linear in the path.

    `weights` are inverse standard deviations.
    """
    from scipy.ndimage import gaussian_filter1d, minimum_filter1d

    if beam.columns < 12 or not beam.ray_spacing > 0:
        return Displacement(UNKNOWN, UNKNOWN, (UNKNOWN,) * 3)

    def edges(lines: Floats, order: int = 1) -> Floats:
        return gaussian_filter1d(lines.astype(np.float32), BLUR, order=order, mode="nearest", truncate=3)

    _, _, column, row, _ = beam.frames().swapaxes(0, 1)
    along_columns, has_rows = edges(expected, 2), (beam.rows or 0) >= 4
    slides = (column / np.linalg.norm(column, axis=1, keepdims=True) / beam.ray_spacing).astype(np.float32)
    shifts = -slides.T[:, :, None, None] * along_columns
    roll = np.zeros_like(along_columns)
    if has_rows:
        along_rows, (height, width) = np.gradient(edges(expected), axis=1), beam.cell_size
        shifts -= (row / height / row_spacing(beam)).T[:, :, None, None].astype(np.float32) * along_rows
        across, up = (np.arange(n) - (n - 1) / 2 for n in (beam.columns, len(along_rows[0])))
        if isinstance(beam, ConeBeam):
            across, up = beam.positions() / width, beam.row_positions() / height
        roll[...] = across * width / height * along_rows - up[:, None] * height / width * along_columns
    # A masked ray spoils its neighbours' edges.
    weights = minimum_filter1d(weights.astype(np.float32), 2 * round(2 * BLUR) + 1)
    misfit = weights * edges(np.where(np.isfinite(measured), measured - expected, 0))
    signatures = np.array([along_columns, roll, *shifts]) * weights
    fits = regress(misfit.reshape(beam.views, -1), signatures.reshape(5, beam.views, -1))
    # A long object has hardly any edges along z, and then the images' own small errors would pass for a large shift.
    sizes = np.linalg.norm(signatures.reshape(5, -1), axis=1) + 1e-20
    offset, turned, *shift = (fit.with_floor(FLOOR * sizes[0] / size) for fit, size in zip(fits, sizes, strict=True))
    return Displacement(offset, turned, tuple(shift))
