"""An object that reaches past the detector."""

from __future__ import annotations

import numpy as np

from nkm_gpu.geometry.beams import Beam
from nkm_gpu.values import Floats


def outer_edges(beam: Beam) -> list[int]:
    """The detector's ends that border the field of view. A shifted detector's inner end lies within the object."""
    reaches = np.abs(beam.axis_distances()).mean(axis=0)
    return [end for end, reach in zip((0, -1), reaches, strict=True) if reach > 0.8 * reaches.max()]


def truncation(frames: Floats, beam: Beam) -> float:
    """What the outermost columns read in the worst views, as a share of the deepest readings."""
    air, deepest = np.percentile(frames, [0.5, 99])
    air = np.clip(air, -0.1, 0.1)
    return float((np.percentile(frames[..., outer_edges(beam)], 95) - air) / max(deepest - air, 1e-6))
