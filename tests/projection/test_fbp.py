"""FBP of closed-form projections of an off-center Gaussian."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.projection import fbp
from nkm_gpu.projection.fbp import filtered_backprojection
from tests import reference

CENTER = np.array([2.0, -1.0, 0.3])


def turn(degrees, views=120, start=0.4):
    return start + np.radians(degrees) * np.arange(views) / views


BEAMS = {
    "parallel": nkm.ParallelBeam(turn(180), 128, 0.15, 0.2),
    "parallel, full turn": nkm.ParallelBeam(turn(360), 128, 0.15),
    "parallel, 270 degrees": nkm.ParallelBeam(turn(270), 128, 0.15),
    "parallel, uneven": nkm.ParallelBeam(
        np.random.default_rng(0).permutation(turn(180) + 0.1 * np.sin(2 * turn(180))), 128, 0.15
    ),
    "flat": nkm.FanBeam(turn(360), 128, 0.3, 25, 45, 0.4),
    "curved": nkm.FanBeam(turn(360), 128, 0.3, 25, 45, -0.4, True),
    "half detector": nkm.FanBeam(turn(360, 240), 80, 0.3, 25, 45, 8.0),
    "flat, short": nkm.FanBeam(turn(230), 128, 0.3, 25, 45),
    "curved, short, backward": nkm.FanBeam(turn(-240), 128, 0.3, 25, 45, curved=True),
    "cone": nkm.ConeBeam(turn(360), 128, 0.3, 60, 100, 0.4, rows=30, row_pitch=0.25, row_offset=0.3),
    "cone, curved, short": nkm.ConeBeam(turn(220), 128, 0.3, 60, 100, curved=True, rows=30),
}


@pytest.mark.parametrize("name", BEAMS)
def test_a_gaussian_comes_back(name):
    beam = BEAMS[name]
    center, grid = (
        (CENTER, nkm.Grid((5, 40, 44), 0.25, slice_thickness=0.4))
        if beam.rows
        else (CENTER * [1, 1, 0], nkm.Grid((40, 44), 0.25))
    )
    points, directions = reference.rays(beam)
    sinogram = np.sqrt(2 * np.pi) * np.exp(-(np.cross(points - center, directions) ** 2).sum(axis=1) / 2)
    image = filtered_backprojection(
        CpuBackend(), np.float64, sinogram.reshape(1, beam.views, -1, beam.columns), beam, grid
    )[0]
    x, y, z = grid.coordinates()
    # FDK gives a voxel's mean over its height.
    heights = z[:, None] + np.linspace(-0.45, 0.45, 10) * grid.slice_thickness * bool(beam.rows)
    along_z = np.exp(-((heights - center[2]) ** 2) / 2).mean(axis=1)[:, None, None]
    assert np.abs(image - along_z * np.exp(-((x - center[0]) ** 2 + (y[:, None] - center[1]) ** 2) / 2)).max() < 0.012


@pytest.mark.parametrize("pixel", [0.15, 0.2, 0.25])
def test_fdk_by_footprints_is_no_noisier_than_by_interpolation(pixel, monkeypatch):
    beam, grid = nkm.ConeBeam(turn(360), 64, 0.36, 54, 95, rows=32), nkm.Grid((16, 32, 32), pixel, slice_thickness=0.21)
    noise = np.random.default_rng(0).standard_normal((1, *beam.shape))
    by_footprints = filtered_backprojection(CpuBackend(), np.float32, np.float32(noise), beam, grid).std()
    monkeypatch.setattr(fbp, "FINEST_VOXEL", np.inf)
    by_interpolation = filtered_backprojection(CpuBackend(), np.float32, np.float32(noise), beam, grid).std()
    assert 0.85 < by_footprints / by_interpolation < 1.02


def test_too_few_angles_are_refused():
    beam = nkm.FanBeam(turn(180), 128, 0.3, 25, 45)
    scan = nkm.Scan([nkm.Channel(np.zeros(beam.shape), nkm.Spectrum([60], [1]), beam)])
    with pytest.raises(nkm.InputError, match="needs 226 degrees.*has 180"):
        nkm.reconstruct(scan, ["water"], inversion="fbp")
