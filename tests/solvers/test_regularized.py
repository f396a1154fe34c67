import numpy as np
import pytest
from scipy.optimize import minimize

import nkm_gpu as nkm
from nkm_gpu.physics.model import whitening
from nkm_gpu.reconstruction.domain import Domain
from nkm_gpu.solvers import regularized
from nkm_gpu.solvers.misfit import OUTLIER
from nkm_gpu.solvers.priors import joint_huber
from tests import reference
from tests.helpers import (
    NAMES,
    bell_spectra,
    error,
    materials,
    outside,
    small_scan,
    stacked,
    tubes,
    with_sinograms,
    xcist_scores,
    xcist_truth,
)


def solve(scan, grid, names=NAMES, **options):
    return nkm.reconstruct(scan, names, grid, device="cpu", **options)


def huber(size, knee):
    return np.where(size < knee, size**2 / (2 * knee), size - knee / 2)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "bounds", "outlier", "cone"])
@pytest.mark.parametrize("projector", ["exact", "footprint"])
def test_it_finds_the_minimum_of_the_documented_objective(monkeypatch, case, projector):
    made, build = [], regularized.Regularized.__init__
    monkeypatch.setattr(
        regularized.Regularized,
        "__init__",
        lambda *arguments, **options: made.append(arguments) or build(*arguments, **options),
    )
    scan, truth, grid = small_scan(6, views=10, photons=2e4)
    if case == "cone":
        grid, beams = (
            nkm.Grid((2, 6, 6), 2, slice_thickness=1.3),
            [nkm.ConeBeam(np.arange(9) * 0.7 + turn, 12, 2.1, 30, 50, rows=3, row_offset=0.2) for turn in (0, 0.3)],
        )
        scan = nkm.simulate(stacked(truth, 2), grid, NAMES, bell_spectra(), beams, photons=2e4)
    scan.channels[0].sinogram[3, ..., 8] += case == "outlier"
    bounds = (0, 0.8) if case == "bounds" else None
    monkeypatch.setattr(Domain, "around", lambda domain, outline, heights: domain)
    options = {
        "projector": projector,
        "prior": "joint-huber",
        "precision": "float64",
        "tolerance": 1e-10,
        "max_epochs": 1000,
    }
    found = solve(scan, grid, noise=0.03, bounds=bounds, **options).images
    if projector == "footprint":
        monkeypatch.setattr(reference, "matrix", footprint_matrix)
    system, whiten = (
        reference.System(scan, materials(), grid),
        whitening(made[0][3], joint_huber.JointHuber.emphasis)[0][0],
    )

    def objective(flat):
        white = np.tensordot(whiten, flat.reshape(found.shape), 1)
        scales = [grid.pixel_size / grid.slice_thickness, 1, 1][-len(grid.shape) :]
        squares = sum(
            (scale * np.diff(white, axis=axis, append=white.take([-1], axis))) ** 2
            for axis, scale in enumerate(scales, 1)
        )
        misfit = OUTLIER * huber(np.abs(system.evaluate(flat.reshape(2, -1))[0]) / 0.03, OUTLIER)
        return (
            misfit.sum() + joint_huber.JointHuber.strength * huber(np.sqrt(squares.sum(axis=0)), joint_huber.KNEE).sum()
        )

    polished = minimize(
        objective, found.ravel(), method="L-BFGS-B", bounds=bounds and [bounds] * found.size, options={"maxiter": 20}
    )
    assert objective(found.ravel()) <= polished.fun * (1 + 1e-9)
    assert bounds is None or (found.min(), found.max()) == bounds


@pytest.fixture(scope="module")
def head():
    """Simulated four times finer than it is reconstructed."""
    fine, angles = nkm.forbild(384), np.arange(150) * np.pi / 75

    def scan(photons, shift=0):
        beams = [nkm.FanBeam(angles + turn, 170, 0.29, 54, 95, 0.07) for turn in (0, shift)]
        return nkm.simulate(fine, nkm.Grid(384, 25.6 / 384), NAMES, tubes(), beams, photons=photons)

    return scan, fine.reshape(2, 96, 4, 96, 4).mean(axis=(2, 4)), nkm.Grid(96, 25.6 / 96)


@pytest.mark.parametrize("photons", [1e4, 1e5, 1e6])
@pytest.mark.parametrize("shift", [0, np.pi / 150])
def test_defaults_beat_fbp_at_any_dose(head, photons, shift):
    scan, truth, grid = head
    low, high = scan(photons, shift).channels
    between = (high.sinogram + np.roll(high.sinogram, 1, axis=0)) / 2 if shift else high.sinogram
    result = solve(nkm.Scan([low, high]), grid)
    fbp = solve(nkm.Scan([low, nkm.Channel(between, high.spectrum, low.geometry)]), grid, inversion="fbp")
    brain = np.s_[50:75, 30:60]
    assert result.converged and error(result.images, truth) < error(fbp.images, truth)
    assert result.vmi(70)[brain].std() < 0.5 * fbp.vmi(70)[brain].std()


@pytest.mark.slow
def test_more_epochs_do_not_spoil_it_and_a_number_scales_it(head, monkeypatch):
    # The iteration's own images: trimming helps an early stop more than it helps the minimum.
    monkeypatch.setattr(joint_huber.ContrastHuber, "is_postprocessed", False)
    scan, truth, grid = head
    usual, long = solve(scan(1e5, 0.02), grid), solve(scan(1e5, 0.02), grid, tolerance=0, max_epochs=80)
    assert (
        error(long.images, truth) < 1.1 * error(usual.images, truth)
        and long.history[-1].change < 0.1 * usual.history[-1].change
    )
    weak, strong = (
        solve(scan(1e5, 0.02), grid, regularization=scale).vmi(70)[50:75, 30:60].std() for scale in (0.2, 3)
    )
    assert weak > usual.vmi(70)[50:75, 30:60].std() > strong


def test_noise_is_estimated_without_photons(head):
    scan, _, grid = head
    unknown = nkm.Scan(nkm.Channel(c.sinogram, c.spectrum, c.geometry) for c in scan(1e4, 0.02).channels)
    assert error(solve(unknown, grid).images, solve(scan(1e4, 0.02), grid).images) < 0.06


def test_an_empty_scan_gives_empty_images():
    scan, _, grid = small_scan()
    for regularization in (0, "auto"):
        result = solve(with_sinograms(scan, np.zeros_like), grid, regularization=regularization)
        assert np.abs(result.images).max() < 1e-3 and not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limits"),
    [("switching_noiseless", (3, 48, 10)), ("matched_noiseless", (3, 48, 10)), ("switching_noisy", (8, 50, 10))],
)
def test_xcist_scans(name, limits):
    scan, grid = nkm.Scan.load(outside(f"xcist/{name}.h5")), nkm.Grid(256, 0.1)
    result = solve(scan, grid)
    assert all(np.less_equal(xcist_scores(result), limits)) and not result.warnings
    iodine, discs = solve(scan, grid, ["water", "iodine"]).concentration("iodine"), xcist_truth()[3]
    assert [iodine[discs[f"water_20C_iodine_{mg}mg"]].mean() for mg in (5, 10)] == pytest.approx([5, 10], abs=0.3)


def footprint_matrix(beam, grid):
    operator = nkm.Projector(beam, grid, projector="footprint", precision="float64").as_linear_operator()
    return operator @ np.eye(operator.shape[1])
