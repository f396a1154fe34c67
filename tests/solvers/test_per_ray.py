import numpy as np
import pytest
import scipy.io
from scipy.optimize import least_squares, minimize

import nkm_gpu as nkm
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.solvers.per_ray import inverse_fit
from nkm_gpu.solvers.per_ray.ray_model import RAY_STRATEGIES
from tests import reference
from tests.helpers import INSTRUCTION_SETS, NAMES, bell_spectra, error, materials, outside, tubes


def paths_up_to(limits, *shape, seed=0):
    return np.random.default_rng(seed).random((len(limits), *shape)) * np.reshape(limits, (-1, *[1] * len(shape)))


def decompose(data, spectra, names=NAMES, **options):
    return nkm.decompose(data, spectra, names, device="cpu", **options)


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("NKM_GPU_SIMD", request.param)


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-13), ("float32", 2e-6)])
def test_model_and_gradient_match_scipy(instruction_set, precision, tolerance):
    random = np.random.default_rng(0)
    spectra = [tubes()[0], nkm.Spectrum(np.sort(random.uniform(20, 120, 31)), random.random((13, 31)))]
    basis, paths = materials("water", "bone", "iodine"), paths_up_to([40, 10, 0.3], 5, 13)
    values, gradients = nkm.forward_model(paths, spectra, basis, gradient=True, precision=precision, device="cpu")
    expected = reference.readings(spectra, basis, paths)
    assert error(values, expected[0]) < tolerance and error(gradients, expected[1]) < 5 * tolerance


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 1e-4)])
def test_model_does_not_overflow(instruction_set, precision, tolerance):
    paths = np.array([[1e4, -300, 0, 5e5, 100], [1e3, -50, -40, 0, -90]])
    found = nkm.forward_model(paths, tubes(), NAMES, precision=precision, device="cpu")
    assert found == pytest.approx(reference.readings(tubes(), materials(), paths)[0], rel=tolerance)


@pytest.mark.parametrize("pair", ["I", "II"])
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 2e-6)])
def test_thick_paths_from_zero(instruction_set, pair, precision, tolerance):
    paths = np.hstack([paths_up_to([30, 8], 3000), [[0, 30, 0, 30, 1e-4], [0, 0, 8, 8, 0]]])
    basis = decompose(reference.readings(tubes(pair), materials(), paths)[0], tubes(pair), precision=precision)
    assert basis.converged.all() and error(basis.sinograms, paths) < tolerance


@pytest.mark.parametrize("count", range(1, 9))
def test_any_number_of_materials_and_spectra(count):
    random, energies = np.random.default_rng(count), np.arange(20.0, 100)
    basis = [
        nkm.Material(f"m{d}", energies, 0.1 + np.exp(-(((energies - 25 - 10 * d) / 6) ** 2))) for d in range(count)
    ]
    spectra = [
        nkm.Spectrum(energies, np.exp(-(((energies - mean) / 4) ** 2))) for mean in np.linspace(25, 95, 2 * count + 1)
    ]
    paths = random.random((count, 50))
    found = decompose(reference.readings(spectra, basis, paths)[0], spectra, basis)
    assert found.converged.all() and error(found.sinograms, paths) < 1e-10


@pytest.mark.parametrize("columns", [3, 16, 37])
def test_a_spectrum_for_each_column(columns):
    bowtie = nkm.Spectrum(
        tubes()[0].energies, [tubes()[0].filtered("Al", mm).weights for mm in np.linspace(0, 20, columns)]
    )
    spectra, paths = [bowtie, tubes()[1]], paths_up_to([30, 8], 4, 2, columns)
    assert error(decompose(reference.readings(spectra, materials(), paths)[0], spectra).sinograms, paths) < 1e-12


def test_more_spectra_than_materials_fit_best():
    spectra, air = [*bell_spectra(), nkm.Spectrum([70], [1])], np.array([900, 500, 200])
    counts = np.random.default_rng(0).poisson(
        air * np.exp(-reference.readings(spectra, materials(), np.array([8.0, 1]))[0])
    )
    data = np.log(air / counts)

    def predicted(z):
        return reference.readings(spectra, materials(), z)[0]

    squares = least_squares(lambda z: predicted(z) - data, [8, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    likely = minimize(
        lambda z: air @ np.exp(-predicted(z)) + counts @ predicted(z),
        [8, 1],
        method="Nelder-Mead",
        options={"xatol": 1e-8},
    ).x
    assert decompose(data, spectra).sinograms == pytest.approx(squares, abs=1e-5)
    assert decompose(data, spectra, photons=list(air)).sinograms == pytest.approx(likely, abs=1e-4)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_each_ray_says_why(precision, caplog):
    data = np.array([[2.0, np.nan, np.inf, 1, 1e20, -50], [1.5, 1, 1, 3, 1, 9]])
    kept = data.copy()
    basis = decompose(data, tubes("I"), precision=precision)
    assert basis.status[:3].tolist() == [nkm.Status.CONVERGED, nkm.Status.INVALID_DATA, nkm.Status.INVALID_DATA]
    assert set(basis.status[3:]) <= {nkm.Status.NO_SOLUTION, nkm.Status.ITERATION_LIMIT}
    assert (
        np.isfinite(basis.sinograms).all()
        and np.array_equal(data, kept, equal_nan=True)
        and "5 of 6 rays" in caplog.text
    )
    assert decompose(data[:, :1], tubes(), max_steps=2).status == nkm.Status.ITERATION_LIMIT
    assert decompose([np.inf, 8], tubes(), photons=1e4).status == nkm.Status.STARVED


@pytest.mark.parametrize("strategy", RAY_STRATEGIES)
def test_every_strategy_converges(strategy):
    paths = paths_up_to([20, 4], 40)
    basis = decompose(reference.readings(bell_spectra(), materials(), paths)[0], bell_spectra(), strategy=strategy)
    assert basis.converged.all() and error(basis.sinograms, paths) < 1e-10


@pytest.mark.parametrize("strategy", ["cyclic", "positive", "theta", "max-residual"])
def test_single_row_steps_are_algorithm_1s(strategy):
    spectra = [*bell_spectra(), nkm.Spectrum([35, 70], [1, 1])]
    tables = [reference.tables(spectrum, materials()) for spectrum in spectra]
    data = reference.readings(spectra, materials(), paths_up_to([20, 4], 5))[0]
    found = decompose(data, spectra, strategy=strategy, max_steps=9, theta=0.3).sinograms
    for ray, datum in enumerate(data.T):
        functions = [lambda z, t=t, g=g: g - reference.reading(*t, z)[0] for t, g in zip(tables, datum, strict=True)]
        gradients = [lambda z, t=t: -reference.reading(*t, z)[1] for t in tables]
        expected = nkm.solve_system(functions, gradients, [0, 0], strategy=strategy, max_steps=9, theta=0.3).x
        assert found[:, ray] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_a_close_start_needs_one_step_and_a_farther_one_is_not_passed(seed):
    paths, random = paths_up_to([30, 8], 200), np.random.default_rng(seed)
    data, distances = nkm.forward_model(paths, tubes(), NAMES), np.geomspace(1e-10, 1e-2, 200)
    basis = decompose(data, tubes(), initial=paths + distances * random.normal(size=paths.shape), max_steps=1)
    left = np.abs(nkm.forward_model(basis.sinograms, tubes(), NAMES) - data).max(axis=0)
    assert basis.converged[distances < 3e-9].all() and not basis.converged[distances > 1e-4].any()
    assert (left < 1e-13 * (1 + data.max(axis=0)))[basis.converged].all()


class TestFittedInverse:
    @pytest.mark.parametrize("pair", ["I", "II"])
    def test_its_error_bound_holds_between_the_checked_points(self, pair):
        paths = paths_up_to([30, 8], inverse_fit.SAMPLE)
        fit = inverse_fit.InverseFit.of(
            SpectralModel.of(tubes(pair), NAMES), nkm.forward_model(paths, tubes(pair), NAMES)
        )
        t, v = np.random.default_rng(1).uniform(-1, 1, (2, 70))
        fitted = np.einsum(
            "ti,ijd,vj->dtv",
            np.polynomial.chebyshev.chebvander(t, 99)[:, : len(fit.coefficients)],
            fit.coefficients,
            v[:, None] ** np.arange(fit.coefficients.shape[1]),
        )
        worst = np.linalg.norm(fitted - decompose(fit.band.data(t, v), tubes(pair)).sinograms, axis=0).max()
        assert fit.error <= 1e-6 and worst <= 1.1e-6 * np.sqrt(np.mean((paths**2).sum(axis=0)))

    @pytest.mark.parametrize("shape", inverse_fit.BANDS)
    def test_each_shape_of_band_holds_nearly_all_rays(self, shape, monkeypatch):
        monkeypatch.setattr(inverse_fit, "BANDS", (shape,))
        low, high = data = nkm.forward_model(paths_up_to([30, 8], 4 * inverse_fit.SAMPLE), tubes(), NAMES)
        band = inverse_fit.InverseFit.of(SpectralModel.of(tubes(), NAMES), data[:, ::4]).band
        t = np.sqrt(low + band.shift) * band.scale + band.origin
        lower, upper = band.data(t, np.array([-1.0, 1]))[1].T
        assert np.mean((np.abs(t) <= 1) & (lower <= high) & (high <= upper)) > 0.999

    @pytest.mark.parametrize(("real", "tolerance"), [(np.float32, 3e-4), (np.float64, 1e-10)])
    def test_rays_outside_it_are_solved_in_full(self, instruction_set, real, tolerance):
        paths = paths_up_to([30, 8], inverse_fit.LEAST_RAYS + 7)
        paths[:, 1:5] = [[70, 0, 25, 2], [20, 25, -2, 14]]
        data = nkm.forward_model(paths, tubes(), NAMES).astype(real)
        data[0, 5] = np.nan
        basis = decompose(data, tubes())
        assert np.flatnonzero(~basis.converged).tolist() == [5]
        assert np.abs(basis.sinograms - paths)[:, basis.converged].max() < tolerance
        assert np.array_equal(basis.sinograms, decompose(data, tubes(), threads=3).sinograms)

    def test_noisy_data_come_out_as_without_it(self, monkeypatch):
        paths = paths_up_to([30, 8], inverse_fit.LEAST_RAYS) * (np.arange(inverse_fit.LEAST_RAYS) % 3 > 0)
        data = (
            nkm.forward_model(paths, tubes(), NAMES) + np.random.default_rng(0).normal(0, 0.003, paths.shape)
        ).astype(np.float32)
        fast = decompose(data, tubes())
        monkeypatch.setattr(inverse_fit, "LEAST_RAYS", 10**9)
        assert error(fast.sinograms, decompose(data, tubes(), precision="float64").sinograms) < 2e-6


def test_cramer_rao_bound_is_met_by_simulation():
    paths, air = np.array([20.0, 2]), [4e6, 1e6]
    bound = nkm.cramer_rao_bound(paths, tubes(), NAMES, air)
    values, gradients = reference.readings(tubes(), materials(), paths)
    assert bound == pytest.approx(np.linalg.inv(gradients.T * air * np.exp(-values) @ gradients), rel=1e-9)
    data = np.log(air / np.random.default_rng(0).poisson(air * np.exp(-values), (20_000, 2))).T
    assert np.cov(decompose(data, tubes()).sinograms) == pytest.approx(bound, rel=0.04)


def test_negative_paths_that_the_data_show_are_not_held_back():
    paths, spectra = np.array([[-12.0, 30], [14, -4]]), [*tubes(), tubes("I")[1]]
    basis = decompose(nkm.forward_model(paths, spectra, NAMES), spectra, photons=1e7)
    assert basis.converged.all() and error(basis.sinograms, paths) < 1e-10


def test_spray_thorax():
    stored = scipy.io.loadmat(outside("spray/thorax_hig_3_cor.mat"), simplify_cells=True)["FWD"]
    spectra = nkm.Detector(stored["E"], stored["D"]).spectra(nkm.Spectrum(stored["E"], stored["N0"]))
    basis = [nkm.Material(name, stored["E"], column) for name, column in zip("abc", stored["T"].T, strict=True)]
    air = stored["D"] @ stored["N0"]
    for photons in (None, air):
        found = decompose(np.log(air[:, None] / stored["S_mean"]), spectra, basis, photons=photons)
        assert error(found.sinograms, stored["A"]) < 1e-8
    with np.errstate(divide="ignore"):
        noisy = decompose(np.log(air[:, None] / stored["S"]), spectra, basis, photons=air)
    assert (
        np.isfinite(noisy.sinograms).all()
        and (noisy.status[(stored["S"] == 0).any(axis=0)] == nkm.Status.STARVED).all()
    )
    deviations = (noisy.sinograms - stored["A"]) ** 2 / np.einsum(
        "iir->ir", nkm.cramer_rao_bound(stored["A"], spectra, basis, air)
    )
    assert deviations[:, stored["S_mean"].min(axis=0) > 1000].mean(axis=1) == pytest.approx(1, abs=0.2)
    assert deviations.mean(axis=1).max() < 1.6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((3, 4)), tubes(), NAMES), r"must be \(2, \.\.\.\)"),
        (([np.ones(3), np.ones(4)], tubes(), NAMES), "one shape"),
        ((np.ones((2, 4)), tubes(), ["water", "H2O"]), "cannot tell apart"),
        ((np.ones((2, 4)), [tubes()[0]] * 2, NAMES), "cannot tell apart"),
        ((np.ones((2, 4)), tubes(), [*NAMES, "iodine"]), "2 spectra cannot tell apart 3"),
        ((np.ones((2, 4)), tubes(), ["water", nkm.Material("short", [1, 100], [9, 1])]), "covers 1 to 100 keV"),
        ((np.ones((1, 4)), [nkm.Spectrum([60], np.ones((5, 1)))], ["water"]), "5 rows but the detector has 4"),
        ((np.ones((2, 4), complex), tubes(), NAMES), "real numbers"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(nkm.InputError, match=message):
        nkm.decompose(*arguments)


UNFILTERED = [{}, {"Be": 0.127}, {"Al": 0.05}]


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("filters", UNFILTERED, ids=str)
def test_unfiltered_tubes_are_solved_exactly(filters, precision):
    spectra = [nkm.Spectrum.tube(50, filters), nkm.Spectrum.tube(120, {"Cu": 0.5})]
    paths = np.stack(np.meshgrid(np.linspace(0.1, 6, 30), np.linspace(0, 1, 11))).reshape(2, -1)
    found = nkm.decompose(reference.readings(spectra, materials(), paths)[0], spectra, NAMES, precision=precision)
    assert found.converged.all() and np.abs(found.sinograms - paths).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 4, 8, 11])
def test_a_converged_ray_fits_as_well_as_scipys(seed):
    random = np.random.default_rng(seed)
    spectra = [
        nkm.Spectrum.tube(kvp, UNFILTERED[random.integers(3)], bin_width=2)
        for kvp in random.uniform([40, 70], [60, 90]).round()
    ]
    spectra.append(nkm.Spectrum.tube(120, {"Cu": 0.5}, bin_width=2))
    tables = [reference.tables(spectrum, materials()) for spectrum in spectra]
    paths = random.random((2, 25)) * [[6], [1]] * 10 ** random.uniform(-2, 0.5, 25)
    data = reference.readings(spectra, materials(), paths)[0] * random.normal(1, 0.05, (3, 25)) + random.normal(
        0, 0.005, (3, 25)
    )
    found = nkm.decompose(data, spectra, NAMES)

    def residuals(z, datum):
        return np.array([reference.reading(*table, z)[0] for table in tables]) - datum

    assert found.converged.mean() > 0.8
    worse = 0
    for ours, true, datum in zip(
        found.sinograms.T[found.converged], paths.T[found.converged], data.T[found.converged], strict=True
    ):
        best = min(least_squares(residuals, start, args=(datum,), method="lm").cost for start in (true, [1, 1]))
        worse += np.linalg.norm(residuals(ours, datum)) > 1.02 * np.sqrt(2 * best) + 1e-4
    assert not worse
