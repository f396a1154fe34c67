"""A model on a few of the energies, whose readings are those of the whole one to nearly float32's rounding."""

from __future__ import annotations

import contextlib
import dataclasses
import functools

import numpy as np

from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

# In the reading. That is under a tenth of the noise of 10^7 photons.
LARGEST_ERROR = 3e-5
# The paths that it must hold for: up to this reading, with each material but the background's giving this share of it.
DEEPEST_READING, SHARES = 12.0, (-0.15, 1.3)
SAMPLES, COUNTS, WORTHWHILE = 300, (8, 12, 16, 20, 24, 32, 48), 0.7


def _sample_paths(model: SpectralModel) -> Floats:
    """(2, samples, materials): to fit, and to check. Thin paths, and faint agents, are commonest."""
    random, materials = np.random.default_rng(0), len(model.materials)
    shares = random.uniform(*SHARES, (2, SAMPLES, materials)) * random.random((2, SAMPLES, materials)) ** 2
    shares[..., model.background] = 0
    shares /= np.maximum(shares.sum(axis=-1, keepdims=True) / SHARES[1], 1)
    shares[..., model.background] = 1 - shares.sum(axis=-1)
    depths = DEEPEST_READING * random.random((2, SAMPLES, 1)) ** 2
    return depths * shares / model.usual_jacobian.mean(axis=0)


def _fitted_weights(weights: Floats, exponents: Floats) -> Floats:
    """Non-negative ones that keep a few leading moments, and so need only as many bins (Caratheodory).

    If no such are good enough, the given ones.
    """
    from scipy.optimize import nnls

    used = np.flatnonzero(weights)
    logarithms = np.log(weights[used]) - exponents[..., used]
    shares = np.exp(logarithms - logarithms.max(axis=-1, keepdims=True))
    fitting, checking = shares / shares.sum(axis=-1, keepdims=True)
    # Air must read zero.
    fitting = np.vstack([fitting, 10 * weights[used]])
    sizes = np.linalg.norm(fitting, axis=0) + 1e-30
    moments = np.linalg.svd(fitting / sizes, full_matrices=False)[2]
    for count in (count for count in COUNTS if count < used.size):
        with contextlib.suppress(RuntimeError):
            factors = nnls(moments[:count], moments[:count] @ sizes)[0] / sizes
            factors /= factors @ weights[used]
            if np.abs(checking @ factors - 1).max() < LARGEST_ERROR:
                return np.bincount(used, factors * weights[used], weights.size).astype(np.float64)
    return weights


@functools.lru_cache(4)
def with_few_bins(model: SpectralModel) -> SpectralModel:
    """Each channel gets its own run of bins, so the energies are not in order. It is `model` where little is gained."""
    if any(len(weights) > 1 for weights in model.weights):
        return model
    exponents = _sample_paths(model) @ model.attenuation
    fitted = np.array([_fitted_weights(weights[0], exponents) for weights in model.weights])
    channels, bins = np.nonzero(fitted)
    if bins.size > WORTHWHILE * np.count_nonzero(model.mean_weights):
        return model
    weights = tuple((fitted[channels, bins] * (channels == index))[None] for index in range(model.channels))
    return dataclasses.replace(
        model, energies=model.energies[bins], attenuation=model.attenuation[:, bins], weights=weights
    )
