"""Algorithm 1, the paper's lemmas as seeded properties, and the diagnostics."""

import itertools

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu import diagnostics
from nkm_gpu.solvers.general import SYSTEM_STRATEGIES
from tests import reference
from tests.helpers import NAMES, bell_spectra, materials, small_scan, tubes

SEEDS = range(8)


class Rays:
    """A random per-ray system. Each material stands out in its own spectrum's bins; `spread` bends the rows."""

    def __init__(self, seed, spread, contrast=1.0):
        random, energies = np.random.default_rng(seed), np.arange(30.0, 38)
        own = np.kron(np.eye(2), np.ones(4))
        self.spectra = [nkm.Spectrum(energies, row * random.uniform(0.2, 1, 8)) for row in own]
        tables = (1 + contrast * own) * random.uniform(1, 1 + spread, (2, 8))
        self.materials = [nkm.Material(name, energies, table) for name, table in zip("ab", tables, strict=True)]
        self.solution, self.start, self.random = random.uniform(0, 3, 2), random.normal(0, 3, 2), random
        self.data = self.readings(self.solution)[0]
        # Each row's gradient stays among its own bins, so the largest of their gammas serves.
        self.gamma = max(diagnostics.gamma_b([spectrum], self.materials) for spectrum in self.spectra)

    def readings(self, z):
        return reference.readings(self.spectra, self.materials, z)

    def residuals(self, z):
        return self.data - self.readings(z)[0]

    def steps(self, strategy, count=25):
        """(row, x before, x after)"""
        functions = [lambda z, p=p: self.residuals(z)[p] for p in range(2)]
        gradients = [lambda z, p=p: -self.readings(z)[1][p] for p in range(2)]
        points = [self.start]
        rows = nkm.solve_system(
            functions, gradients, self.start, strategy=strategy, max_steps=count, callback=lambda _, x: points.append(x)
        ).rows
        return [(row, *pair) for row, pair in zip(rows, itertools.pairwise(points), strict=True)]


@pytest.mark.parametrize("seed", SEEDS)
class TestLemmas:
    @pytest.mark.parametrize("strategy", SYSTEM_STRATEGIES)
    def test_the_chosen_residual_is_not_negative_after_a_step(self, seed, strategy):
        system = Rays(seed, 3)
        assert min(system.residuals(after)[row] for row, _, after in system.steps(strategy, 8)) > -1e-13

    def test_distance_never_grows_under_strategy_1(self, seed):
        system = Rays(seed, 3)
        positive = [pair for row, *pair in system.steps("positive") if system.residuals(pair[0])[row] > 0]
        distances = np.linalg.norm(np.array(positive) - system.solution, axis=2)
        assert len(positive) > 2 and (distances[:, 1] <= distances[:, 0] + 1e-13).all()

    def test_a_step_contracts_its_residual_by_c_of_gamma(self, seed):
        system = Rays(seed, 0.6)
        factor = system.gamma + system.gamma**2 / 2 - system.gamma**3 / 2
        steps = [
            (system.residuals(before)[row], system.residuals(after)[row])
            for row, before, after in system.steps("positive")
        ]
        assert factor < 1 and all(abs(after) <= factor * before + 1e-14 for before, after in steps if before > 0)

    def test_gradients_keep_their_angle_and_length(self, seed):
        system = Rays(seed, 0.6)
        first, second = (system.readings(system.random.normal(0, 10, (2, 200)))[1] for _ in range(2))
        lengths = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1)
        assert ((first * second).sum(axis=1) / np.prod(lengths, axis=0) >= 1 - system.gamma**2 / 2).all()
        assert (np.abs(lengths[0] / lengths[1] - 1) <= system.gamma).all()

    @pytest.mark.parametrize("strategy", ["max-residual", "theta"])
    def test_the_linear_rate_where_the_conditions_hold(self, seed, strategy):
        system = Rays(seed, 0.03, contrast=3)
        kappa = float(diagnostics.kappa_f(system.spectra, system.materials, system.solution))
        rate = diagnostics.guaranteed_rate(system.gamma, kappa, 0.5**0.5)
        distances = np.linalg.norm(np.array([pair for _, *pair in system.steps(strategy)]) - system.solution, axis=2)
        assert rate < 1 and (distances[:, 1] <= rate * distances[:, 0]).all()


CIRCLES = np.array([[0.0, 0], [4, 0], [0, 5]])


@pytest.mark.parametrize("strategy", SYSTEM_STRATEGIES)
@pytest.mark.parametrize("start", [[0, 0], [9, -7], [1.1, 1.9]])
def test_trilateration_even_from_a_zero_gradient(strategy, start):
    functions = [lambda x, c=c: (x - c) @ (x - c) - ([1, 2] - c) @ ([1, 2] - c) for c in CIRCLES]
    solution = nkm.solve_system(functions, [lambda x, c=c: 2 * (x - c) for c in CIRCLES], start, strategy=strategy)
    assert solution.converged and solution.x == pytest.approx([1, 2], abs=1e-10)


@pytest.mark.parametrize("strategy", SYSTEM_STRATEGIES)
def test_it_says_why_it_could_not(strategy):
    functions, gradients = [lambda x: x[0] ** 2 + 1, lambda x: x[1] - 1], [lambda x: [2 * x[0], 0], lambda x: [0, 1]]
    stuck = nkm.solve_system(functions, gradients, [0, 0], strategy=strategy)
    assert stuck.stop_reason == "zero gradient" and stuck.x.tolist() == [0, 1] and stuck.residual == 1
    assert nkm.solve_system(functions, gradients, [0.3, 0], strategy=strategy, max_steps=9).stop_reason == "step limit"
    wild = nkm.solve_system([lambda x: np.cbrt(x[0])], [lambda x: np.cbrt(x) ** -2 / 3], [1], strategy=strategy)
    assert wild.stop_reason == "divergence" and np.isfinite(wild.x).all()


def test_gammas_in_closed_form_and_in_order():
    spectra, basis = (
        [nkm.Spectrum([40, 80], [1, 1])],
        [nkm.Material("a", [40, 80], [4, 3]), nkm.Material("b", [40, 80], [6, 4])],
    )
    assert diagnostics.gamma_b(spectra, basis) == diagnostics.gamma_bound(spectra, basis) == pytest.approx(5**0.5 / 5)
    assert diagnostics.empirical_gamma(spectra, basis, [[-99, 99], [0, 0]]) == pytest.approx(5**0.5 / 5)
    wide = [nkm.Spectrum(np.arange(10, 141), np.ones(131))]
    assert diagnostics.gamma_b(wide, NAMES) == pytest.approx(130, rel=0.05)
    assert (
        diagnostics.empirical_gamma(wide, NAMES, [[0, 30], [0, 8]])
        < diagnostics.gamma_b(wide, NAMES)
        <= diagnostics.gamma_bound(wide, NAMES) + 1e-9
    )


def test_kappa_f_per_ray_and_of_the_whole_system():
    def kappa(matrix):
        return np.linalg.norm(matrix) * np.linalg.norm(np.linalg.pinv(matrix), 2)

    assert diagnostics.kappa_f(tubes(), NAMES, [[9], [1]])[0] == pytest.approx(
        kappa(reference.readings(tubes(), materials(), np.array([9, 1]))[1])
    )
    scan, truth, grid = small_scan(4)
    system = reference.System(scan, materials(), grid)
    jacobian = np.hstack([slopes[:, None] * system.rows for slopes in system.evaluate(truth.reshape(2, -1))[1]])
    assert diagnostics.system_kappa_f(scan, NAMES, grid, truth) == pytest.approx(kappa(jacobian))


def test_sign_condition():
    assert diagnostics.sign_condition(
        [nkm.Spectrum(s.energies[6:], s.weights[6:]) for s in bell_spectra()], NAMES
    ).holds
    crossing = [nkm.Spectrum([40, 60, 80], weights) for weights in ([1, 0, 1], [0, 1, 0])]
    assert diagnostics.sign_condition(crossing, NAMES) == (1, 1, True)


def test_curvature_is_the_divergence_of_the_normal():
    def normal(z):
        gradient = -reference.readings(tubes(), materials(), z)[1]
        return gradient / np.linalg.norm(gradient, axis=1, keepdims=True)

    z = np.array([5.0, 1])
    expected = sum((normal(z + 1e-4 * step) - normal(z - 1e-4 * step))[:, d] / 2e-4 for d, step in enumerate(np.eye(2)))
    assert diagnostics.level_set_curvature(tubes(), NAMES, z) == pytest.approx(expected, rel=1e-6)
    assert diagnostics.strictly_convex(tubes(), NAMES)
    assert not diagnostics.strictly_convex(tubes(), ["water", nkm.Material("gray", [1, 200], [1, 1])])


def test_the_report_in_words():
    real = " ".join(str(nkm.check(small_scan(spectra=tubes())[0])).split())
    assert "guarantee does not hold" in real and "materials well" in real and "rules out the tangential cone" in real
    assert "cannot separate" in str(nkm.check([tubes()[0]] * 2)) and "cannot separate" in str(
        nkm.check(tubes(), [*NAMES, "iodine"])
    )
    mild = nkm.check([nkm.Spectrum([100, 120], [1, 1])], ["water"])
    assert mild.rate < 1 and "guarantee holds" in str(mild)
