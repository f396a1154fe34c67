import numpy as np
import pytest

import nkm_gpu as nkm
from tests.helpers import materials


def result_of(names, *pixels):
    images = np.transpose(pixels)[:, None].astype(float)
    grid = nkm.Grid(images.shape[1:], 1)
    return nkm.Result(
        images=images,
        materials=tuple(materials(*names)),
        grid=grid,
        stop_reason="direct",
        residual=0,
        history=(),
        settings={},
    )


def test_vmis():
    result = result_of(["water", "bone"], (1, 0), (0, 0), (0, 1.92))
    assert result.vmi(60)[0] == pytest.approx([0.2059, 0, 0.3148 * 1.92], rel=1e-3)
    assert result.vmi(60, unit="HU")[0] == pytest.approx([0, -1000, 1935], abs=2)


def test_contrast_agent():
    result = result_of(["water", "iodine"], (1, 0.005))
    assert result.concentration("iodine") == pytest.approx(5)
    assert result.vmi(60, unit="HU") == pytest.approx(184, abs=1) and result.virtual_non_contrast(60) == pytest.approx(
        0, abs=1e-9
    )
    with pytest.raises(nkm.InputError, match="not among"):
        result.concentration("gadolinium")


def test_electron_density_and_atomic_number_of_the_basis():
    result = result_of(["water", "aluminum"], (1, 0), (0, 2.699), (0, 0))
    assert result.electron_density()[0] == pytest.approx([1, 2.343, 0], abs=2e-3)
    assert result.effective_atomic_number()[0] == pytest.approx([7.42, 13, 0], abs=0.01)


def test_a_material_outside_the_basis():
    spectra = [nkm.Spectrum([50], [1]), nkm.Spectrum([100], [1])]
    paths = nkm.decompose(nkm.forward_model([1.19], spectra, ["pmma"]), spectra, ["water", "bone"]).sinograms
    result = result_of(["water", "bone"], paths)
    assert result.electron_density() == pytest.approx(
        1.156, abs=0.01
    ) and result.effective_atomic_number() == pytest.approx(6.47, abs=0.3)
