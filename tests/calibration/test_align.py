import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.geometry.resampling import changed, with_offset
from tests import reference
from tests.helpers import quail
from tests.shapes import BODY, ball, helix, light_tubes, rod, scan_of, told, turn

OBJECT = [*BODY, rod(-1, 4, 0.6, bone=1.2), ball(2, -4, 1.5, 1.5, bone=0.8), ball(-5, 1, -3, 1.2, bone=0.8)]
MONO = [nkm.Spectrum([60], [1])]


def fan(angles, columns=128, offset=0.0):
    return nkm.FanBeam(angles, columns, 0.3, 50, 90, offset)


BEAMS = {
    "parallel, half turn": nkm.ParallelBeam(turn(150, 180), 128, 0.17, 0.55),
    "parallel, half turn, truncated": nkm.ParallelBeam(turn(150, 180), 80, 0.17, 0.55),
    "parallel, 140 degrees": nkm.ParallelBeam(turn(120, 140), 128, 0.17, -0.55),
    "parallel, golden angle": nkm.ParallelBeam(np.arange(200) * 1.9416 % (2 * np.pi), 128, 0.17, 0.55),
    "fan": fan(turn(180), offset=-1.3),
    "fan, truncated": fan(turn(180), 72, 1.3),
    "fan, shifted detector": fan(turn(180), 80, 8.0),
    "fan, short scan": fan(turn(110, 206), offset=1.3),
    "fan, short and truncated": fan(turn(110, 200), 84, 1.3),
    "curved fan": nkm.FanBeam(turn(180), 128, 0.3, 25, 45, 1.0, curved=True),
    "cone, short scan": nkm.ConeBeam(turn(100, 210), 96, 0.4, 50, 90, 1.1, rows=24),
}


def measured(beam, described, photons=1e5):
    """With a flat field that is 2% off."""
    sinogram = scan_of(OBJECT, beam, MONO, photons).channels[0].sinogram + 0.02
    return nkm.Scan([nkm.Channel(sinogram, MONO[0], described)])


@pytest.mark.parametrize("name", BEAMS)
def test_axis_and_direction_are_found(name, caplog):
    true = BEAMS[name]
    scan = measured(true, changed(true, offset=0.0, angles=-true.angles if true.divergent else true.angles))
    found = nkm.align(scan).channels[0]
    assert found.sinogram is scan.channels[0].sinogram and np.array_equal(found.geometry.angles, true.angles)
    assert abs(found.geometry.offset - true.offset) < 0.3 * true.pitch
    assert "moved the axis" in caplog.text and ("reversed" in caplog.text) == true.divergent


@pytest.mark.parametrize("name", BEAMS)
def test_a_right_geometry_is_left_alone(name, caplog):
    assert nkm.align(measured(BEAMS[name], BEAMS[name])).channels[0].geometry == BEAMS[name] and not caplog.text


@pytest.mark.slow
def test_a_fan_with_no_opposing_rays_is_aligned_by_its_residual():
    true = fan(turn(90, 150), offset=1.5)
    found = nkm.align(measured(true, fan(true.angles))).channels[0].geometry
    assert abs(found.offset - true.offset) < 0.7 * true.pitch and np.array_equal(found.angles, true.angles)


@pytest.mark.parametrize("degrees", [1.5, -0.7])
def test_a_cone_beams_roll(degrees):
    true = nkm.ConeBeam(turn(120), 96, 0.4, 50, 90, 0.9, rows=48, row_offset=1.0, roll=np.radians(degrees))
    found = nkm.align(measured(true, changed(true, offset=0.0, roll=0.0))).channels[0].geometry
    assert np.degrees(found.roll) == pytest.approx(degrees, abs=0.15) and found.offset == pytest.approx(0.9, abs=0.08)


def test_each_channel_may_have_its_own_axis_and_matched_ones_stay_matched():
    apart = scan_of(OBJECT, [fan(turn(180), offset=0.9), fan(turn(180), offset=-0.6)], MONO * 2, slices=2)
    found = nkm.align(told(apart, geometry=[fan(turn(180))] * 2))
    assert [channel.geometry.offset for channel in found.channels] == pytest.approx([0.9, -0.6], abs=0.05)
    assert nkm.align(told(scan_of(OBJECT, BEAMS["fan"], light_tubes()), geometry=[fan(turn(180))] * 2)).matched


def test_a_round_object_keeps_its_direction():
    beam = fan(turn(180))
    assert nkm.align(scan_of([rod(0, 0, 8, water=1)], beam, MONO)).channels[0].geometry == beam


@pytest.mark.parametrize("name", [name for name in BEAMS if "short" not in name and "shifted" not in name])
def test_find_axis_needs_no_geometry(name):
    beam = BEAMS[name]
    found = nkm.find_axis(measured(beam, beam).channels[0].sinogram, beam.angles)
    assert found == pytest.approx((beam.columns - 1) / 2 - beam.offset / beam.pitch, abs=0.3)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_empty_scan_is_refused(noise):
    beam = fan(turn(90))
    sinogram = np.random.default_rng(0).normal(0, noise, beam.shape)
    for call in (
        lambda: nkm.align(nkm.Scan([nkm.Channel(sinogram, MONO[0], beam)])),
        lambda: nkm.find_axis(sinogram, beam.angles),
    ):
        with pytest.raises(nkm.InputError, match="cannot be found"):
            call()


@pytest.mark.slow
def test_the_quail():
    found = nkm.align(quail(sign=-1, axis=279.2))
    beam = found.channels[0].geometry
    assert found.matched and beam.angles[1] > 0 and 275.5 - beam.offset / beam.pitch == pytest.approx(275.2, abs=0.3)


def test_channels_are_registered_when_the_object_moved_between_them():
    beam = nkm.FanBeam(turn(200), 192, 0.2, 50, 90)
    shifted = [((x + beam.ray_spacing, y - 0.05, z), axes, densities) for (x, y, z), axes, densities in BODY]
    still, after = (scan_of(shapes, beam, light_tubes()) for shapes in (BODY, shifted))
    scan = nkm.Scan([still.channels[0], after.channels[1]])
    true, before, fixed = (
        nkm.reconstruct(each, ["water", "iodine"], nkm.Grid(180, 0.115)) for each in (still, scan, nkm.align(scan))
    )
    errors = [np.abs(each.concentration("iodine") - true.concentration("iodine")).max() for each in (before, fixed)]
    assert errors[1] < 3 < 10 < errors[0]
    assert "channel-shift" in {finding.code for finding in before.findings} and not fixed.warnings
    assert nkm.align(still).matched


@pytest.mark.slow
@pytest.mark.parametrize("as_vectors", [False, True])
def test_the_axis_of_a_helix_is_found(as_vectors):
    angles = turn(200, 900)
    stated = (
        helix(angles, 64, 0.6, 8, 2.5) if as_vectors else nkm.ConeBeam(angles, 64, 0.6, 50, 90, rows=8, table_feed=2.5)
    )
    true = with_offset(stated, 2.3)
    found = nkm.align(told(scan_of(BODY, true, light_tubes()), geometry=[stated] * 2)).channels[0].geometry
    # The rays' directions, in columns.
    assert np.abs(reference.rays(found)[1] - reference.rays(true)[1]).max() * 90 / 0.6 < 0.2


def test_too_short_an_arc_is_declined_and_named():
    with pytest.raises(nkm.InputError, match="arc of 120 degrees"):
        nkm.align(scan_of(BODY, nkm.FanBeam(turn(60, 120), 96, 0.4, 50, 90), light_tubes()))
