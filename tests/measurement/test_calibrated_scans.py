"""A calibration on its way through a reconstruction: in slabs, on a device, and on bare readings."""

import collections
import dataclasses

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.calibration_record import ChannelFit
from nkm_gpu.inspection.calibrated import chain_for_scan, detector_of
from nkm_gpu.inspection.rings import RingFit
from nkm_gpu.jobs.file_job import decisions
from nkm_gpu.jobs.settings import JobSettings
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.measurement.scatter import Scatter
from nkm_gpu.physics.model import SpectralModel
from tests.helpers import error, with_sinograms
from tests.shapes import ball, light_tubes, scan_of, told, turn

EGG = [((0, 0, 0), (6, 6, 8), {"water": 1}), ball(2, 1, 0, 1.5, bone=0.5)]


def lab(beam, gain_spread=0.0):
    """A scan with scatter, a heel and a nonlinear readout; the same without them; and its calibration."""
    ideal = scan_of(EGG, beam, light_tubes())
    fits = tuple(
        ChannelFit(
            nominal=spectrum,
            spectrum=spectrum,
            readout=Readout(0.02, 1e-4, 0.01, 0.01),
            scatter_widths=np.array([5.0]),
            scatter_amplitudes=np.array([0.04]),
            scatter_share=0.01,
            detector=detector_of(beam),
            hardening=np.empty(0),
            deepest_reading=5.0,
            uncertainty=0.001,
            held_out=np.ones((3, 4)),
            heel=np.array([beam.row_positions(), np.linspace(-1, 1, beam.rows)]),
        )
        for spectrum in light_tubes()
    )
    calibration = nkm.Calibration(source="phantom", channels=fits, covered_paths={})
    shares = chain_for_scan(calibration, ideal, True).forward([np.exp(-c.sinogram) for c in ideal.channels])
    gains = np.random.default_rng(0).normal(0, gain_spread, (2, 1, *beam.shape[1:]))
    return told(ideal, sinogram=(gains - np.log(shares)).astype("f4")), ideal, calibration


def test_bare_readings_lose_their_heel_and_scatter_as_a_scan_does():
    scan, ideal, calibration = lab(nkm.ConeBeam(turn(3), 48, 0.6, 50, 90, rows=20))
    applied = np.array([channel.sinogram for channel in calibration.apply(scan).channels])
    assert calibration.correct([channel.sinogram for channel in scan.channels]) == pytest.approx(applied, abs=1e-5)
    assert applied[0] == pytest.approx(ideal.channels[0].sinogram, abs=1e-3)


def test_a_heel_that_cannot_be_placed_is_not_dropped_in_silence(caplog):
    calibration = lab(nkm.ConeBeam(turn(3), 48, 0.6, 50, 90, rows=20))[2]
    with pytest.raises(nkm.InputError, match=r"Use apply\(scan\)"):
        calibration.correct(np.ones((2, 5, 48)))
    fits = tuple(dataclasses.replace(fit, scatter_amplitudes=np.zeros(1)) for fit in calibration.channels)
    dataclasses.replace(calibration, channels=fits).correct(np.ones((2, 5, 48)))
    assert "heel is not corrected" in caplog.text


@pytest.mark.parametrize("roll", [0, 0.02])
def test_slabs_find_each_views_scatter_once_and_give_the_whole_image(monkeypatch, roll):
    scan, ideal, calibration = lab(nkm.ConeBeam(turn(90), 48, 0.6, 50, 90, rows=64, roll=roll))
    grid, times, fields = nkm.Grid((64, 48, 48), 1 / 3), collections.Counter(), Scatter.fields
    whole = nkm.reconstruct(scan, grid=grid, calibration=calibration, inversion="fbp")

    def counting(self, signal):
        times.update((signal.channels[0], view) for view in signal.at.views)
        return fields(self, signal)

    monkeypatch.setattr(Scatter, "fields", counting)
    scan.save("scan.h5")
    options = {"calibration": calibration, "inversion": "fbp", "memory": 0.009}
    nkm.reconstruct_file("scan.h5", "result.h5", grid=grid, **options)
    assert len(times) == 180 and set(times.values()) == {1}
    assert len(decisions("scan.h5", JobSettings.of(["water", "bone"], grid, options)).plan.parts) > 2
    assert error(nkm.Result.load("result.h5").images, whole.images) < 1e-4
    assert error(whole.images, nkm.reconstruct(ideal, grid=grid, inversion="fbp").images) < 2e-3


@pytest.mark.slow
def test_a_calibrated_scan_with_rings_stays_on_its_device_and_matches_the_cpu(mock, cupy, monkeypatch):
    # As far fewer than the cells as on a real detector.
    monkeypatch.setattr("nkm_gpu.measurement.scatter.COARSE_POINTS", 16)
    scan, _, calibration = lab(nkm.ConeBeam(turn(140), 40, 0.7, 50, 90, rows=24, row_pitch=0.2), gain_spread=0.01)
    grid, resident = nkm.Grid((4, 24, 24), 0.6, slice_thickness=0.3), with_sinograms(scan, cupy.asarray)
    options = {"grid": grid, "calibration": calibration, "inversion": "fbp"}
    mock.log.clear()
    found = nkm.reconstruct(resident, **options)
    downloads = sorted(work.size for work in mock.of_kind("download"))
    expected = nkm.reconstruct(scan, device="cpu", **options)
    assert "rings" in {finding.code for finding in found.findings} and error(found.images.get(), expected.images) < 1e-3
    assert downloads[-1] < scan.channels[0].sinogram.nbytes / 2
    assert isinstance(calibration.apply(resident, keep_on_device=True).channels[0].sinogram, cupy.ndarray)
    assert isinstance(calibration.apply(resident).channels[0].sinogram, np.ndarray)


def test_the_rings_kernels_on_cuda_give_what_the_cpu_does(cuda_device):
    beam = nkm.FanBeam(turn(24, 220), 20, 1.4, 50, 90)
    frames, model = (
        scan_of(EGG, beam, light_tubes(), slices=3).channels[0].sinogram,
        SpectralModel.of(light_tubes()[:1], ["water"]),
    )
    errors = np.random.default_rng(0).normal(0, 0.01, (3, 20))
    with open_backend(cuda_device) as backend:
        found = RingFit(beam, 0.01).refined(backend, frames + errors, model, errors / 2)
    assert found == pytest.approx(
        RingFit(beam, 0.01).refined(CpuBackend(), frames + errors, model, errors / 2), abs=1e-5
    )
