import pickle

import numpy as np
import pytest
import xraydb

import nkm_gpu as nkm
from tests.helpers import outside


@pytest.mark.parametrize(
    ("name", "energy", "nist"),
    [("water", 60, 0.2059), ("Cortical Bone", 60, 0.3148), ("adipose", 100, 0.1688), ("soft_tissue", 100, 0.1690),
     ("iodine", 60, 7.579), ("Gd", 60, 11.75), ("calcium", 100, 0.2571), ("H2O", 20, 0.8096), ("pmma", 60, 0.1924)],
)  # fmt: skip
def test_named_materials_match_nist(name, energy, nist):
    assert nkm.Material.named(name).at(energy) == pytest.approx(nist, rel=3e-3)


def test_edges_stay_sharp():
    assert nkm.Material.named("iodine").at([33.169, 33.170]) == pytest.approx([6.553, 35.82], rel=1e-3)
    table = nkm.Material("x", [10, 20, 20, 40], [8, 1, 16, 2])
    assert table.at([10 * 2**0.5, 19.999999, 20, 20 * 2**0.5]) == pytest.approx([8**0.5, 1, 16, 32**0.5], rel=1e-5)


def test_formulas_and_mixtures_match_xraydb():
    energies = np.random.default_rng(0).uniform(5, 150, 200)
    assert nkm.Material.named("CaCO3").at(energies) == pytest.approx(
        xraydb.material_mu("CaCO3", energies * 1e3, density=1), rel=1e-4
    )
    mixed = 0.99 * xraydb.material_mu("H2O", energies * 1e3, density=1) + 0.01 * xraydb.mu_elam("I", energies * 1e3)
    assert nkm.Material.mixture("contrast", {"water": 0.99, "I": 0.01}).at(energies) == pytest.approx(mixed, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nkm.Material.named("watre"), "Did you mean 'water'"),
        (lambda: nkm.Material.named(""), "Unknown material"),
        (lambda: nkm.Material.mixture("x", {"H": 11, "O": 89}), "add up to 100"),
        (lambda: nkm.Material("x", [2, 1], [1, 1]), "ascending"),
        (lambda: nkm.Material("x", [1, 2], [1]), "2 energies but 1"),
        (lambda: nkm.Material("x", [10, 20], [1, 1]).at(21), "covers 10 to 20 keV"),
        (lambda: nkm.Spectrum([1, 2], [0, 0]), "no weight"),
        (lambda: nkm.Spectrum([1, 2], [1, -1]), "negative"),
        (lambda: nkm.Spectrum([1, 2], [1, np.nan]), "NaN"),
        (lambda: nkm.Spectrum([1, 2], np.ones((2, 3))), "columns, 2"),
        (lambda: nkm.Spectrum.tube(80_000), "10 to 500"),
        (lambda: nkm.Spectrum.tube(80, {"CaCO3": 1}), "density"),
        (lambda: nkm.Detector.photon_counting([90]).spectra(nkm.Spectrum.tube(80)), "records nothing"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(nkm.InputError, match=message):
        make()


def test_values_are_frozen_copies():
    weights = np.array([1.0, 3.0])
    spectrum = nkm.Spectrum([40, 80], weights)
    assert spectrum.mean_energy == 70 and weights[1] == 3 and pickle.loads(pickle.dumps(spectrum)) == spectrum
    with pytest.raises(ValueError, match="read-only"):
        spectrum.weights[0] = 0


def test_tube_spectra():
    assert nkm.Spectrum.tube(80, filters_mm={"Al": 2.5}).mean_energy == pytest.approx(42.90, abs=0.05)
    by_xraydb = nkm.Spectrum.tube(140).filtered("copper", 1)
    assert by_xraydb.mean_energy == pytest.approx(nkm.Spectrum.tube(140, {"Al": 2.5, "Cu": 1}).mean_energy, abs=0.2)


def test_detectors_on_two_lines():
    source = nkm.Spectrum([40, 80], [1, 1])
    assert nkm.Detector.energy_integrating().spectra(source)[0].weights == pytest.approx([1 / 3, 2 / 3])
    passed = np.exp(-xraydb.material_mu("CsI", [40e3, 80e3], density=4.51) * 0.03)
    front, back = nkm.Detector.scintillator(("cesium iodide", 0.3), ("cesium iodide", 0.3)).spectra(source)
    for spectrum, absorbed in ((front, 1 - passed), (back, passed * (1 - passed))):
        assert spectrum.weights == pytest.approx(absorbed * [40, 80] / (absorbed @ [40, 80]), rel=1e-3)
    assert [s.mean_energy for s in nkm.Detector.photon_counting([20, 80]).spectra(source)] == [40, 80]
    assert nkm.Detector.photon_counting([10, 80], resolution=5).efficiency(source) == pytest.approx([0.75, 0.25])
    assert nkm.Detector([40, 80], [[0.9, 0.3], [0, 0.6]]).spectra(source)[0].weights == pytest.approx([0.75, 0.25])


def test_forbild_matches_odl():
    expected = np.load(outside("forbild/odl_render_512.npz"))["ear"].T[::-1]
    assert np.abs(nkm.forbild(512).sum(axis=0) - expected).max() < 1e-6


def test_forbild_splits_into_water_and_bone():
    water, bone = nkm.forbild(128)
    assert set(bone.ravel()) == {0, 1.8} and water.max() == 1.06 and not (water * bone).any()
    assert np.mean(water + bone > 0) == pytest.approx(np.pi * (9.6 * 12 - 1.8 * 3) / 25.6**2, rel=0.02)
