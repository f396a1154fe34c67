"""The air that is left out must hold nothing, and leaving it out must not change the object."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.cli import parity
from nkm_gpu.reconstruction import empty_space
from tests.helpers import NAMES, error
from tests.reconstruction.plans import problem_of
from tests.shapes import ball, helix, hu_errors, light_tubes, rod, scan_of, told, turn

PLANE, VOLUME = nkm.Grid(128, 0.2), nkm.Grid((24, 64, 64), 0.4)
FANS = [nkm.FanBeam(turn(120, start=shift), 144, 0.33, 50, 90) for shift in (0, 0.5)]
BEAMS = {
    "two fans": FANS,
    "shifted parallel": nkm.ParallelBeam(turn(90), 101, 0.2, 3.0),
    "coarse curved fan": nkm.FanBeam(turn(60, 220), 61, 0.8, 50, 90, curved=True),
    "cone": nkm.ConeBeam(turn(48), 67, 0.72, 50, 90, rows=29),
    "helix": helix(turn(160, 1440), 67, 0.72, 9, 3.0),
}
BODY = [rod(-1, 0.5, 5.5, water=1), rod(1, 1, 1.2, bone=0.6)]


def solved_for(scan, grid=PLANE, **options):
    """Which pixels of the grid are."""
    problem = empty_space.without_air(problem_of(scan, grid, check_data=False, **options))
    space = problem.space()
    image = space.pack(np.ones((1, space.count, *space.grid.shape)))
    space.clear_unoccupied(image)
    return problem.part.domain.cut_out(problem.with_air(space.unpack(image)))[0, 0] > 0


def touched(shapes, grid):
    """The pixels that any of the shapes may reach into."""
    x, y, z = grid.coordinates()
    place = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1).reshape(*grid.shape, 3)
    return np.any([(((place - at) / np.add(axes, grid.pixel_size)) ** 2).sum(-1) < 1 for at, axes, _ in shapes], axis=0)


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize("seed", range(2))
def test_all_matter_is_solved_for_and_most_air_is_not(name, seed):
    random, grid = np.random.default_rng(seed), VOLUME if name in ("cone", "helix") else PLANE
    shapes = [
        ball(*random.uniform(-5, 5, 2), random.uniform(-2, 2) * (grid is VOLUME), radius, water=1)
        for radius in (3.0, 1.0, 0.4)
    ]
    kept = solved_for(scan_of(shapes, BEAMS[name], light_tubes(), 10 ** random.uniform(4, 6), seed), grid)
    assert kept[touched(shapes, grid)].all() and kept.mean() < 0.4


@pytest.mark.parametrize("views", [90, 125, 180, 240])
def test_the_corners_that_few_views_cross_are_left_out(views):
    beams = [nkm.FanBeam(turn(views, start=shift), 192, 0.258, 54, 95) for shift in (0, 0.5)]
    kept = solved_for(scan_of([rod(0, 0, 10.5, water=1)], beams, light_tubes(), 2e5, 0), nkm.Grid(256, 0.1))
    assert not kept[~touched([rod(0, 0, 13, water=1)], nkm.Grid(256, 0.1))].any()


@pytest.mark.parametrize("faint", [rod(9.1, 3.1, 0.1, water=0.4), rod(9, 3, 2.2, water=0.004)], ids=["thread", "foam"])
def test_what_no_single_ray_shows_is_solved_for(faint, monkeypatch):
    # Neither darkens a ray by three times its noise of 0.007.
    scan, inside = scan_of([*BODY, faint], FANS, light_tubes(), 2e4), touched([faint], PLANE)
    assert solved_for(scan)[inside].all()
    monkeypatch.setattr(empty_space, "_faint", lambda space, scores, marked: ~np.ones_like(marked))
    assert solved_for(scan)[inside].mean() < 0.2


def test_a_bead_that_a_wrong_axis_smears_is_solved_for():
    bead = rod(9, 3, 0.2, water=1)
    shifted = [nkm.FanBeam(beam.angles, 144, 0.33, 50, 90, 2.0) for beam in FANS]
    scan = told(scan_of([*BODY, bead], shifted, light_tubes()), geometry=FANS)
    assert solved_for(scan)[touched([rod(9, 3, 1.1)], PLANE)].all()


def test_what_only_one_channel_saw_is_solved_for():
    extra = rod(9, 3, 1, water=1)
    first, second = (scan_of(shapes, FANS, light_tubes()) for shapes in (BODY, [*BODY, extra]))
    assert solved_for(nkm.Scan([first.channels[0], second.channels[1]]))[touched([extra], PLANE)].all()


def test_masked_rays_and_zero_counts_carve_nothing():
    scan = scan_of([*BODY, rod(-3, 0, 0.8, Fe=7.9)], FANS, light_tubes(), 300)
    sinograms = [np.where(np.arange(144) // 8 == 5, np.nan, channel.sinogram) for channel in scan.channels]
    kept = solved_for(told(scan, sinogram=sinograms))
    assert np.isinf(sinograms).any() and kept[touched(BODY, PLANE)].all() and kept.mean() < 0.4


@pytest.mark.parametrize(
    "options", [{"skip_air": False}, {"bounds": (0.001, None)}, {"prior": lambda images, noise: images}], ids=list
)
def test_it_is_not_left_out_where_it_may_be_filled(options):
    assert solved_for(scan_of(BODY, FANS, light_tubes()), **options).all()


def test_it_is_not_left_out_under_a_prior_that_was_added(monkeypatch):
    monkeypatch.setitem(empty_space.PRIORS, "other", type("Other", (), {}))
    assert solved_for(scan_of(BODY, FANS, light_tubes()), prior="other").all()


def test_it_is_not_left_out_for_an_unfiltered_tube():
    assert solved_for(scan_of(BODY, FANS, [nkm.Spectrum.tube(80, {}), light_tubes()[1]])).all()


def test_a_long_body_in_a_helix_has_its_air_left_out():
    kept = solved_for(scan_of(BODY, BEAMS["helix"], light_tubes()), grid := nkm.Grid((36, 64, 64), 0.4))
    assert kept[touched(BODY, grid)].all() and kept.mean() < 0.4


@pytest.mark.parametrize(("name", "grid"), [("two fans", PLANE), ("cone", VOLUME)], ids=["plane", "volume"])
def test_the_object_comes_out_as_without_it(name, grid):
    shapes = [((-1, 0.5, 0), (6, 5, 3.6), {"water": 1}), ball(1, 1, 0, 1.6, bone=0.6)]
    scan = scan_of(shapes, BEAMS[name], light_tubes())
    ours, whole = (nkm.reconstruct(scan, NAMES, grid, skip_air=skips) for skips in (True, False))
    (errors, regions), (expected, _) = hu_errors(ours, shapes), hu_errors(whole, shapes)
    # The bone reads about 1100 HU.
    for region, most in zip(regions, (1, 3), strict=True):
        assert abs(np.mean((errors - expected)[region])) < most and errors[region].std() < 1.1 * expected[region].std()
    assert np.mean(ours.images == 0) > 0.6 and whole.images.all() and not ours.findings


def test_a_slice_of_a_stack_does_not_depend_on_its_neighbours():
    scans = [scan_of(shapes, FANS, light_tubes()) for shapes in (BODY, [rod(5, -4, 2, water=1)])]
    stack = told(scans[0], sinogram=[np.stack([scan.channels[k].sinogram for scan in scans], axis=1) for k in (0, 1)])
    together = nkm.reconstruct(stack, NAMES, PLANE, max_epochs=2).images
    for index, scan in enumerate(scans):
        alone = nkm.reconstruct(scan, NAMES, PLANE, max_epochs=2).images
        assert np.array_equal(together[:, index] == 0, alone == 0) and error(together[:, index], alone) < 1e-3


def test_a_grid_that_holds_only_air_is_empty():
    scan = scan_of([ball(-6, 0, 0, 2.5, water=1)], BEAMS["cone"], light_tubes())
    grid = nkm.Grid((8, 64, 20), 0.4, center=(12, 0, 0))
    result = nkm.reconstruct(scan, NAMES, grid, initial=np.ones((2, *grid.shape)), support=np.ones(grid.shape))
    assert result.converged and not result.images.any()


def test_a_scan_of_nothing_is_empty():
    result = nkm.reconstruct(scan_of([rod(0, 0, 1, water=0)], FANS, light_tubes()), NAMES, PLANE, check_data=False)
    assert not result.images.any()


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["slice", "stack", "volume"])
def test_a_gpu_leaves_out_the_same(cuda_device, layout, monkeypatch):
    monkeypatch.setattr(empty_space, "FEWEST_BLOCKS", 4)
    monkeypatch.setattr(empty_space, "PLANE_BLOCK", 2)
    beam = (
        nkm.ConeBeam(turn(12), 20, 1.8, 50, 90, rows=4)
        if layout == "volume"
        else nkm.ParallelBeam(turn(12, 180), 20, 1)
    )
    scan = scan_of([rod(3, 1, 2, water=1)], beam, parity.bell_spectra(), slices=2 * (layout == "stack"))
    grid = nkm.Grid((4, 18, 18) if layout == "volume" else 18, 1.0)
    found, expected = (
        nkm.reconstruct(scan, NAMES, grid, max_epochs=1, device=device).images for device in (cuda_device, "cpu")
    )
    assert 0.1 < np.mean(expected == 0) < 0.95 and np.array_equal(found == 0, expected == 0)
    assert error(found, expected) < parity.TOLERANCE["float32"]


@pytest.mark.parametrize(("name", "grid"), [("two fans", PLANE), ("cone", VOLUME)], ids=["plane", "volume"])
def test_threads_change_no_bit(name, grid):
    scan = scan_of([ball(-2, 1, 0, 3.5, water=1)], BEAMS[name], light_tubes())
    one, three = (nkm.reconstruct(scan, NAMES, grid, max_epochs=2, threads=count).images for count in (1, 3))
    assert np.mean(one == 0) > 0.6 and np.array_equal(one, three)
