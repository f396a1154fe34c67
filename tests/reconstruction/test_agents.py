"""Contrast agents read right with default settings."""

import itertools

import numpy as np
import pytest

import nkm_gpu as nkm
from benchmarks import survey
from nkm_gpu.solvers.block import view_misfit
from tests.helpers import exhaustive
from tests.shapes import LONG, ball, light_tubes, rod, scan_of, turn

IODINE = ["water", "iodine"]


def counter_bins(*edges):
    tube = nkm.Spectrum.tube(120, bin_width=2)
    kept = [(tube.energies >= low) & (tube.energies < high) for low, high in itertools.pairwise(edges)]
    return [nkm.Spectrum(tube.energies[each], tube.weights[each]) for each in kept]


def mean_within(result, name, center, radius):
    x, y, z = result.grid.coordinates()
    heights = (z[:, None, None] - center[2]) ** 2 if len(center) == 3 else 0
    inside = (x - center[0]) ** 2 + (y[:, None] - center[1]) ** 2 + heights < radius**2
    return result.concentration(name)[..., inside].mean()


def codes(result):
    return {finding.code for finding in result.findings}


def test_iodine_has_no_rim_and_keeps_a_vessel():
    shapes = [rod(0, 0, 10, water=1), rod(4, 3, 0.2, iodine=0.01)]
    beams = [nkm.FanBeam(turn(300, start=start), 256, 0.19, 54, 95, 0.05) for start in (0, 0.5)]
    result = nkm.reconstruct(scan_of(shapes, beams, light_tubes(), 3e5), IODINE, nkm.Grid(192, 0.13))
    iodine, (x, y, _) = result.concentration("iodine"), result.grid.coordinates()
    assert np.percentile(np.abs(iodine[np.abs(np.hypot(x, y[:, None]) - 10) < 0.3]), 98) < 1
    assert 9 < mean_within(result, "iodine", (4, 3), 0.12) < 11.5


@pytest.mark.parametrize("kind", ["slice", "stack", "cone", "traced"])
def test_the_refit_gives_small_lesions_of_two_agents_their_amounts_back(kind):
    places = [(2.2 * np.cos(angle), 2.2 * np.sin(angle)) for angle in np.arange(6) * np.pi / 3]
    agents = ["iodine", "gadolinium"] * 3
    lesions = [((*at, 0), (0.45, 0.45, LONG), {agent: 0.002}) for at, agent in zip(places, agents, strict=True)]
    beam = nkm.FanBeam(turn(110), 72, 0.22, 50, 90, 0.05)
    beam = nkm.ConeBeam(turn(110), 72, 0.22, 50, 90, 0.05, rows=8) if kind == "cone" else beam
    spectra = counter_bins(20, 34, 51, 70, 120)
    scan = scan_of([rod(0, 0, 4, water=1), *lesions], beam, spectra, 6e3, slices=3 * (kind == "stack"))
    options = {"projector": "exact", "prior": "contrast-huber"} if kind == "traced" else {}

    def kept(**more):
        result = nkm.reconstruct(scan, ["water", "iodine", "gadolinium"], **options, **more)
        return np.mean([mean_within(result, agent, at, 0.35) for at, agent in zip(places, agents, strict=True)]) / 2

    assert max(kept(postprocess=False) + 0.1, 0.85) < kept() < 1.2


def test_zero_counts_are_measurements():
    """Leaving them out, or taking logarithms first, would make the water far too light."""
    shapes, spectra = [rod(0, 0, 9, water=1), rod(3, 0, 2.5, iodine=0.01)], counter_bins(30, 40, 50, 65, 120)
    scan = scan_of(shapes, nkm.FanBeam(turn(300), 72, 0.5, 50, 90), spectra, 250)
    assert np.isinf(scan.channels[0].sinogram).mean() > 0.15
    result = nkm.reconstruct(scan, IODINE)
    assert mean_within(result, "iodine", (3, 0), 1.8) == pytest.approx(10, abs=0.8)
    assert mean_within(result, "water", (-4, 0), 3) == pytest.approx(1000, abs=15)
    assert codes(result) == {"starved-rays"}


@pytest.mark.parametrize("options", [{"method": "two-step"}, {"inversion": "fbp"}])
def test_two_steps_warn_where_few_photons_bias_them(options):
    shapes, beam = [rod(0, 0, 9, water=1), rod(3, 0, 2.5, iodine=0.01)], nkm.FanBeam(turn(120), 72, 0.5, 50, 90)
    spectra = [nkm.Spectrum.tube(kvp, bin_width=4) for kvp in (100, 130)]
    dim, bright = (nkm.reconstruct(scan_of(shapes, beam, spectra, n), IODINE, **options) for n in (3e3, 1e7))
    assert "two-step-bias" in codes(dim) and not codes(bright)
    assert abs(mean_within(dim, "iodine", (-4, 0), 3)) > 0.3 > abs(mean_within(bright, "iodine", (-4, 0), 3))


def test_a_run_that_ends_short_of_the_minimum_says_so():
    scan = scan_of([rod(0, 0, 8, water=1), rod(3, 0, 2, bone=1)], nkm.FanBeam(turn(16), 96, 0.4, 50, 90), light_tubes())
    short, usual = nkm.reconstruct(scan, max_epochs=2), nkm.reconstruct(scan)
    assert "not-converged" in codes(short) and not short.converged
    assert usual.converged and not codes(usual)


def test_a_dense_agent_is_no_metal():
    beam, water = nkm.FanBeam(turn(160), 128, 0.2, 50, 90), rod(0, 0, 6, water=1)
    solution, steel = (
        nkm.reconstruct(scan_of([water, insert], beam, light_tubes()), IODINE)
        for insert in (rod(2, 1, 1, iodine=0.15), rod(2, 1, 0.5, water=-1, Fe=7.9))
    )
    assert not codes(solution) and mean_within(solution, "iodine", (2, 1), 0.7) == pytest.approx(150, rel=0.07)
    assert "metal" in codes(steel)


@pytest.mark.parametrize("slices", [0, 2])
def test_a_small_dense_vial_keeps_its_water(slices, monkeypatch):
    shapes = [rod(0, 0, 5, water=1), rod(2, 1, 0.5, iodine=0.15)]
    scan = scan_of(shapes, nkm.FanBeam(turn(120), 80, 0.3, 50, 90), light_tubes(), 1e6, slices=slices)

    def missing_water():
        return 1000 - mean_within(nkm.reconstruct(scan, IODINE, nkm.Grid(64, 0.2)), "water", (2, 1), 0.25)

    with_correlation = missing_water()
    monkeypatch.setattr(view_misfit, "EDGE_CORRELATION", 0)
    assert abs(with_correlation) < min(200, 0.8 * missing_water())


def test_a_pixel_that_no_traced_line_meets_is_not_refitted_wildly():
    shapes, beam = [rod(0, 0, 4, water=1)], nkm.FanBeam(turn(90), 32, 0.8, 30, 60)
    scan = scan_of(shapes, beam, light_tubes())
    result = nkm.reconstruct(scan, IODINE, nkm.Grid(53, 0.24), projector="exact", prior="contrast-huber")
    assert abs(mean_within(result, "iodine", (0, 0), 1)) < 0.3


def test_noise_in_an_fbp_is_not_taken_for_a_wrong_spectrum():
    shapes, beam = [rod(0, 0, 9, water=1), rod(3, 0, 2.5, iodine=0.01)], nkm.FanBeam(turn(120), 72, 0.5, 50, 90)
    scan = scan_of(shapes, beam, [nkm.Spectrum.tube(kvp, bin_width=4) for kvp in (100, 130)], 3e4)
    assert not codes(nkm.reconstruct(scan, IODINE, inversion="fbp"))


def test_a_small_ball_keeps_its_iodine():
    beam = nkm.ConeBeam(turn(90), 56, 0.24, 50, 90, rows=20)
    scan = scan_of([rod(0, 0, 3.2, water=1), ball(1, 0.5, 0, 0.5, iodine=0.004)], beam, light_tubes(), 2e5)
    assert mean_within(nkm.reconstruct(scan, IODINE), "iodine", (1, 0.5, 0), 0.35) == pytest.approx(4, rel=0.12)


# Volume 147 has balls at low dose, whose cores can read high, and 1007 is a helix whose ends are badly seen.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "is_volume"),
    [
        (0, False),
        (1, False),
        (2, False),
        (0, True),
        exhaustive(1, True),
        exhaustive(2, True),
        (147, True),
        (1007, True),
    ],
)
def test_random_scans_read_right(seed, is_volume):
    verdict, text = survey.judged(survey.scene(seed, is_volume))
    assert verdict == "pass", text
