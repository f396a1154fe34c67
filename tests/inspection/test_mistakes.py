import numpy as np
import pytest

import nkm_gpu as nkm
from tests.helpers import NAMES, small_scan, with_sinograms


class TestMistakes:
    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (np.negative, "Change its sign"),
            (lambda g: 5e4 * np.exp(-g), "raw counts"),
            (lambda g: np.exp(-g), "transmission"),
            (np.transpose, "transposed"),
            (lambda g: g * np.nan, "no usable ray"),
        ],
    )
    def test_wrong_values(self, change, message):
        scan, _, grid = small_scan(photons=1e5)
        with pytest.raises(nkm.InputError, match=message):
            nkm.reconstruct(with_sinograms(scan, change), NAMES, grid)

    def test_swapped_channels(self):
        (low, high), grid = small_scan()[0].channels, small_scan()[2]
        swapped = nkm.Scan(
            [
                nkm.Channel(high.sinogram, low.spectrum, high.geometry),
                nkm.Channel(low.sinogram, high.spectrum, low.geometry),
            ]
        )
        with pytest.raises(nkm.InputError, match="swapped"):
            nkm.reconstruct(swapped, NAMES, grid)
        assert np.isfinite(nkm.reconstruct(swapped, NAMES, grid, check_data=False).images).all()

    @pytest.mark.parametrize(
        ("scale", "offset", "message"), [(10, 0, "ten times off"), (0.1, 0, "ten times off"), (1, 1.5, "geometry")]
    )
    def test_wrong_geometry(self, scale, offset, message):
        channels = small_scan(32)[0].channels
        beams = [nkm.ParallelBeam(c.geometry.angles, 96, c.geometry.pitch * scale, offset) for c in channels]
        scan = nkm.Scan(nkm.Channel(c.sinogram, c.spectrum, beam) for c, beam in zip(channels, beams, strict=True))
        assert message in " ".join(nkm.reconstruct(scan, NAMES, nkm.Grid(40, 0.5 * scale)).warnings)

    def test_an_object_wider_than_the_grid(self):
        scan, _, grid = small_scan()
        assert "wider than the grid" in nkm.reconstruct(scan, NAMES, nkm.Grid(10, 1), projector="exact").warnings[0]
        assert not nkm.reconstruct(scan, NAMES, grid).warnings
