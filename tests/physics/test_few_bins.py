import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.physics.few_bins import with_few_bins
from nkm_gpu.physics.model import SpectralModel
from tests import reference

TUBES = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
BINS = nkm.Detector.photon_counting([22, 34, 51, 64, 80], resolution=8, charge_sharing=0.2).spectra(TUBES[1])


@pytest.mark.parametrize(
    ("spectra", "most_paths"),
    [
        (TUBES, {"water": 40, "bone": 8}),
        (TUBES, {"water": 40, "iodine": 0.3}),
        (BINS, {"water": 40, "I": 0.2, "Gd": 0.2}),
    ],
)
def test_few_bins_read_as_all_do(spectra, most_paths):
    model = SpectralModel.of(spectra, list(most_paths))
    few = with_few_bins(model)
    assert few.energies.size < 0.4 * np.count_nonzero(model.mean_weights)
    paths = np.random.default_rng(1).random((200, len(most_paths))) * list(most_paths.values())
    paths[0] = 0
    values, gradients = reference.readings(spectra, model.materials, paths.T)
    np.testing.assert_allclose(few.bin_shares(paths)[0].T, values, atol=5e-5)
    np.testing.assert_allclose(few.jacobian(paths).transpose(1, 2, 0), gradients, rtol=2e-3)
