import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import nkm_gpu as nkm
from tests import reference
from tests.shapes import BODY, light_tubes, scan_of, turn, water_rms

FAN, PLANE = nkm.FanBeam(turn(25, start=0.3), 30, 0.7, 30, 50), nkm.Grid((9, 11), 0.8)
CONE, VOLUME = nkm.ConeBeam(turn(9), 14, 1.3, 30, 50, rows=5, row_offset=0.2), nkm.Grid((4, 9, 11), 0.8)


@pytest.mark.parametrize(("beam", "grid"), [(FAN, PLANE), (CONE, VOLUME)], ids=["fan", "cone"])
@pytest.mark.parametrize("leading", [(), (3,), (2, 9), (0,)])
def test_exact_rows_with_any_leading_axes(beam, grid, leading):
    a, matrix = nkm.Projector(beam, grid, projector="exact", precision="float64"), reference.matrix(beam, grid)
    random = np.random.default_rng(0)
    images, values = random.random((*leading, *grid.shape)), random.random((*leading, *beam.shape))
    rays, pixels = matrix.shape
    np.testing.assert_allclose(a(images), (images.reshape(-1, pixels) @ matrix.T).reshape(values.shape), atol=1e-9)
    np.testing.assert_allclose(a.T(values), (values.reshape(-1, rays) @ matrix).reshape(images.shape), atol=1e-9)


@pytest.mark.parametrize("projector", ["auto", "exact", "astra-strip"])
def test_scipy_inverts_it(projector):
    a = pickle.loads(pickle.dumps(nkm.Projector(FAN, PLANE, projector=projector, precision="float64")))
    operator, image = a.as_linear_operator(), np.random.default_rng(1).random(PLANE.shape)
    np.testing.assert_allclose(lsqr(operator, a(image).ravel(), atol=1e-12, btol=1e-12)[0], image.ravel(), atol=1e-5)
    np.testing.assert_allclose(operator @ np.eye(99), (operator.T @ np.eye(750)).T, atol=1e-10)


def test_mistakes():
    with pytest.raises(nkm.InputError, match=r"must end in \(9, 11\)"):
        nkm.Projector(FAN, PLANE)(np.zeros((11, 9)))
    with pytest.raises(nkm.InputError, match="finite"):
        nkm.Projector(FAN, PLANE).T(np.full(FAN.shape, np.nan))


def test_a_denoiser_is_a_prior():
    from skimage.restoration import denoise_tv_chambolle

    scan, seen = scan_of(BODY, nkm.FanBeam(turn(120), 96, 0.4, 50, 90), light_tubes(), photons=1e4), []

    def denoise(images, sigma):
        seen.append((images.shape, sigma))
        return np.stack([denoise_tv_chambolle(image, weight=sigma**2) for image in images])

    result, bare = (
        nkm.reconstruct(scan, prior=denoise),
        nkm.reconstruct(scan, prior=lambda images, sigma: images, max_epochs=3),
    )
    assert seen[0][0] == result.images.shape and water_rms(result, BODY) < 0.5 * water_rms(bare, BODY)
    result.save("r.h5")
    assert nkm.Result.load("r.h5").settings["prior"] == "function denoise"
    with pytest.raises(nkm.InputError, match="must return finite images"):
        nkm.reconstruct(scan, prior=lambda images, sigma: images[0])
