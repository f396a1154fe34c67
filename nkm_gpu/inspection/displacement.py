"""A wrong axis or roll, or an object that moved between the channels, from where the shadows lie in the data."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.displacement import Displacement, displacement
from nkm_gpu.evidence.regression import SIGNIFICANT, pooled
from nkm_gpu.evidence.result_evidence import ResultEvidence
from nkm_gpu.geometry.resampling import binned, binned_beam
from nkm_gpu.inspection.alignment import REMEDY, axis_finding

# In ray spacings. Half a column of the axis blurs an edge by one, and a fifth of a shift gives it about 4 mg/ml of
# iodine.
NOTABLE_OFFSET, NOTABLE_SHIFT = 0.5, 0.2
MOST_ROWS = 16


def _of_channel(evidence: ResultEvidence, index: int) -> Displacement:
    """Against the images' mean attenuation, since the basis images can take up a shift between the channels."""
    beam, readings = evidence.beams[index], evidence.readings[index]
    depths = np.fmax(readings - evidence.residuals[index] - evidence.noise[index].level.mean(), 0)
    measured = evidence.model.background_paths(index, np.nan_to_num(readings))
    arrays = measured, evidence.thicknesses[index], np.isfinite(readings) * np.exp(-depths / 2)
    factor = -(-readings.shape[1] // MOST_ROWS)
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
        if distance > NOTABLE_SHIFT * beams[index].ray_spacing:
            yield Finding(
                code="channel-shift",
                cause=f"The object moved by about {distance:.2g} cm between channels 0 and {index}.",
                size=distance,
                unit="cm",
                remedy="Every edge has false rims in the basis images. Run nkm-gpu align (nkm.align).",
            )
            return
