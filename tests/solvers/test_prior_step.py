"""The prior's step at its worst case: the finest mode, with nothing but the step itself to damp it."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.projection.images import FootprintSpace, TracedSpace
from nkm_gpu.solvers.priors import joint_huber
from nkm_gpu.solvers.priors.constraints import Constraints, WhitenedProjection
from nkm_gpu.solvers.priors.protocol import PriorContext


def checkerboard_left(grid):
    """Without data each step starts from the last one's image. A strong prior leaves the knee no part to play."""
    space, signs = FootprintSpace(CpuBackend(1), np.float64, grid, 2, 1), (-1.0) ** np.indices(grid.shape).sum(axis=0)
    image, before = space.pack(np.broadcast_to(1e-3 * signs, (2, 1, *grid.shape)).copy()), space.zeros()
    context = PriorContext(
        space=space,
        center=before,
        image=image,
        whiten=np.eye(2)[None],
        background=0,
        scale=1e4,
        constrain=lambda *_: None,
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


@pytest.mark.parametrize("kind", [FootprintSpace, TracedSpace])
@pytest.mark.parametrize(("shape", "count"), [((13, 11), 1), ((13, 11), 3), ((5, 13, 11), 1)])
def test_taking_it_in_bands_changes_no_bit(kind, shape, count):
    def stepped(cached_bytes):
        backend, whiten = CpuBackend(1), np.array([[2.0, 1], [0, 1]])
        backend.cached_bytes = cached_bytes
        space = kind(backend, np.float32, nkm.Grid(shape, 1), 2, count)
        center, image = space.pack(np.random.default_rng(0).normal(size=(2, count, *shape))), space.zeros()
        whiten, limits = np.broadcast_to(whiten, (space.slices, 2, 2)), np.float32([[-1, 0], [1, 9]])
        constrain = WhitenedProjection(space, Constraints(limits), space.per_slice(np.linalg.inv(whiten)), image)
        prior = joint_huber.ContrastHuber(
            PriorContext(
                space=space, center=center, image=image, whiten=whiten, background=0, scale=1, constrain=constrain
            )
        )
        for _ in range(3):
            prior.proximal_step(np.ones(space.slices))
        return space.unpack(image)

    whole = stepped(np.inf)
    assert whole.std() > 0.1
    assert all(np.array_equal(stepped(size), whole) for size in (1, 700, 3000))
