import numpy as np
import pytest
import tifffile

import nkm_gpu as nkm
from tests.shapes import light_tubes, rod, scan_of, turn

ETHANOL = nkm.Material.named("ethanol")


@pytest.fixture(scope="module")
def solved():
    """Water round a vial of half ethanol with 4 mg/ml of iodine, and a vial of that iodine alone."""
    vial = rod(3, 0, 2, water=-0.5, ethanol=ETHANOL.density / 2, iodine=0.004)
    shapes = [rod(0, 0, 7, water=1), vial, rod(-3, 0, 2, iodine=0.004)]
    scan = scan_of(shapes, nkm.FanBeam(turn(120), 96, 0.33, 50, 90), light_tubes(), 1e8)
    return nkm.reconstruct(scan, ["water", "bone"])


def within(result, x):
    across, up, _ = result.grid.coordinates()
    return np.hypot(across - x, up[:, None]) < 1.4


def test_another_basis_reads_the_agent_and_keeps_the_way_back(solved):
    changed = solved.in_basis(["water", "iodine"])
    assert changed.concentration("iodine")[within(solved, -3)].mean() == pytest.approx(4, abs=0.5)
    np.testing.assert_allclose(changed.in_basis(["water", "bone"]).images, solved.images, atol=1e-4)


def test_volume_fractions_of_three_materials(solved):
    fractions = solved.fractions(["water", "ethanol", "iodine"])
    _, ethanol, iodine = fractions[:, within(solved, 3)].mean(axis=1)
    assert ethanol == pytest.approx(0.5, abs=0.06)
    assert 1000 * iodine * nkm.Material.named("iodine").density == pytest.approx(4, abs=0.5)
    np.testing.assert_allclose(fractions.sum(axis=0), 1, atol=1e-4)


def test_an_edge_within_the_energies_is_a_warning(solved):
    assert [finding.code for finding in solved.in_basis(["water", "gadolinium"]).findings] == ["k-edge"]
    assert not solved.in_basis(["water", "gadolinium"], energies=(60, 120)).findings


@pytest.mark.parametrize("materials", [["water"], ["water", "water"], ["water", "bone", "iodine"]])
def test_a_basis_that_cannot_stand_in_is_refused(solved, materials):
    with pytest.raises(nkm.InputError):
        solved.in_basis(materials)


def test_export_does_the_same(run, solved):
    solved.save("r.h5")
    run("export r.h5 --basis water,iodine --map iodine -o iodine.tif")
    run("export r.h5 --fractions water,ethanol,iodine -o parts.tif")
    expected = solved.in_basis(["water", "iodine"]).concentration("iodine")
    np.testing.assert_allclose(tifffile.imread("iodine.tif"), expected, atol=1e-3)
    np.testing.assert_allclose(
        tifffile.imread("parts.tif"), solved.fractions(["water", "ethanol", "iodine"]), atol=1e-4
    )
