"""Spectra and materials on one energy grid: the tables behind the polychromatic model."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nkm_gpu.errors import InputError
from nkm_gpu.physics.material import Material, MaterialLike, as_materials
from nkm_gpu.physics.spectrum import NEGLIGIBLE_WEIGHT, Spectrum, as_spectra
from nkm_gpu.values import Floats

# Past this condition number, rounding in float32 data swamps the difference between the materials.
WORST_CONDITION = 1e6
# Soft photons attenuate this many times more than a typical ray's, and matter from this share of a spectrum on.
SOFT_RATIO, SOFT_WEIGHT = 150.0, 1e-7
USUAL_READING = 2.0


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """`attenuation` is the paper's B, (materials, bins).

    `weights` has a (columns or 1, bins) array for each channel.
    """

    materials: tuple[Material, ...]
    energies: Floats
    attenuation: Floats
    weights: tuple[Floats, ...]

    @classmethod
    def of(cls, spectra: Iterable[Spectrum], materials: Iterable[MaterialLike]) -> SpectralModel:
        spectra, basis = as_spectra(spectra), as_materials(materials)
        rows = [np.atleast_2d(spectrum.weights) for spectrum in spectra]
        used = [row.max(axis=0) > NEGLIGIBLE_WEIGHT for row in rows]
        energies = np.unique(np.concatenate([s.energies[kept] for s, kept in zip(spectra, used, strict=True)]))
        weights = []
        for spectrum, row, kept in zip(spectra, rows, used, strict=True):
            merged = np.zeros((len(row), energies.size))
            merged[:, np.searchsorted(energies, spectrum.energies[kept])] = row[:, kept]
            weights.append(np.where(merged > NEGLIGIBLE_WEIGHT, merged, 0.0))
        return cls(basis, energies, np.array([material.at(energies) for material in basis]), tuple(weights))

    @property
    def channels(self) -> int:
        return len(self.weights)

    @functools.cached_property
    def mean_weights(self) -> Floats:
        return np.array([weights.mean(axis=0) for weights in self.weights])

    @functools.cached_property
    def usual_shares(self) -> Floats:
        """(channels, bins): each bin's share of the signal behind a usual object."""
        return self.bin_shares(self.typical_paths(np.array(USUAL_READING)))[1]

    @property
    def usual_jacobian(self) -> Floats:
        return self.usual_shares @ self.attenuation.T

    @property
    def is_soft(self) -> bool:
        """Whether some photons are stopped far sooner than the rest, as an unfiltered tube's are.

        They make the model so curved near zero paths that a solve from there can end in the wrong valley.
        """
        typical = self.usual_jacobian.mean(axis=0)
        stopped_early = (self.attenuation > SOFT_RATIO * typical[:, None]).any(axis=0)
        return bool(self.mean_weights[:, stopped_early].sum() > SOFT_WEIGHT)

    def channel(self, index: int) -> SpectralModel:
        """One channel alone, with only its own bins."""
        kept = self.weights[index].any(axis=0)
        return SpectralModel(
            self.materials, self.energies[kept], self.attenuation[:, kept], (self.weights[index][:, kept],)
        )

    def coarse(self, bins: int) -> SpectralModel:
        """A rough model on about `bins` of the energies, each dropped bin's weight going to its two neighbours.

        The kept ones are evenly spaced in log attenuation, so both sides of an edge stay.
        """
        share = np.cumsum(self.mean_weights.mean(axis=0))
        matters = (share > 1e-4) & (np.arange(share.size) > 0)
        steps = np.abs(np.diff(np.log(self.attenuation), prepend=0)).mean(axis=0) + 0.5 * np.gradient(
            np.log(self.energies)
        )
        place = np.cumsum(steps * matters)
        marks = np.linspace(place[matters.argmax()], place[-1], bins)
        kept = np.unique(np.abs(place[:, None] - marks).argmin(axis=0))
        spread = np.stack([np.interp(place, place[kept], row) for row in np.eye(kept.size)], axis=1)
        weights = tuple(np.einsum("cm,mk->ck", table, spread) for table in self.weights)
        return SpectralModel(self.materials, self.energies[kept], self.attenuation[:, kept], weights)

    def bin_shares(self, paths: Floats) -> tuple[Floats, Floats]:
        """For a few `paths` (..., materials) under the mean spectra: -ln(I/I0), and each bin's share of I."""
        with np.errstate(divide="ignore"):
            exponents = np.log(self.mean_weights) - (paths[..., None] * self.attenuation).sum(axis=-2)[..., None, :]
        top = exponents.max(axis=-1, keepdims=True)
        terms = np.exp(exponents - top)
        total = terms.sum(axis=-1, keepdims=True)
        return -(top + np.log(total))[..., 0], terms / total

    def jacobian(self, paths: Floats) -> Floats:
        """(..., channels, materials)"""
        return self.bin_shares(paths)[1] @ self.attenuation.T

    def typical_paths(self, level: Floats) -> Floats:
        """Paths through the least attenuating material alone whose mean reading over the channels is `level`."""
        filler = int(np.argmin(self.attenuation @ self.mean_weights.mean(axis=0)))
        paths = np.zeros((*np.shape(level), len(self.materials)))
        for _ in range(8):
            values, shares = self.bin_shares(paths)
            if np.abs(level - values.mean(axis=-1)).max(initial=0) < 1e-13:
                break
            paths[..., filler] += (level - values.mean(axis=-1)) / (shares * self.attenuation[filler]).sum(-1).mean(-1)
        return paths

    @functools.cached_property
    def background(self) -> int:
        """The material whose attenuation falls with energy most nearly as water's does."""
        weights = self.mean_weights.mean(axis=0)
        ratios = np.log(np.maximum(self.attenuation, 1e-30) / Material.named("water").at(self.energies))
        return int(np.argmin((ratios - (ratios @ weights)[:, None]) ** 2 @ weights))

    def background_curve(self, deepest: float) -> tuple[Floats, Floats]:
        """Paths through the background material alone, and what each channel reads for them, past `deepest`."""
        paths = np.zeros((64, len(self.materials)))
        least = self.attenuation[self.background].min()
        paths[:, self.background] = (np.linspace(0, 1, 64) ** 2 * (deepest + 1.3) - 0.3 * (np.arange(64) == 0)) / least
        return paths[:, self.background], self.bin_shares(paths)[0].T

    def background_paths(self, channel: int, readings: Floats) -> Floats:
        paths, curves = self.background_curve(float(np.clip(readings.max(), 0, 40)))
        return np.interp(readings, curves[channel], paths)

    def condition(self, level: float = 2.0) -> float:
        """The Jacobian's condition number at a typical ray, with each material scaled to unit attenuation."""
        jacobian = self.jacobian(self.typical_paths(np.array(level)))
        singular = np.linalg.svd(jacobian / np.linalg.norm(jacobian, axis=0), compute_uv=False)
        return float(singular[0] / singular[-1]) if singular.size == len(self.materials) and singular[-1] else np.inf

    def require_separable(self) -> None:
        names = ", ".join(material.name for material in self.materials)
        if len(self.materials) > self.channels:
            raise InputError(
                f"{self.channels} spectra cannot tell apart {len(self.materials)} materials ({names}). "
                f"Use at most {self.channels} materials, or more channels."
            )
        if (condition := self.condition()) > WORST_CONDITION:
            raise InputError(
                f"These spectra cannot tell apart the materials {names} (condition number {condition:.1e}). "
                "Use spectra that differ more, or drop a material that is a mixture of the others."
            )


def whitening(information: Floats, emphasis: float = 1.0) -> tuple[Floats, Floats]:
    """W and its inverse, with W'W the given (..., D, D) matrices.

    `emphasis` stretches all directions but the strongest, though none past it.
    """
    scale = np.sqrt(np.diagonal(information, axis1=-2, axis2=-1))[..., None, :]
    values, vectors = np.linalg.eigh(information / scale / np.swapaxes(scale, -1, -2))
    roots = np.sqrt(np.maximum(values, 1e-14))[..., None]
    roots = np.minimum(emphasis * roots, roots[..., -1:, :])
    whiten = roots * np.swapaxes(vectors, -1, -2) * scale
    return whiten, np.linalg.inv(whiten)


def background_first(whiten: Floats, background: int) -> Floats:
    """The same metric, turned so that only its first row sees the background material."""
    turn = np.linalg.qr(whiten[..., background, None], mode="complete").Q
    return turn.swapaxes(-1, -2) @ whiten
