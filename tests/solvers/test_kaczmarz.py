import itertools

import numpy as np
import pytest
from scipy.stats import chisquare

import nkm_gpu as nkm
from nkm_gpu.solvers.row_action import kaczmarz, strategies
from tests import reference
from tests.helpers import EXACTLY, INSTRUCTION_SETS, NAMES, bell_spectra, error, materials, small_scan, tubes


def solve(scan, grid, **options):
    return nkm.reconstruct(scan, NAMES, grid, **EXACTLY | options)


def paper_scan(width, pair, size=128):
    truth, grid, angles = nkm.forbild(size), nkm.Grid(size, width / size), np.arange(3 * size) * np.pi / (3 * size)
    beams = [nkm.ParallelBeam(angles + shift, 3 * size, width / size / 2) for shift in (0, np.pi / (4 * size))]
    return nkm.simulate(truth, grid, NAMES, tubes(pair), beams, device="cpu"), truth, grid


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "pair", "size", "epochs", "goal"),
    [(2, "II", 128, 15, 1e-10), (25.6, "I", 128, 30, 1e-8), (53, "I", 48, 40, 1e-8)],
)
def test_the_papers_test_2_and_thicker(width, pair, size, epochs, goal):
    scan, truth, grid = paper_scan(width, pair, size)
    result = solve(scan, grid, max_epochs=epochs)
    assert error(result.images, truth) <= goal and result.method == "one-step" and not result.warnings


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@pytest.mark.parametrize("slices", [0, 9])
@pytest.mark.parametrize(("precision", "goal"), [("float32", 2e-4), ("float64", 1e-10)])
def test_every_instruction_set(monkeypatch, instruction_set, slices, precision, goal):
    monkeypatch.setenv("NKM_GPU_SIMD", instruction_set)
    scan, truth, grid = small_scan(slices=slices)
    result = solve(scan, grid, precision=precision)
    assert result.converged and error(result.images, truth) < goal


@pytest.mark.parametrize("projector", ["exact", "astra-line", "astra-strip", "astra-linear"])
@pytest.mark.parametrize("matched", [False, True])
def test_every_projector_by_both_methods(projector, matched):
    pytest.importorskip("astra")
    scan, truth, grid = small_scan(12, matched=matched, projector=projector)
    result = solve(scan, grid, projector=projector, max_epochs=400)
    assert result.method == ("two-step" if matched else "one-step") and error(result.images, truth) < 1e-8


def test_channels_may_differ_in_everything():
    truth, grid, energies = nkm.forbild(12, oversample=3), nkm.Grid(12, 1.5), np.arange(25.5, 120, 3)
    per_column = nkm.Spectrum(energies, np.exp(-(((energies - 85 - np.linspace(0, 9, 41)[:, None]) / 15) ** 2)))
    beams = [
        nkm.ParallelBeam(np.arange(37) * np.pi / 37, 36, 0.7),
        nkm.FanBeam(np.arange(50) * np.pi / 25, 41, 1.1, 50, 90, 0.2, True),
    ]
    scan = nkm.simulate(truth, grid, NAMES, [bell_spectra()[0], per_column], beams)
    assert error(solve(scan, grid, max_epochs=150).images, truth) < 1e-8


@pytest.mark.parametrize(
    "names", [("water",), ("water", "bone", "gadolinium"), ("water", "bone", "iodine", "gadolinium", "gold")]
)
def test_other_numbers_of_materials(names):
    truth, grid = (
        np.random.default_rng(0).random((len(names), 8, 8))
        * np.array([1, 0.3, 0.01, 0.01, 0.01])[: len(names), None, None],
        nkm.Grid(8, 1),
    )
    spectra = nkm.Detector.photon_counting([22, 33, 42, 51, 65, 81], resolution=3).spectra(nkm.Spectrum.tube(120))
    beams = [nkm.ParallelBeam((np.arange(30) + p / 6) * np.pi / 30, 24, 0.5) for p in range(6)]
    result = nkm.reconstruct(nkm.simulate(truth, grid, names, spectra, beams), names, grid, **EXACTLY)
    assert error(result.images, truth) < 1e-8


@pytest.mark.parametrize("helical", [False, True])
@pytest.mark.parametrize("shift", [0, 0.05])
def test_cone_beams(helical, shift):
    astra = pytest.importorskip("astra")
    truth, grid, beams = np.random.default_rng(0).random((2, 4, 8, 8)), nkm.Grid((4, 8, 8), 1), []
    for turn in (0, shift):
        geometry = astra.geom_2vec(
            astra.create_proj_geom("cone", 0.9, 0.9, 12, 24, np.arange(60) * np.pi / 15 + turn, 20, 12)
        )
        geometry["Vectors"][:, [2, 5]] += helical * np.linspace(-2, 2, 60)[:, None]
        beams.append(nkm.from_astra(geometry))
    assert error(solve(nkm.simulate(truth, grid, NAMES, bell_spectra(), beams), grid).images, truth) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"regularization": "auto", "precision": "float32"}, {"strategy": "greedy"}])
@pytest.mark.parametrize("slices", [0, 3, 16])
def test_threads_change_nothing(options, slices):
    scan, _, grid = small_scan(24, slices=slices, views=6, photons=1e5)
    first, *others = (solve(scan, grid, max_epochs=3, threads=threads, **options).images for threads in (1, 2, 5))
    assert all(np.array_equal(first, other) for other in others)


def test_it_says_why_it_stopped():
    (scan, truth, grid), noisy = small_scan(), small_scan(photons=1e5)[0]
    cut, stuck, warm = solve(scan, grid, max_epochs=3), solve(noisy, grid), solve(scan, grid, initial=truth)
    assert (cut.stop_reason, cut.converged, [line.epoch for line in cut.history]) == ("epoch limit", False, [1, 2, 3])
    assert (stuck.stop_reason, stuck.converged) == ("stagnation", False) and len(stuck.history) < 40
    assert (warm.stop_reason, warm.converged, len(warm.history)) == ("tolerance", True, 1)
    assert 1e-7 < solve(scan, grid, tolerance=1e-4).history[-1].residual <= 1e-4
    system = reference.System(noisy, materials(), grid)
    assert stuck.residual == pytest.approx(
        np.linalg.norm(system.evaluate(stuck.images.reshape(2, -1))[0]) / np.linalg.norm(system.data), rel=1e-3
    )


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_safeguard_undoes_a_blow_up_and_still_gains(monkeypatch, precision):
    monkeypatch.setattr(kaczmarz, "OBLIQUITY_GROWTH", 100.0)
    monkeypatch.setattr(kaczmarz, "MOST_OBLIQUITY", 1e6)
    scan, truth, grid = paper_scan(25.6, "I", 24)
    # Unbounded oblique steps are unstable even beside the solution.
    result = solve(scan, grid, initial=0.999 * truth, relaxation=1.5, max_epochs=200, precision=precision)
    undone = [a.residual == b.residual for a, b in itertools.pairwise(result.history)]
    assert any(undone) and error(result.images, truth) < error(0.999 * truth, truth) / 2


def test_a_start_far_off_is_not_taken_for_a_blow_up():
    scan, truth, grid = small_scan()
    assert error(solve(scan, grid, initial=truth + 20).images, truth) < 1e-9


def test_bounds_and_support():
    scan, truth, grid = small_scan(photons=1e5)
    images = solve(scan, grid, bounds=[(0, 1.0), (0, None)], support=truth.sum(axis=0) > 0).images
    assert images.min() == 0 and images[0].max() == 1.0 and not images[:, truth.sum(axis=0) == 0].any()


class TestStrategies:
    @pytest.fixture
    def tiny(self):
        scan, _, grid = small_scan(5, views=6)
        return scan, grid, reference.System(scan, materials(), grid)

    @pytest.fixture
    def rules(self, monkeypatch):
        made, build = [], strategies.ExactRule.__init__
        monkeypatch.setattr(
            strategies.ExactRule, "__init__", lambda self, *arguments: made.append(self) or build(self, *arguments)
        )
        return made

    def replay(self, tiny, rules, strategy, **options):
        """Each row that an epoch took, with all residuals just before it, by brute force."""
        scan, grid, system = tiny
        result, images, steps = solve(scan, grid, strategy=strategy, max_epochs=1, **options), np.zeros((2, 25)), []
        for row in rules[-1].kernel.chosen[: rules[-1].kernel.steps]:
            steps.append((row, np.abs(system.evaluate(images)[0])))
            images = system.step(images, row)
        assert error(result.images.reshape(2, -1), images) < 1e-10
        return steps

    def test_cyclic_is_the_papers_update(self, tiny):
        (scan, grid, system), images = tiny, np.zeros((2, 25))
        for row in np.flatnonzero(system.rows.any(axis=1)):
            images = system.step(images, row)
        assert (
            error(solve(scan, grid, solver="plain", strategy="cyclic", max_epochs=1).images.reshape(2, -1), images)
            < 1e-11
        )

    def test_maximum_residual_picks_as_brute_force_does(self, tiny, rules):
        assert all(sizes[row] >= sizes.max() * (1 - 1e-12) for row, sizes in self.replay(tiny, rules, "max-residual"))

    def test_the_theta_rule_holds_without_being_the_maximum(self, tiny, rules):
        steps = self.replay(tiny, rules, "theta", theta=0.05)
        assert all(sizes[row] >= 0.05 * np.linalg.norm(sizes) for row, sizes in steps)
        assert np.mean([row == sizes.argmax() for row, sizes in steps]) < 0.5

    def test_weighted_random_follows_the_squared_residuals(self, tiny, rules):
        steps = [step for seed in range(4) for step in self.replay(tiny, rules, "weighted-random", seed=seed)]
        quantiles = [
            ((sizes[sizes < sizes[row]] ** 2).sum() + sizes[row] ** 2 / 2) / (sizes**2).sum() for row, sizes in steps
        ]
        assert chisquare(np.histogram(quantiles, 4, (0, 1))[0]).pvalue > 1e-3

    def test_positive_steps_only_on_positive_residuals_while_there_are_any(self):
        scan, _, grid = small_scan(8)
        positive, all_rows = (
            solve(scan, grid, solver="plain", strategy=name, max_epochs=1) for name in ("positive", "waves")
        )
        assert positive.images.min() > 0 > all_rows.images.min()

    def test_greedy_beats_random(self):
        scan, truth, grid = paper_scan(2, "II", 24)
        greedy, random = (
            solve(scan, grid, solver="plain", strategy=name, max_epochs=30) for name in ("greedy", "random")
        )
        assert error(greedy.images, truth) < 0.5 * error(random.images, truth)

    @pytest.mark.parametrize("strategy", strategies.STRATEGIES)
    def test_each_converges(self, strategy):
        scan, truth, grid = small_scan(
            4, spectra=[nkm.Spectrum([25, 30], [1, 1]), nkm.Spectrum([90, 110], [1, 1])], width=2
        )
        result = solve(scan, grid, solver="plain", strategy=strategy, max_epochs=3000, tolerance=1e-8)
        assert result.converged and error(result.images, truth) < 1e-5
