import subprocess
import sys

import numpy as np
import pytest
import spekpy
import xraydb

import nkm_gpu as nkm


@pytest.mark.parametrize(
    ("name", "formula", "density"),
    [
        ("PVC", "C2H3Cl", 1.38),
        ("PP", "C3H6", 0.9),
        ("PS", "C8H8", 1.05),
        ("PC", "C16H14O3", 1.2),
        ("pmma", "C5H8O2", 1.18),
        ("Teflon", "C2F4", 2.2),
        ("CsI", "CsI", 4.51),
        ("CdTe", "CdTe", 5.85),
        ("CZT", "Cd9ZnTe10", 5.78),
        ("GOS", "Gd2O2S", 7.44),
        ("Gd2O2S", "Gd2O2S", 7.44),
        ("CdWO4", "CdWO4", 7.9),
        ("CuSO4.5H2O", "CuSO9H10", None),
        ("CaSO4\u00b70.5H2O", "Ca2S2O9H2", None),
        ("NaCl * H2O", "NaClH2O", None),
        ("KI", "KI", None),
        ("Pu", "Pu", 19.8),
    ],
)
def test_names(name, formula, density):
    material = nkm.Material.named(name)
    counts = xraydb.chemparse(formula)
    masses = {element: count * xraydb.atomic_mass(element) for element, count in counts.items()}
    expected = sum(mass * xraydb.mu_elam(element, 6e4) for element, mass in masses.items()) / sum(masses.values())
    assert material.at(60) == pytest.approx(expected, rel=1e-3)
    assert material.density == (density and pytest.approx(density, rel=0.01))


@pytest.mark.parametrize("name", ["PVP", "PPS", "HIPS"])
def test_an_acronym_that_spells_a_formula_is_refused(name):
    with pytest.raises(nkm.InputError, match=f"ambiguous.*'{name}1'"):
        nkm.Material.named(name)
    assert nkm.Material.named(f"{name}1").composition


@pytest.mark.parametrize(
    ("symbol", "name", "mm"), [("C", "carbon", 20), ("Al", "aluminium", 3), ("Pu", "plutonium", 0.01)]
)
def test_an_element_has_one_density(symbol, name, mm):
    spectra = [
        nkm.Spectrum.tube(80, {symbol: mm}),
        nkm.Spectrum.tube(80, {name: mm}),
        nkm.Spectrum.tube(80, {}).filtered(symbol, mm),
    ]
    assert np.ptp([spectrum.mean_energy for spectrum in spectra]) < 0.1


@pytest.mark.parametrize("anode", ["Mo", "Rh", "Ag", "Cu"])
def test_other_anodes_show_their_own_lines(anode):
    spectrum = nkm.Spectrum.tube(45, {"Be": 0.5}, anode=anode)
    assert spectrum.energies[spectrum.weights.argmax()] == pytest.approx(
        xraydb.xray_line(anode, "Ka").energy / 1000, abs=1
    )
    assert spectrum.mean_energy == pytest.approx(
        spekpy.Spek(kvp=45, targ=anode, dk=1).filter("Be", 0.5).get_emean(), abs=0.01
    )


def test_a_counting_sensor_against_monte_carlo():
    random, count, energy = np.random.default_rng(0), 400_000, 70.0
    sensor = nkm.Material.named("CdTe")
    depth = random.exponential(1 / (sensor.at(energy) * sensor.density), count)
    deposit = np.where(depth < 0.1, energy, 0)
    shares = [
        share * nkm.Material.named(element).at(energy) / sensor.at(energy) for element, share in sensor.composition
    ]
    absorber = random.choice(2, count, p=np.divide(shares, sum(shares)))
    for index, (element, _) in enumerate(sensor.composition):
        edge, line = xraydb.xray_edge(element, "K"), xraydb.xray_line(element, "Ka").energy / 1000
        emitted = (absorber == index) & (random.random(count) < edge.fyield * (1 - 1 / edge.jump_ratio))
        backward = random.uniform(-1, 1, count) * random.exponential(1 / (sensor.at(line) * sensor.density), count)
        deposit -= (deposit > 0) * emitted * (backward > depth) * line
    kept = np.where(random.random(count) < 0.3, random.random(count), 1)
    pulses = np.concatenate([deposit * kept, deposit * (1 - kept)]) + random.normal(0, 5 / 2.355, 2 * count)
    detector = nkm.Detector.photon_counting([20, 35, 55], resolution=5, sensor=("CdTe", 1.0), charge_sharing=0.3)
    expected = np.histogram(pulses, [20, 35, 55, 200])[0] / count
    assert detector.efficiency(nkm.Spectrum([energy], [1])) == pytest.approx(expected, rel=0.05)


def test_the_callers_warning_filters_are_left_alone():
    script = (
        "import warnings, nkm_gpu; "
        "before = warnings.filters[:]; nkm_gpu.Spectrum.tube(80, {'water': 1}); assert warnings.filters == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
