"""The quantities in the paper's convergence conditions. Paths are (materials, ...) in g/cm2.

SpectrumList that vary by column are averaged over the columns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.backends.protocol import pieces
from nkm_gpu.errors import InputError, frozen_array, number
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats

SpectrumList = Iterable[Spectrum]
Materials = Iterable[MaterialLike]

MOST_MINORS = 500_000


class SignCondition(NamedTuple):
    """Products of minors of S and B, by sign. If not `exhaustive`, they are a random sample."""

    positive: int
    negative: int
    exhaustive: bool

    @property
    def holds(self) -> bool:
        return (self.positive == 0) != (self.negative == 0)


def _over_paths(model: SpectralModel, paths: ArrayLike, function: Any) -> Floats:
    """Applies `function` to (rays, materials) a few thousand rays at a time. The rays' axes come last."""
    values = frozen_array("paths", paths)
    if values.shape[:1] != (len(model.materials),):
        raise InputError(f"paths has shape {values.shape}, but must be ({len(model.materials)}, ...).")
    flat = values.reshape(len(values), -1).T
    result = np.concatenate([function(flat[first:end]) for first, end in pieces(0, len(flat), 2048)])
    return np.moveaxis(result, 0, -1).reshape((*result.shape[1:], *values.shape[1:]))


def _largest_discrepancy(vectors: Floats) -> float:
    """max |a - b| / |a| over pairs of rows."""
    return max(float(np.linalg.norm(vectors - row, axis=1).max() / np.linalg.norm(row)) for row in vectors)


def gamma_b(spectra: SpectrumList, materials: Materials) -> float:
    """gamma_B over the energies that the spectra use, from pairs of B's columns: exact under 1, else a lower bound.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.diagnostics.gamma_b(spectra, ["water", "bone"]) > 0
    True
    """
    return _largest_discrepancy(SpectralModel.of(spectra, materials).attenuation.T)


def gamma_bound(spectra: SpectrumList, materials: Materials) -> float:
    """The simple upper bound on gamma_B, from each material's least and greatest attenuation.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.diagnostics.gamma_bound(spectra, ["water", "bone"]) > 1
    True
    """
    attenuation = SpectralModel.of(spectra, materials).attenuation
    return float(np.linalg.norm(np.ptp(attenuation, axis=1)) / np.linalg.norm(attenuation.min(axis=1)))


def empirical_gamma(spectra: SpectrumList, materials: Materials, paths: ArrayLike) -> float:
    """The largest relative change in a channel's gradient between any two of `paths`.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.diagnostics.empirical_gamma(spectra, ["water", "bone"], [[20, 21], [2, 2]]) < 0.1
    True
    """
    model = SpectralModel.of(spectra, materials)
    gradients = _over_paths(model, paths, model.jacobian).reshape(model.channels, len(model.materials), -1)
    return max(_largest_discrepancy(np.unique(channel.T, axis=0)) for channel in gradients)


def scaled_condition(matrices: Floats) -> Floats:
    """kappa_F, the Frobenius norm over the least singular value; infinite without full column rank."""
    if not np.isfinite(matrices).all():
        raise InputError("The paths are so long that the model overflows. Give them in g/cm2.")
    singular = np.linalg.svd(matrices, compute_uv=False)
    full = (singular[..., -1] > 1e-13 * singular[..., 0]) & (matrices.shape[-2] >= matrices.shape[-1])
    return np.where(full, np.linalg.norm(singular, axis=-1) / np.where(full, singular[..., -1], 1), np.inf)


def kappa_f(spectra: SpectrumList, materials: Materials, paths: ArrayLike) -> Floats:
    """kappa_F of H' for each ray.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.diagnostics.kappa_f(spectra, ["water", "bone"], [[20, 21], [2, 2]]).shape == (2,)
    True
    """
    model = SpectralModel.of(spectra, materials)
    return _over_paths(model, paths, lambda rays: scaled_condition(model.jacobian(rays)))


def sign_condition(spectra: SpectrumList, materials: Materials) -> SignCondition:
    """Whether det S[:, a] det B[:, a] keeps one sign over all sets a of bins, which makes H' invertible everywhere.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.diagnostics.sign_condition(spectra, ["water", "bone"]).positive > 0
    True
    """
    model = SpectralModel.of(spectra, materials)
    size, bins = model.attenuation.shape
    if model.channels != size:
        raise InputError(f"The sign condition needs as many spectra as materials, not {model.channels} and {size}.")
    if exhaustive := math.comb(bins, size) <= MOST_MINORS:
        sets = np.array(list(itertools.combinations(range(bins), size)), int).reshape(-1, size)
    else:
        sets = np.random.default_rng(0).integers(bins, size=(MOST_MINORS, size))
    signs = np.ones(len(sets))
    for table in (model.mean_weights, model.attenuation):
        minors = np.linalg.det((table / np.maximum(np.linalg.norm(table, axis=0), 1e-300)).T[sets])
        signs *= np.sign(minors) * (np.abs(minors) > 1e-14)
    return SignCondition(int((signs > 0).sum()), int((signs < 0).sum()), exhaustive)


def strictly_convex(spectra: SpectrumList, materials: Materials) -> bool:
    """Whether, on each spectrum's bins, B has full rank and no mixture of the materials attenuates all energies
    alike.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.diagnostics.strictly_convex(spectra, ["water", "bone"])
    True
    """
    model = SpectralModel.of(spectra, materials)
    tables = [model.channel(index).attenuation for index in range(model.channels)]
    stacks = [np.vstack([table / table.max(axis=1, keepdims=True), np.ones(table.shape[1])]) for table in tables]
    return all(np.linalg.matrix_rank(stack, tol=1e-10) == len(stack) for stack in stacks)


def level_set_curvature(spectra: SpectrumList, materials: Materials, paths: ArrayLike) -> Floats:
    """The mean curvature of each channel's level set, (channels, ...).

    Any that is not zero rules out the cone condition.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.diagnostics.level_set_curvature(spectra, ["water", "bone"], [[20], [2]]).shape == (2, 1)
    True
    """
    model = SpectralModel.of(spectra, materials)

    def curvature(rays: Floats) -> Floats:
        shares = model.bin_shares(rays)[1]
        gradient = shares @ model.attenuation.T
        deviations = model.attenuation - gradient[..., None]
        length = np.linalg.norm(gradient, axis=-1)
        along = (deviations * gradient[..., None]).sum(axis=-2) / length[..., None]
        return (shares * ((deviations**2).sum(axis=-2) - along**2)).sum(axis=-1) / length

    return _over_paths(model, paths, curvature)


def guaranteed_rate(gamma: float, kappa: float, theta: float) -> float | None:
    """The factor by which the theorem shrinks the error each step, at its best tau; None if its condition fails.

    Examples
    --------
    >>> nkm.diagnostics.guaranteed_rate(0.01, 2, 0.7) < 1, nkm.diagnostics.guaranteed_rate(0.5, 2, 0.7)
    (True, None)
    """
    product, theta = (
        number("gamma", gamma, least=0)
        * (math.inf if isinstance(kappa, float) and kappa == math.inf else number("kappa", kappa, above=0)),
        number("theta", theta, above=0),
    )
    if not product < theta / (2 + theta):
        return None
    tau = 1 - 2 * product / (theta * (1 - product))
    return math.sqrt(max(0.0, 1 - tau * (theta * (1 - product) / ((1 + gamma) * kappa)) ** 2))
