"""Findings that rest on the rays and the noise, whatever the beam's class."""

import itertools

import numpy as np
import pytest

import nkm_gpu as nkm
from benchmarks import survey
from nkm_gpu.data.finding import without_symptoms
from nkm_gpu.geometry.beams import VectorBeam
from nkm_gpu.inspection.flux import air_offsets
from nkm_gpu.inspection.regression import UNKNOWN, Estimate
from nkm_gpu.inspection.scatter import _clearest
from tests.shapes import BODY, LONG, ball, helix, light_tubes, rod, scan_of, told, turn, water_rms

FAN = nkm.FanBeam(turn(120), 96, 0.4, 50, 90)


def warned(result):
    return {finding.code for finding in result.findings if finding.severity != "mended"}


def as_vectors(beam):
    frames = beam.frames()[:, :3, :2] * np.array([1, 1, beam.pitch])[:, None]
    return VectorBeam(frames.reshape(-1, 6), beam.columns, None, True)


@pytest.mark.parametrize(("degrees", "codes"), [(120, {"short-arc"}), (230, set())])
def test_an_arc_is_judged_alike_as_vectors(degrees, codes):
    beam = nkm.FanBeam(turn(100, degrees), 96, 0.4, 50, 90)
    scan = scan_of(BODY, beam, light_tubes())
    for each in (beam, as_vectors(beam)):
        assert warned(nkm.reconstruct(told(scan, geometry=[each] * 2))) - {"not-converged"} == codes


def test_rows_that_only_one_spectrum_sees_are_named():
    beams = [nkm.ConeBeam(turn(60), 48, 0.8, 50, 90, rows=4, row_offset=offset) for offset in (-1.6, 1.6)]
    assert "partial-field" in warned(nkm.reconstruct(scan_of(BODY, beams, light_tubes()), max_epochs=4))


def test_tomosynthesis_runs_and_says_what_it_cannot_see():
    frames = [[60 * np.sin(a), 0, 60 * np.cos(a), 0, 0, -4, 0.3, 0, 0, 0, 0.3, 0] for a in np.linspace(-0.35, 0.35, 15)]
    scan = scan_of([ball(0, 0, 0, 2, water=1)], VectorBeam(frames, 30, 24, True), light_tubes())
    result = nkm.reconstruct(scan, grid=nkm.Grid((18, 22, 22), 0.25), max_epochs=10)
    assert warned(result) & {"incomplete", "short-arc"} and result.residual < 0.05


def test_the_faint_skin_of_a_body_that_nearly_fills_the_field_is_no_drift():
    beam = nkm.FanBeam(turn(90), 400, 0.1, 50, 90)
    shapes = [((0, 0, 0), (beam.field_radius - gap, 8, LONG), {"water": d}) for gap, d in ((0.2, 0.05), (0.8, 0.95))]
    scan = scan_of(shapes, beam, light_tubes())
    assert air_offsets(scan.channels[0]) is None
    drift = np.linspace(0, 0.1, 90)
    drifting = told(scan, sinogram=[each.sinogram + drift[:, None] for each in scan.channels])
    assert air_offsets(drifting.channels[0]) == pytest.approx(drift, abs=0.01)


@pytest.mark.parametrize(
    ("of_views", "of_regions", "is_shown"), [((0, 0.8), (38, 8), False), ((0.3, 0.5), (6, 1), True)]
)
def test_slopes_that_the_views_do_not_bear_out_are_anatomy(of_views, of_regions, is_shown):
    assert (_clearest(Estimate(*of_views), UNKNOWN, Estimate(*of_regions)).significance > 3) == is_shown


def test_a_helix_has_a_plain_constructor():
    angles = turn(50, 900) - np.radians(441)
    beam = nkm.ConeBeam(angles, 24, 1.6, 50, 90, rows=4, table_feed=3)
    plain, vectors = (
        scan_of([ball(1, 2, 1, 5, water=1)], b, light_tubes(), None)
        for b in (beam, helix(angles, 24, 1.6, 4, 3, middle=1e-9))
    )
    np.testing.assert_allclose(plain.channels[0].sinogram, vectors.channels[0].sinogram, atol=1e-5)
    plain.save("helix.h5")
    assert nkm.Scan.load("helix.h5").channels[0].geometry == beam


@pytest.mark.parametrize("exposure", [0.5, 1.4])
def test_a_flat_field_of_another_exposure_is_corrected(exposure):
    scan = scan_of(BODY, FAN, light_tubes())
    result = nkm.reconstruct(told(scan, sinogram=[channel.sinogram - np.log(exposure) for channel in scan.channels]))
    assert [(each.code, each.severity) for each in result.findings] == [("air-level", "mended")] * len(result.findings)
    assert result.findings and water_rms(result, BODY) < 4


def test_rings_that_outlast_their_correction_are_a_warning():
    """Errors that grow with the reading, as a spread of thresholds makes them."""
    scan, errors = scan_of(BODY, FAN, light_tubes()), np.random.default_rng(0).normal(1, 0.02, (2, FAN.columns))
    spoilt = told(scan, sinogram=[channel.sinogram * own for channel, own in zip(scan.channels, errors, strict=True)])
    assert "rings" in warned(nkm.reconstruct(spoilt, ["water", "iodine"]))


def test_capped_readings_are_masked_and_named():
    scan = scan_of(BODY, FAN, light_tubes())
    capped = told(scan, sinogram=[np.minimum(scan.channels[0].sinogram, 4.8), scan.channels[1].sinogram])
    assert 0.02 < np.mean(capped.channels[0].sinogram == 4.8) < 0.3
    result = nkm.reconstruct(capped)
    assert "saturated" in {finding.code for finding in result.findings} and water_rms(result, BODY) < 8


def test_masking_one_channels_deepest_rays_is_no_swap():
    scan = scan_of(BODY, FAN, light_tubes())
    low, high = (channel.sinogram for channel in scan.channels)
    masked = told(scan, sinogram=[np.where(low > np.quantile(low, 0.88), np.nan, low), high])
    assert water_rms(nkm.reconstruct(masked), BODY) < 10


def test_counters_that_are_passed_as_bins_are_named():
    tube, detector = nkm.Spectrum.tube(120, bin_width=2), nkm.Detector.photon_counting([20, 35, 50, 70])
    bins, air = scan_of(BODY, FAN, detector.spectra(tube)), 1e6
    over = np.cumsum([air * np.exp(-channel.sinogram) for channel in bins.channels][::-1], axis=0)[::-1]
    scan = told(bins, sinogram=np.log(air * np.arange(4, 0, -1)[:, None, None] / over))
    assert not nkm.check(bins).findings
    assert "counters" in warned(nkm.reconstruct(scan, max_epochs=3))


@pytest.mark.parametrize(("views", "rows", "columns"), list(itertools.product([1, 2, 9], [None, 1, 3], [1, 2, 9])))
def test_any_shape_runs_or_is_refused_in_words(views, rows, columns):
    sizes = turn(views), columns, 30 / columns, 50, 90
    scan = scan_of(BODY, nkm.ConeBeam(*sizes, rows=rows) if rows else nkm.FanBeam(*sizes), light_tubes())
    try:
        assert np.isfinite(nkm.reconstruct(scan, max_epochs=3).images).all()
    except nkm.InputError as error:
        assert len(str(error).split()) > 5


def test_check_states_what_an_unstated_filter_would_do():
    shapes, materials = [rod(0, 0, 8, water=1)], ["water", "iodine"]
    scan, hardened = (scan_of(shapes, FAN, [each.filtered("Al", mm) for each in light_tubes()], None) for mm in (0, 1))
    report = nkm.check(scan, materials)
    assert not report.findings and "1 mm of aluminium" in str(report) and "1% of scatter" in str(report)
    result = nkm.reconstruct(told(hardened, spectrum=light_tubes()), materials, inversion="fbp")
    moved = result.concentration("iodine").sum() * result.grid.pixel_size**2 / (np.pi * 8**2)
    assert next(iter(report.sensitivity.values()))["iodine (mg/ml)"] == pytest.approx(moved, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "is_volume"), [(0, False), (1, False), (2, False), (3, False), (0, True), (1, True)])
def test_random_flaws_are_corrected_or_named(seed, is_volume):
    verdict, text = survey.judged(survey.scene(seed, is_volume, is_flawed=True))
    assert verdict == "pass", text


@pytest.mark.parametrize(("unit", "kept"), [("of the directions", 1), ("slices", 2)])
def test_missing_directions_explain_what_looks_like_hardening(unit, kept):
    findings = [nkm.Finding(code=code, cause="", size=1, unit=unit) for code in ("incomplete", "spectra-or-scatter")]
    assert without_symptoms(findings) == findings[:kept]
