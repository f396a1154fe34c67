"""Phantoms of vials, and the heel along a cone's rows."""

import numpy as np
import pytest

import nkm_gpu as nkm
from tests.shapes import PHANTOM, hu_errors, light_tubes, rod, scan_of, told, turn

BEAM, TRUE = nkm.FanBeam(turn(120), 128, 0.33, 50, 90), [each.filtered("Al", 3) for each in light_tubes()]
AMOUNTS = [("iodine", mg) for mg in (3, 6, 10, 15, 20)] + [("Ca", mg) for mg in (100, 200, 300, 400)]
PLACES = 0.5 + 6.5 * np.exp(2j * np.pi * np.random.default_rng(0).permutation(9) / 9)
NAMES = [f"{mg} mg/ml {name}" for name, mg in AMOUNTS]
MARKS = [(name, at.real, at.imag, 0.6) for name, at in zip(NAMES, PLACES, strict=True)]


@pytest.fixture(scope="module")
def vials():
    inserts = [rod(at.real, at.imag, 1.2, **{name: mg / 1000}) for at, (name, mg) in zip(PLACES, AMOUNTS, strict=True)]
    return told(scan_of([rod(0.5, 0, 9.5, water=1), *inserts], BEAM, TRUE), spectrum=light_tubes())


def test_a_solution_has_a_short_name():
    solution, water, iodine = map(nkm.Material.named, ["10 mg/ml iodine", "water", "iodine"])
    assert solution.density * solution.at(60) == pytest.approx(water.at(60) + 0.01 * iodine.at(60), 1e-4)


@pytest.mark.parametrize(
    "given", [{"phantom": ["water", *NAMES]}, {"regions": [("water", 0.5, 0, 2), *MARKS]}], ids=list
)
def test_more_vials_than_there_can_be_basis_materials(vials, given):
    body = told(scan_of([rod(0, 0, 8, water=1), rod(3, 0, 2, iodine=0.01)], BEAM, TRUE), spectrum=light_tubes())
    result = nkm.reconstruct(body, ["water", "iodine"], calibration=nkm.calibrate(vials, **given))
    x, y, _ = result.grid.coordinates()
    assert result.concentration("iodine")[np.hypot(x - 3, y[:, None]) < 1.4].mean() == pytest.approx(10, abs=0.6)


def test_the_background_is_asked_for_if_only_inserts_are_marked(vials):
    with pytest.raises(nkm.InputError, match="Mark the background"):
        nkm.calibrate(vials, regions=MARKS[2:])


@pytest.mark.slow
def test_the_heel_along_the_rows_is_fitted():
    beam = nkm.ConeBeam(turn(60), 64, 0.6, 50, 90, rows=20)

    def with_heel(shapes):
        soft, hard = (scan_of(shapes, beam, [each.filtered("Al", mm) for each in TRUE], None) for mm in (0, 1.5))
        share = np.linspace(0, 1, beam.rows)[:, None]
        pairs = zip(soft.channels, hard.channels, strict=True)
        return told(soft, sinogram=[(1 - share) * a.sinogram + share * b.sinogram for a, b in pairs])

    def spread(calibration):
        body, grid = [rod(0, 0, 8, water=1)], nkm.Grid((8, 56, 56), 0.35, slice_thickness=0.55)
        result = nkm.reconstruct(with_heel(body), grid=grid, calibration=calibration, inversion="fbp")
        errors, (water,) = hu_errors(result, body, 40, 1.2)
        return np.ptp(errors[:, water[0]].mean(axis=1))

    assert spread(nkm.calibrate(with_heel(PHANTOM), phantom=["water", "Al"])) < 4 < 0.2 * spread(None)
