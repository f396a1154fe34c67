import numpy as np
import pytest

from tests import reference
from tests.helpers import materials, small_scan


def test_simulation_matches_the_reference():
    scan, truth, grid = small_scan(8, slices=18)
    for channel in scan.channels:
        paths = truth.reshape(2, 18, -1) @ reference.matrix(channel.geometry, grid).T
        expected = reference.readings([channel.spectrum], materials(), paths)[0].reshape(18, *channel.geometry.shape)
        assert np.abs(channel.sinogram - expected.swapaxes(0, 1)).max() < 1e-11


def test_noise_is_poisson_and_seeded():
    clean, first, again, other = (
        small_scan(24, photons=dose, seed=seed)[0].channels
        for dose, seed in ((None, 0), ([1e4, 1e5], 1), ([1e4, 1e5], 1), ([1e4, 1e5], 2))
    )
    assert np.array_equal(first[0].sinogram, again[0].sinogram) and not np.array_equal(
        first[0].sinogram, other[0].sinogram
    )
    for noisy, exact in zip(first, clean, strict=True):
        counts, mean = (noisy.photons * np.exp(-channel.sinogram) for channel in (noisy, exact))
        assert np.mean((counts - mean) ** 2 / mean) == pytest.approx(1, abs=0.07)
