import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import nkm_gpu as nkm
from nkm_gpu.inspection.blur import blurred_photon_noise
from tests.shapes import light_tubes, rod, scan_of, told, turn

WATER = [rod(0.3, 0, 8, water=1)]


def blurred(shapes, beam, photons, spread, seed=0):
    scan = scan_of(shapes, beam, light_tubes(), photons, seed)
    widths = (0, *[spread] * (len(beam.shape) - 1))
    return told(
        scan, sinogram=[-np.log(gaussian_filter(np.exp(-c.sinogram), widths, mode="nearest")) for c in scan.channels]
    )


def photons_found(scan):
    frames = scan.channels[0].sinogram.reshape(32, -1, scan.channels[0].geometry.columns)
    return 1 / blurred_photon_noise(frames, frames, 2)


@pytest.mark.parametrize("rows", [None, 24])
@pytest.mark.parametrize("spread", [0, 0.6, 1.0])
@pytest.mark.parametrize("photons", [3e3, 1e6])
def test_the_photons_are_found_behind_any_blur(rows, spread, photons):
    sizes = turn(32), 256, 0.14, 50, 90
    beam = nkm.ConeBeam(*sizes, rows=rows) if rows else nkm.FanBeam(*sizes)
    assert 0.7 < photons_found(blurred(WATER, beam, photons, spread)) / photons < 1.45


@pytest.mark.parametrize("radius", [9.2, 12])
def test_foam_round_the_object_is_not_taken_for_blurred_noise(radius):
    random = np.random.default_rng(0)
    foam = [rod(0.4, 0.3, radius, water=0.02), *(rod(*random.uniform(-9, 9, 2), 0.15, water=0.02) for _ in range(60))]
    scan = blurred([*WATER, *foam], nkm.FanBeam(turn(32), 256, 0.14, 50, 90), 1e6, 0)
    assert 0.7 < photons_found(scan) / 1e6 < 1.3


def test_maps_are_no_noisier_than_with_stated_photons():
    scan = blurred(WATER, nkm.FanBeam(turn(160), 128, 0.28, 50, 90), 5e4, 0.8)
    noise = [
        nkm.reconstruct(told(scan, photons=[photons] * 2), ["water", "iodine"]).images[:, 44:84, 44:84].std(axis=(1, 2))
        for photons in (5e4, None)
    ]
    assert (noise[1] < 1.25 * noise[0]).all()
