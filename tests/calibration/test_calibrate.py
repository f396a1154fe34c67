import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.geometry.resampling import changed
from tests.helpers import NAMES, exhaustive, lab_scores, outside, quail, quail_muscle
from tests.shapes import BODY, PHANTOM, hu_errors, rod, scan_of, told, turn, water_rms

NOMINAL = [nkm.Spectrum.tube(80, bin_width=2), nkm.Spectrum.tube(140, bin_width=2)]
COLUMNS = 120
PLACES = np.linspace(-1, 1, COLUMNS)
FANS = [nkm.FanBeam(turn(150, start=start), COLUMNS, 0.33, 50, 90, 0.08) for start in (0, 0.5)]
GRID = nkm.Grid(80, 0.25)


def true_spectra(bowtie_mm=0 * PLACES):
    """Other voltages, more filtration, a scintillator, and aluminium along the detector. Also the air profiles."""
    spectra, air = [], []
    for kvp in (83, 136):
        source = nkm.Spectrum.tube(kvp, {"Al": 4, "Cu": 0.1}, bin_width=2)
        detected = nkm.Detector.scintillator(("CsI", 0.6)).spectra(source)[0]
        weights = detected.weights * np.array(
            [nkm.Material.named("Al").transmission(detected.energies, mm) for mm in bowtie_mm]
        )
        spectra.append(nkm.Spectrum(detected.energies, weights))
        air.append(1e6 * weights.sum(axis=1))
    return spectra, air


def measure(shapes, beams=FANS, bowtie_mm=0 * PLACES, scatter=0.0, knows_air=True, slices=0):
    """Scatter here has exponential tails, unlike the calibration's Gaussians."""
    spectra, air = true_spectra(bowtie_mm)
    random, sinograms = np.random.default_rng(1), []
    for channel, flat in zip(scan_of(shapes, beams, spectra, None, slices=slices).channels, air, strict=True):
        primary = np.exp(-channel.sinogram)
        kernel = np.exp(-np.abs(PLACES[:, None] - PLACES) / 0.3) / 0.6 * (PLACES[1] - PLACES[0])
        source = flat * primary * channel.sinogram
        source = source.mean(axis=1, keepdims=True) if source.ndim == 3 else source
        sinograms.append(-np.log(random.poisson(flat * primary + scatter * source @ kernel) / flat) + 0.01)
    return nkm.Scan(
        nkm.Channel(g, s, beam, flat if knows_air else None)
        for g, s, beam, flat in zip(sinograms, NOMINAL, beams, air, strict=True)
    )


def worst_error(scan, shapes=BODY, grid=GRID, **options):
    errors, regions = hu_errors(nkm.reconstruct(scan, NAMES, grid, **options), shapes)
    return max(np.sqrt(np.mean(errors[regions[0]] ** 2)), *(abs(errors[region].mean()) for region in regions))


@pytest.fixture(scope="module")
def calibration():
    return nkm.calibrate(measure(PHANTOM, bowtie_mm=20 * PLACES**2, scatter=0.02), phantom=["water", "Al"])


@pytest.fixture(scope="module")
def body():
    return measure(BODY, bowtie_mm=20 * PLACES**2, scatter=0.02)


def test_a_phantom_makes_another_object_read_right(calibration, body):
    assert worst_error(body) > 100 and worst_error(body, calibration=calibration) < 8
    for fit in calibration.channels:
        assert fit.misfit[1] < fit.misfit[0] / 10 and fit.readout.air_level == pytest.approx(0.01, abs=0.003)
    assert calibration.covered_paths["water"] == pytest.approx(16, rel=0.02) and not calibration.warnings
    assert "g/cm2 of Al" in str(calibration)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flaws",
    [
        {"bowtie_mm": 20 * PLACES**2, "knows_air": False},
        {"bowtie_mm": 1.5 * (PLACES + 1)},
        {"slices": 4, "scatter": 0.02},
    ],
    ids=["bowtie without an air profile", "heel", "stack"],
)
def test_other_scanners(flaws):
    found = nkm.calibrate(measure(PHANTOM, **flaws), phantom=["Al", "water"])
    assert worst_error(measure(BODY, **flaws), calibration=found) < 10


@pytest.mark.slow
def test_a_phantom_of_three_materials_with_little_contrast():
    shapes = [rod(1, -1, 8, PMMA=1.18), rod(4, 1, 1.6, PMMA=-1.18, water=1), rod(-2.5, -3, 1.3, PMMA=-1.18, PVC=1.38)]
    assert worst_error(measure(BODY), calibration=nkm.calibrate(measure(shapes), phantom=["water", "PMMA", "PVC"])) < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [{"phantom": ["water", "Al"]}, exhaustive({"regions": [("water", -1, 3, 0.5, 1.2)]})], ids=list
)
def test_cone_beams(given):
    cones = [nkm.ConeBeam(turn(100, start=start), COLUMNS, 0.33, 50, 90, rows=20) for start in (0, 0.5)]
    scan = measure(PHANTOM, cones, scatter=0.01)
    result = nkm.reconstruct(
        scan,
        ["water", "Al"],
        nkm.Grid((28, 80, 80), 0.25, slice_thickness=0.18),
        calibration=nkm.calibrate(scan, **given),
    )
    assert water_rms(result, PHANTOM)[11:17].max() < 15


@pytest.mark.slow
def test_counting_thresholds():
    source = nkm.Spectrum.tube(120)
    true = nkm.Detector.photon_counting([28, 68], resolution=8, sensor=("CdTe", 1.6), charge_sharing=0.1).spectra(
        source
    )
    nominal = nkm.Detector.photon_counting([25, 65], resolution=8).spectra(source)
    phantom, body = (told(scan_of(shapes, FANS[0], true), spectrum=nominal) for shapes in (PHANTOM, BODY))
    assert (
        worst_error(body) > 25 and worst_error(body, calibration=nkm.calibrate(phantom, phantom=["water", "Al"])) < 10
    )


@pytest.mark.slow
def test_a_phantom_on_the_axis_needs_its_rods():
    centered = [rod(0, 0, 8, water=1), *PHANTOM[1:]]
    assert worst_error(measure(BODY), calibration=nkm.calibrate(measure(centered), phantom=["water", "Al"])) < 20


def test_a_marked_region(body):
    assert worst_error(body, calibration=nkm.calibrate(body, regions=[("water", 0, 3, 1.5)])) < 25


def test_files_and_records(calibration, body, tmp_path):
    calibration.save(tmp_path / "cal.h5")
    assert nkm.Calibration.load(tmp_path / "cal.h5") == calibration
    calibration.apply(body).save(tmp_path / "scan.h5")
    applied = nkm.Scan.load(tmp_path / "scan.h5")
    result = nkm.reconstruct(applied, NAMES, GRID, max_epochs=2)
    assert np.array_equal(
        result.images, nkm.reconstruct(body, NAMES, GRID, max_epochs=2, calibration=calibration).images
    )
    result.save(tmp_path / "result.h5")
    assert nkm.Result.load(tmp_path / "result.h5").calibration == calibration
    assert calibration.correct([c.sinogram for c in body.channels]) == pytest.approx(
        np.array([c.sinogram for c in applied.channels]), abs=0.01
    )
    with pytest.raises(nkm.InputError, match="calibrated already"):
        calibration.apply(applied)


def test_a_scan_far_beyond_the_calibration_is_named(calibration):
    thick = measure([*BODY, rod(0, 0, 4, bone=2.5)], bowtie_mm=20 * PLACES**2, scatter=0.02)
    result = nkm.reconstruct(thick, NAMES, GRID, calibration=calibration, max_epochs=1)
    assert "beyond-calibration" in [finding.code for finding in result.findings]


def test_another_scanner_is_refused(calibration, body):
    others = {
        "another detector: its channel 0": told(body, geometry=[changed(beam, pitch=0.3) for beam in FANS]),
        "other tube settings": told(body, spectrum=NOMINAL[::-1]),
        "bowtie": measure(BODY, bowtie_mm=5 * PLACES**2),
        "2 channels, and the scan 1": nkm.Scan(body.channels[:1]),
    }
    for message, scan in others.items():
        with pytest.raises(nkm.InputError, match=message):
            calibration.apply(scan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shapes", "given", "message"),
    [
        (PHANTOM[:1], {"phantom": ["water", "Al"]}, "cannot pin.*no part looks like"),
        ([rod(0, 0, 8, water=1)], {"phantom": ["water"]}, "cannot pin"),
        ([rod(2, 0, 0.2, water=1)], {"phantom": ["water", "Al"]}, "cannot pin"),
        (PHANTOM, {"phantom": ["water", "Cu"]}, "looks like|does not explain"),
        ([rod(0, 0, 14, water=1), PHANTOM[1]], {"phantom": ["water", "Al"]}, "reaches past the detector"),
        (PHANTOM, {"regions": [("water", -9, 3, 0.4)]}, "is in air"),
        (PHANTOM, {"regions": [("water", 40, 3, 0.4)]}, "outside the field"),
        (PHANTOM, {"regions": [("water", 1, 2)]}, "material, x, y, radius"),
        (PHANTOM, {}, "either phantom"),
    ],
)
def test_what_cannot_work_is_refused(shapes, given, message):
    with pytest.raises(nkm.InputError, match=message):
        nkm.calibrate(measure(shapes), **given)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["", "_scatter"])
def test_the_lab_scanner(kind):
    found = nkm.calibrate(nkm.Scan.load(outside(f"lab/phantom{kind}.h5")), phantom=["water", "Al"])
    result = nkm.reconstruct(
        nkm.Scan.load(outside(f"lab/body{kind}.h5")), NAMES, nkm.Grid(192, 0.14), calibration=found
    )
    assert all(np.less(lab_scores(result), (2.1, 9))) and not result.warnings


@pytest.mark.slow
def test_the_quail():
    scan = quail()
    found = nkm.calibrate(scan, regions=[("muscle", 0.3, 1.7, 0.4)])
    grid = nkm.Grid(256, 0.025)
    result = nkm.reconstruct(scan, NAMES, grid, calibration=found)
    water, hu = quail_muscle(result)
    # One bubble is in the first channel alone.
    # One marked region constrains the spectra poorly, and the results say so.
    assert [finding.code for finding in result.findings] == ["loose-calibration", "changed-object"]
    others = nkm.reconstruct(nkm.Scan(found.apply(scan).channels[1:]), NAMES, grid)
    assert {finding.code for finding in others.findings} <= {"loose-calibration"}
    nominal = nkm.reconstruct(scan, NAMES, grid)
    assert "spectra-or-scatter" in {finding.code for finding in nominal.findings} and nominal.images[0].max() < 4
    assert water == pytest.approx(1.05, abs=0.04) and hu == pytest.approx(44, abs=25)
