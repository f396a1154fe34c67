"""A masked ray acts as one that was never taken, and one slice of a stack does not change another."""

import numpy as np
import pytest

import nkm_gpu as nkm
from tests.shapes import LONG, PHANTOM, helix, light_tubes, paths, rod, scan_of, told, turn, water_rms

NAMES, GRID = ["water", "iodine"], nkm.Grid(64, 0.33)
BODY = [((0, 0, 0), (9, 7, LONG), {"water": 1}), rod(4, 2, 1.6, I=0.01)]


def fan(angles=None, columns=96, pitch=0.4, offset=0.0):
    return nkm.FanBeam(turn(120) if angles is None else angles, columns, pitch, 50, 90, offset)


def masked(scan, where, value=np.nan):
    masks = where if isinstance(where, list) else [where] * len(scan.channels)
    return told(scan, sinogram=[np.where(own, value, c.sinogram) for own, c in zip(masks, scan.channels, strict=True)])


def false_iodine(result, shapes=BODY):
    x, y = np.meshgrid(*result.grid.coordinates()[:2])
    plain = np.hypot(x / 8.4, y / 6.4) < 1
    for (a, b, _), (radius, *_), _ in shapes[1:]:
        plain &= np.hypot(x - a, y - b) > radius + 0.6
    return np.abs(result.concentration("iodine")[..., plain]).max()


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("pattern", ["interleaved", "an arc", "random"])
def test_masked_views_give_the_bits_of_views_left_out(pattern, value):
    views, scan = np.arange(120), scan_of(BODY, fan(), light_tubes(), 1e4)
    random = np.random.default_rng(0).random((2, 120)) > 0.3
    kept = {"interleaved": [views % 2 == 0, views % 2 == 1], "an arc": [views < 80] * 2, "random": random}[pattern]
    sinograms = [channel.sinogram[own] for channel, own in zip(scan.channels, kept, strict=True)]
    left_out = told(scan, sinogram=sinograms, geometry=[fan(turn(120)[own]) for own in kept])
    result = nkm.reconstruct(masked(scan, [~own[:, None] for own in kept], value), NAMES, GRID)
    assert np.array_equal(result.images, nkm.reconstruct(left_out, NAMES, GRID).images)
    assert [f.size for f in result.findings if f.code == "masked-rays"] == [96 * (~np.array(kept)).sum()]


def test_masked_edges_act_as_a_narrower_detector():
    scan, columns = scan_of(BODY, fan(), light_tubes()), np.arange(96)
    narrower = told(
        scan, sinogram=[c.sinogram[:, 14:80] for c in scan.channels], geometry=[fan(None, 66, offset=-0.4)] * 2
    )
    result = nkm.reconstruct(masked(scan, (columns < 14) | (columns >= 80)), NAMES, GRID)
    assert result.images == pytest.approx(nkm.reconstruct(narrower, NAMES, GRID).images, abs=1e-4)
    assert "truncation" in {finding.code for finding in result.findings}


def test_a_helix_with_interleaved_masks():
    beam, views = helix(turn(500, 1500), 48, 0.75, 8, 2.5), np.arange(500)[:, None, None]
    scan = masked(scan_of(BODY, beam, light_tubes(), 2e5), [views % 2 == 0, views % 2 == 1])
    assert water_rms(nkm.reconstruct(scan, NAMES, nkm.Grid((6, 48, 48), 0.42)), BODY).max() < 10


def test_an_element_that_never_reads_is_dead_and_one_that_does_counts_zeros():
    scan, dead = scan_of(BODY, fan(), light_tubes(), 150), (np.arange(96) >= 30) & (np.arange(96) < 40)
    assert np.isinf(scan.channels[0].sinogram).mean() > 0.01
    by_infinity, by_nan = (nkm.reconstruct(masked(scan, dead, value), NAMES, GRID) for value in (np.inf, np.nan))
    assert np.array_equal(by_infinity.images, by_nan.images)
    assert not np.array_equal(
        nkm.reconstruct(masked(scan, [dead | np.isinf(c.sinogram) for c in scan.channels]), NAMES, GRID).images,
        by_nan.images,
    )


@pytest.mark.parametrize("hole", ["central columns", "an implant's trace", "a module"])
def test_the_refit_does_not_blow_up_where_directions_are_masked(hole):
    beam = fan(turn(200), 160, 0.24)
    shapes = [*BODY, rod(-3, 1, 0.8, Ti=4.5, water=-1)] if "implant" in hole else BODY
    columns = np.arange(160)
    where = (
        paths(shapes, beam)["Ti"] > 0 if "implant" in hole else np.abs(columns - (60 if "module" in hole else 79.5)) < 3
    )
    result = nkm.reconstruct(masked(scan_of(shapes, beam, light_tubes(), 3e4), where), NAMES)
    assert false_iodine(result, shapes) < 3 and water_rms(result, shapes) < 12


def test_stray_masks_leave_a_small_lesion_its_iodine():
    shapes, random = [BODY[0], rod(3, 1, 0.7, I=0.004)], np.random.default_rng(1)
    scan = scan_of(shapes, fan(turn(240)), light_tubes(), 1e6)
    x, y = np.meshgrid(*GRID.coordinates()[:2])
    read = [
        nkm.reconstruct(each, NAMES, GRID).concentration("iodine")[np.hypot(x - 3, y - 1) < 0.45].mean()
        for each in (scan, masked(scan, random.random((240, 96)) < 0.3))
    ]
    assert read[1] == pytest.approx(read[0], abs=0.3)


def test_masked_rows_are_not_darkness_in_the_air():
    beam, rows = nkm.ConeBeam(turn(60), 64, 0.6, 50, 90, rows=32), np.arange(32)[:, None]
    scan = masked(scan_of(BODY, beam, light_tubes(), 2e5), (rows >= 24) & (rows < 28), np.inf)
    result = nkm.reconstruct(scan, NAMES, nkm.Grid((4, 56, 56), 0.36))
    assert [finding.code for finding in result.findings] == ["masked-rays"] and water_rms(result, BODY).max() < 10


NEIGHBOURS = {
    "steel": ([rod(0, 0, 5, water=1), rod(-2, -1, 0.4, water=-1, Fe=7.9)], 1e6),
    "noise": ([rod(0, 0, 5, water=1)], 300),
    "air": ([rod(0, 0, 5, water=0)], 1e6),
    "a wider body": ([rod(0, 0, 6.3, water=1)], 1e6),
}


@pytest.mark.parametrize("neighbour", NEIGHBOURS)
def test_one_slice_of_a_stack_does_not_change_another(neighbour):
    beam, vial = fan(None, 80, 0.3), ([rod(0, 0, 5, water=1), rod(2, 1, 0.5, I=0.15)], 1e6)

    def first_slice(other):
        scans = [scan_of(shapes, beam, light_tubes(), photons) for shapes, photons in (vial, other)]
        sinograms = [np.stack([scan.channels[k].sinogram for scan in scans], axis=1) for k in range(2)]
        return nkm.reconstruct(told(scans[0], sinogram=sinograms, photons=[None] * 2), NAMES, nkm.Grid(68, 0.2)).images[
            :, 0
        ]

    difference = np.abs(first_slice(NEIGHBOURS[neighbour]) - first_slice(vial)).max(axis=(1, 2))
    assert difference[0] < 0.01 and difference[1] < 2e-4


def test_float16_and_a_single_column_raise_nothing(recwarn):
    scan = scan_of(BODY, fan(), light_tubes())
    half = told(scan, sinogram=[channel.sinogram.astype(np.float16) for channel in scan.channels])
    assert water_rms(nkm.reconstruct(masked(half, np.arange(96) == 7, np.float16(np.inf)), NAMES, GRID), BODY) < 6
    assert not [each for each in recwarn if each.category is RuntimeWarning]
    for beam in (nkm.ParallelBeam(turn(30), 1, 1.0), fan(turn(30), 1), nkm.ConeBeam(turn(30), 1, 1.0, 50, 90, rows=4)):
        lone = scan_of(BODY, beam, light_tubes())
        assert np.isfinite(nkm.reconstruct(lone, NAMES, nkm.Grid((4,) * len(beam.shape), 0.5)).images).all()
        assert nkm.check(lone).is_of_a_scan


def test_align_and_calibrate_take_masked_views_as_left_out():
    views = np.arange(240)
    scan = scan_of(PHANTOM, fan(turn(240), offset=0.8), light_tubes())
    interleaved = masked(scan, [views[:, None] % 2 == 0, views[:, None] % 2 == 1])
    sinograms = [channel.sinogram[1 - index :: 2] for index, channel in enumerate(scan.channels)]
    left_out = told(scan, sinogram=sinograms, geometry=[fan(turn(240)[first::2], offset=0.8) for first in (1, 0)])
    assert nkm.calibrate(interleaved, phantom=["water", "Al"]) == nkm.calibrate(left_out, phantom=["water", "Al"])
    aligned = nkm.align(told(interleaved, geometry=[fan(turn(240))] * 2)).channels[0].geometry
    assert aligned.views == 240 and aligned.offset == pytest.approx(0.8, abs=0.02)


def test_masks_that_reach_an_edge_are_no_truncation_and_no_metal():
    rolled = scan_of(BODY, nkm.ConeBeam(turn(60), 64, 0.6, 50, 90, rows=20, roll=0.035), light_tubes())
    assert not nkm.reconstruct(rolled, NAMES, nkm.Grid((4, 56, 56), 0.36)).findings
    views, columns = np.arange(120)[:, None], np.arange(96)
    scan = scan_of([BODY[0], rod(4, 2, 1.6, I=0.1)], fan(), light_tubes())
    for where in ((views % 4 == 0) & (columns < 14), (views == 7) & (columns != 48)):
        assert [finding.code for finding in nkm.reconstruct(masked(scan, where), NAMES, GRID).findings] == [
            "masked-rays"
        ]


@pytest.mark.parametrize("options", [{"regularization": 0}, {"method": "two-step"}, {"inversion": "fbp"}])
def test_two_steps_take_a_few_lost_views_and_refuse_alternate_ones(options):
    scan, views = scan_of(BODY, fan(), light_tubes()), np.arange(120)[:, None]
    result = nkm.reconstruct(masked(scan, [(views > 30) & (views < 46), views < 0]), NAMES, GRID, **options)
    assert "rings" not in {finding.code for finding in result.findings}
    with pytest.raises(nkm.InputError, match="leave them different views"):
        nkm.reconstruct(masked(scan, [views % 2 == 0, views % 2 == 1]), NAMES, GRID, **options)


@pytest.mark.parametrize("other", [rod(0, 0, 12, water=1), rod(0, 0, 30, water=0.004)], ids=["too wide", "foam"])
def test_what_fills_another_slice_is_not_taken_for_the_air_level(other):
    scans = [scan_of(shapes, fan(), light_tubes()) for shapes in (BODY, [other])]
    stack = told(scans[0], sinogram=[np.stack([scan.channels[k].sinogram for scan in scans], axis=1) for k in range(2)])
    result = nkm.reconstruct(stack, NAMES, GRID)
    assert not {"air-level", "flux-drift"} & {finding.code for finding in result.findings}
    assert water_rms(result, BODY)[0] < 1.5 * water_rms(nkm.reconstruct(scans[0], NAMES, GRID), BODY)
