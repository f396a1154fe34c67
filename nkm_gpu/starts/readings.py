"""Readings for a start, which needs a finite logarithm."""

from __future__ import annotations

import contextlib

import numpy as np

from nkm_gpu.backends.arrays import Array, all_finite, to_host
from nkm_gpu.errors import InputError
from nkm_gpu.planning.problem import Problem
from nkm_gpu.projection.inpainting import inpainted


def filled_readings(problem: Problem, channel: int) -> Array:
    """(views, rows, columns). A count of zero is taken as a half, and masked rays are inpainted where they can be."""
    beam = problem.beams[channel]
    readings = problem.readings(channel).reshape(beam.views, -1, beam.columns)
    if all_finite(readings):
        return readings
    lines = to_host(readings)
    if (zeros := lines > 1e20).any():
        lines[zeros] = np.log(2 / to_host(problem.photon_variances(channel)).reshape(lines.shape)[zeros])
    with contextlib.suppress(InputError):
        inpainted(lines[None], across_rows=bool(beam.rows))
    return problem.backend.upload(lines, problem.real)
