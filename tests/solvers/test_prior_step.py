"""The prior's step at its worst case: the finest mode, with nothing but the step itself to damp it."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.solvers.priors import joint_huber
from nkm_gpu.solvers.priors.protocol import PriorContext


def checkerboard_left(grid):
    """Without data each step starts from the last one's image. A strong prior leaves the knee no part to play."""
    space, signs = FootprintSpace(CpuBackend(1), np.float64, grid, 2, 1), (-1.0) ** np.indices(grid.shape).sum(axis=0)
    image, before = space.pack(np.broadcast_to(1e-3 * signs, (2, 1, *grid.shape)).copy()), space.zeros()
    context = PriorContext(
        space=space, center=before, image=image, whiten=np.eye(2)[None], background=0, scale=1e4, constrain=lambda: None
    )
    prior, step = joint_huber.JointHuber(context), np.array([2.0])
    for _ in range(60):
        before[...] = image
        prior.proximal_step(step)
    return abs(np.mean(space.unpack(image) * signs)) / 1e-3


@pytest.mark.parametrize(
    "grid", [nkm.Grid(32, 1), nkm.Grid((24, 24, 24), 1), nkm.Grid((24, 24, 24), 1, slice_thickness=0.4)]
)
def test_the_finest_mode_dies_away_and_would_grow_past_the_limit(grid, monkeypatch):
    assert checkerboard_left(grid) < 1e-3
    monkeypatch.setattr(joint_huber, "ASCENT", 1.45)
    assert checkerboard_left(grid) > 1
