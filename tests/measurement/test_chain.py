"""The forward models are NumPy and the corrections are kernels, so each checks the other."""

import dataclasses

import numpy as np
import pytest

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.measurement import chain as chain_module
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.scatter import Scatter
from nkm_gpu.measurement.signal import Place
from nkm_gpu.measurement.validity import Screening, Validity, marked, validity_of
from tests import reference
from tests.measurement.effects import BINS, TWO_WAYS, corrected, random_chain, random_readings


def scene(seed, shape=None):
    random = np.random.default_rng(seed)
    true = random_readings(random, shape or (3, int(random.integers(1, 7)), int(random.choice([9, 48, 101]))))
    return true, random_chain(random, true, is_cone=seed % 2 == 0)


def recorded(chain, true):
    return -np.log(chain.forward(np.exp(-true)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("effect", [*TWO_WAYS, "all"])
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_a_correction_undoes_its_effect(effect, seed, real):
    true, chain = scene(seed)
    chain = chain if effect == "all" else Chain(**{effect: getattr(chain, effect)})
    measured = recorded(chain, true)
    error = np.abs(corrected(CpuBackend(), chain, measured.astype(real)) - true).max()
    # Scatter's iteration stops within a thousandth of it.
    assert (
        error < (2e-3 * np.abs(measured - true).max() if chain.scatter else 3e-6)
        and np.abs(measured - true).max() > 1e-4
    )


def test_the_order_matters_and_is_mirrored():
    true, chain = scene(0)
    gains, pile_up = Chain(gains=chain.gains), Chain(pile_up=chain.pile_up)
    measured = recorded(Chain(gains=chain.gains, pile_up=chain.pile_up), true)
    assert measured == pytest.approx(recorded(gains, recorded(pile_up, true)))
    assert np.abs(corrected(CpuBackend(), gains, corrected(CpuBackend(), pile_up, measured)) - true).max() > 1e-3


def test_pile_up_is_exact_for_a_non_paralysable_counter():
    true, shares = scene(1)[0], np.array([0.5, 0.3, 0.2])
    chain = Chain(pile_up=dataclasses.replace(PileUp.unfitted(BINS, shares), losses=np.full(3, 0.3)))
    assert corrected(CpuBackend(), chain, reference.non_paralysable(true, shares, 0.3)) == pytest.approx(
        true, abs=1e-12
    )


def test_scatter_is_that_of_a_plain_convolution():
    true = random_readings(np.random.default_rng(0), (2, 90, 120))[:1]
    chain = Chain(scatter=(Scatter(np.ones((90, 120)), (0.2, 0.3), np.array([4.0]), np.array([0.05])),))
    measured = -np.log(reference.with_scatter(np.exp(-true[0]), (0.2, 0.3), 4.0, 0.05))[None]
    assert np.abs(corrected(CpuBackend(), chain, measured) - true).max() < 0.003 < 0.1 < np.abs(measured - true).max()


@pytest.mark.parametrize("seed", range(4))
def test_no_correction_changes_a_rays_validity_or_spreads_it(seed):
    true, chain = scene(seed, (3, 4, 37))
    codes = np.random.default_rng(seed).choice(list(Validity), true.shape, p=[0.96, 0.01, 0.01, 0.01, 0.01])
    found = corrected(CpuBackend(), chain, marked(recorded(chain, true), codes))
    assert np.array_equal(validity_of(found), codes)
    assert np.quantile(np.abs(found - true)[:, (codes == 0).all(axis=0)], 0.9) < 0.03


@pytest.mark.parametrize("seed", [1, 3])
def test_a_window_has_the_bits_of_the_whole_with_any_threads_and_blocks(seed, monkeypatch):
    true, chain = scene(seed, (7, 5, 40))
    measured, at = recorded(chain, true).astype("f4"), Place(np.array([1, 2, 6]), slice(1, 4))
    whole = corrected(CpuBackend(2), chain, measured)
    monkeypatch.setattr(chain_module, "RAYS_AT_ONCE", 1)
    assert np.array_equal(
        corrected(CpuBackend(1), chain, measured[:, at.views, at.rows], at), whole[:, at.views, at.rows]
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_cuda_gives_what_the_cpu_does(cuda_device, seed):
    true, chain = scene(seed, (2, 3, 21))
    measured, live = recorded(chain, true).astype("f4"), np.arange(63).reshape(3, 21) != 5
    measured[0, 0, 1, 10], measured[1, 1, 2, 9] = np.inf, np.nan
    chain = dataclasses.replace(chain, screening=(Screening(live, np.ones((2, 3), bool), highest=9.0),) * 3)
    with open_backend(cuda_device) as backend:
        found = corrected(backend, chain, measured)
    np.testing.assert_allclose(found, corrected(CpuBackend(), chain, measured), atol=2e-5)
