"""The detector is stated and stored. Where it is not, pile-up is fitted only if rays that were left out show it."""

import h5py
import numpy as np
import pytest

import nkm_gpu as nkm
from tests import reference
from tests.shapes import PHANTOM, rod, scan_of, told, turn

TUBE, COUNTER = nkm.Spectrum.tube(120, bin_width=2), nkm.Detector.photon_counting([25, 65], resolution=7)
STEPS = np.reshape(np.meshgrid(np.linspace(0, 24, 7), np.linspace(0, 6, 4)), (2, -1))


def unstated(spectra):
    return [nkm.Spectrum(each.energies, each.weights) for each in spectra]


def counted(readings, loss):
    """By a dead time that takes the same share from all bins."""
    return reference.non_paralysable(np.array(readings), COUNTER.efficiency(TUBE), loss)


def test_simulate_and_import_state_it_and_the_file_keeps_it(run):
    beam = nkm.ParallelBeam(turn(4), 6, 1.0)
    simulated = nkm.simulate(np.ones((1, 3, 3)), nkm.Grid(3, 1), ["water"], COUNTER.spectra(TUBE), beam)
    np.save("counts.npy", np.full((4, 2, 6), 500))
    options = {"flats": [900, 800], "axes": "views,bins,columns", "angles": "0:180", "pitch": 1, "check_data": False}
    for scan in (simulated, nkm.import_scan(["counts.npy"], [TUBE], detector=COUNTER, **options)):
        scan.save("scan.h5")
        for channel in nkm.Scan.load("scan.h5").channels:
            assert channel.detector == COUNTER and channel.detector.thresholds.tolist() == [25, 65]
    with h5py.File("scan.h5") as file:
        assert file["channels/0/detector"] == file["channels/1/detector"]
    assert "photon-counting, thresholds 25, 65 keV" in run("show scan.h5")
    assert nkm.Channel(np.ones(beam.shape), TUBE, beam).detector is None
    with pytest.raises(nkm.InputError, match="must be a Detector"):
        nkm.Channel(np.ones(beam.shape), TUBE, beam, detector="CdTe")


@pytest.mark.parametrize("is_stated", [True, False])
def test_filtered_tubes_are_not_taken_for_a_counter(is_stated):
    sensor = nkm.Detector.scintillator(("CsI", 0.6))
    tubes = [nkm.Spectrum.tube(40, {"Al": 1}, bin_width=2), nkm.Spectrum.tube(80, {"Cu": 0.5}, bin_width=2)]
    phantom = [
        rod(0.2, -0.1, 1.4, water=1),
        rod(0.7, 0.2, 0.25, water=-1, Al=2.7),
        rod(-0.4, -0.5, 0.2, water=-1, Al=2.7),
    ]
    scan = scan_of(phantom, nkm.FanBeam(turn(100), 96, 0.08, 10, 20), [sensor.spectra(each)[0] for each in tubes])
    scan = told(scan, detector=[sensor if is_stated else None] * 2)
    assert nkm.calibrate(scan, phantom=["water", "Al"]).pile_up is None
    if is_stated:
        with pytest.raises(nkm.InputError, match="bins of one counter"):
            nkm.calibrate(scan, phantom=["water", "Al"], pile_up=True)


@pytest.mark.parametrize("loss", [0, 0.25])
def test_a_phantom_shows_the_pile_up_of_a_counter_that_is_not_stated(loss):
    scan = scan_of(PHANTOM, nkm.FanBeam(turn(100), 96, 0.4, 50, 90), unstated(COUNTER.spectra(TUBE)), 1e7)
    scan = told(scan, sinogram=counted([channel.sinogram for channel in scan.channels], loss))
    assert (nkm.calibrate(scan, phantom=["water", "Al"]).pile_up is not None) == bool(loss)


@pytest.mark.parametrize(("loss", "is_stated"), [(0, False), (0.15, False), (0, True)])
def test_steps_show_it_too(loss, is_stated):
    spectra = COUNTER.spectra(TUBE)
    readings = counted(nkm.forward_model(STEPS, spectra, ["PMMA", "Al"]), loss)
    readings += np.random.default_rng(0).normal(0, 1e-4, readings.shape) * np.exp(readings / 2)
    calibration = nkm.calibrate_steps(readings, STEPS, spectra if is_stated else unstated(spectra), ["PMMA", "Al"])
    assert (calibration.pile_up is not None) == (bool(loss) or is_stated)
    found = nkm.decompose(calibration.correct(readings), calibration.spectra, ["PMMA", "Al"]).sinograms
    assert np.abs(found - STEPS).max() < 0.1
