import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.projection.images import FootprintSpace, TracedSpace
from nkm_gpu.solvers.priors.joint_huber import ContrastHuber
from nkm_gpu.solvers.priors.overshoots import correct_overshoots
from tests import reference
from tests.shapes import light_tubes, rod, scan_of, turn

ATTENUATIONS = np.array([0.5, 0.2, 3.0])
DISCS = [rod(0, 0, 8, water=1), rod(3, 2, 1.7, water=-1, bone=1.9), rod(-3, -2, 1.1, water=-1, bone=1.9)]


def trimmed(images, space_type=FootprintSpace, device="cpu"):
    with open_backend(device) as backend:
        space = space_type(backend, np.float64, nkm.Grid(images.shape[2:], 1), *images.shape[:2])
        packed = space.pack(images)
        correct_overshoots(space, packed, ATTENUATIONS, 1)
        return backend.download(space.unpack(packed))


def assert_as_reference(shape, space_type, device):
    images = np.random.default_rng(0).random((3, *shape))
    axes = (2, 3, 1) if len(shape) == 4 and space_type is FootprintSpace else range(1, len(shape))
    found = trimmed(images, space_type, device)
    assert found == pytest.approx(reference.without_overshoots(images, ATTENUATIONS / 0.2, 1, axes), abs=1e-12)
    assert np.array_equal(found[[0, 2]], images[[0, 2]]) and not np.array_equal(found[1], images[1])
    assert found.reshape(3, shape[0], -1).sum(-1) == pytest.approx(images.reshape(3, shape[0], -1).sum(-1))


@pytest.mark.parametrize("space_type", [FootprintSpace, TracedSpace])
@pytest.mark.parametrize("shape", [(1, 19, 21), (5, 9, 7), (1, 11, 6, 7), (1, 1, 40), (1, 2, 9, 1)])
def test_every_layout_agrees_with_numpy(shape, space_type):
    assert_as_reference(shape, space_type, "cpu")


@pytest.mark.parametrize("shape", [(1, 9, 11), (3, 5, 7), (1, 6, 5, 7)])
def test_on_a_gpu(cuda_device, shape):
    assert_as_reference(shape, FootprintSpace, cuda_device)


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ([1, 1, 0.94, 2.06, 2, 2], [1, 1, 1, 2, 2, 2]),
        ([1, 1, 1.1, 1.9, 2, 2], None),
        ([1, 1, 1, 2, 1, 1], None),
        ([1, 1, 0.6, 2, 2, 2], None),
    ],
    ids=["overshoot", "monotone edge", "thin wall", "gap beside a wall"],
)
def test_only_overshoots_are_touched(profile, expected):
    images = np.zeros((3, 1, 1, len(profile)))
    images[1] = profile
    assert trimmed(images)[1].ravel() == pytest.approx(expected or profile, abs=1e-12)


@pytest.fixture(scope="module")
def bone_scan():
    beams = [nkm.FanBeam(turn(240, start=start), 200, 0.17, 54, 95, 0.04) for start in (0, 0.5)]
    return scan_of(DISCS, beams, light_tubes(), 1e6), ["water", "bone"], nkm.Grid(128, 0.15)


def test_it_removes_the_dark_dots_round_bone(bone_scan, monkeypatch):
    def dots():
        result = nkm.reconstruct(*bone_scan)
        x, y, _ = result.grid.coordinates()
        return np.count_nonzero(result.vmi(70, unit="HU")[np.hypot(x, y[:, None]) < 7] < -50)

    assert dots() <= 4
    monkeypatch.setattr(ContrastHuber, "is_postprocessed", False)
    assert dots() > 30


def test_callbacks_see_the_same_images_and_bounds_hold(bone_scan):
    seen = []
    watched = nkm.reconstruct(*bone_scan, bounds=(0, 1.9), callback=lambda progress: seen.append(progress.images))
    assert np.array_equal(watched.images, nkm.reconstruct(*bone_scan, bounds=(0, 1.9)).images)
    assert np.array_equal(seen[-1], watched.images) and watched.images.min() == 0 and watched.images.max() <= 1.9
