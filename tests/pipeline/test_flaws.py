"""What `simulate` can add to a scan, and scatter that the user supplies."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.cli.parity import bell_spectra
from tests.helpers import NAMES
from tests.shapes import BODY, light_tubes, scan_of, told, turn, water_rms

BEAM, GRID = nkm.ParallelBeam(turn(40, 180), 60, 0.4), nkm.Grid(48, 0.5)


def sinogram(beam=BEAM, **options):
    return nkm.simulate(nkm.forbild(48), GRID, NAMES, bell_spectra()[:1], beam, **options).channels[0].sinogram


def test_an_axis_error_shifts_the_views():
    assert sinogram(axis_error=3)[:, 3:] == pytest.approx(sinogram()[:, :-3], abs=1e-9)


def test_finite_cells_average_intensities():
    fine = np.exp(-sinogram(nkm.ParallelBeam(BEAM.angles, 180, 0.4 / 3)))
    assert np.exp(-sinogram(cell_samples=3)) == pytest.approx(fine.reshape(40, 60, 3).mean(axis=2))


def test_gains_are_the_same_in_every_view():
    difference = sinogram(gain_spread=0.02) - sinogram()
    assert np.ptp(difference, axis=0).max() < 1e-12 and difference.std() == pytest.approx(0.02, rel=0.25)


def test_scatter_is_the_stated_convolution():
    plain, places = sinogram(), BEAM.positions()
    kernel = np.exp(-(((places[:, None] - places) / 4.8) ** 2) / 2) / (4.8 * np.sqrt(2 * np.pi)) * 0.4
    assert np.exp(-sinogram(scatter=0.05)) == pytest.approx(np.exp(-plain) + 0.05 * (np.exp(-plain) * plain) @ kernel)


def test_given_scatter_is_removed_and_its_noise_is_weighed():
    clean = scan_of(BODY, nkm.FanBeam(turn(90), 96, 0.4, 50, 90), light_tubes(), None)
    random, scatter = np.random.default_rng(0), 0.05
    scan = told(
        clean,
        photons=[1e5] * 2,
        sinogram=[-np.log(random.poisson(1e5 * (np.exp(-c.sinogram) + scatter)) / 1e5) for c in clean.channels],
    )
    removed = scan.without_scatter(scatter)
    raw, weighed, unweighed = (
        nkm.reconstruct(data, method="one-step") for data in (scan, removed, told(removed, removed_scatter=[None] * 2))
    )
    assert water_rms(raw, BODY) > 100 and water_rms(weighed, BODY) < min(12, water_rms(unweighed, BODY))
    assert weighed.history[-1].residual < 0.95 * unweighed.history[-1].residual
    with pytest.raises(nkm.InputError, match="share of the signal in air"):
        scan.without_scatter(500)
