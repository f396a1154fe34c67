"""What an unstated filter, or scatter, does to the readings and to the basis line integrals, to first order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

# One unit of each cause. The scatter is even, and that share of the signal behind the thickest part.
CAUSES = ("1 mm of aluminium", "1% of scatter")
STEPS = 33


class ModelErrors(NamedTuple):
    """For rays through the background material. The arrays are (causes, channels or materials, thicknesses)."""

    thicknesses: Floats
    readings: Floats
    paths: Floats
    unexplained: Floats
    """The part of the readings' change that no paths explain, where there are more channels than materials."""

    @classmethod
    def of(cls, model: SpectralModel, thickest: float, photons: Floats | None = None) -> ModelErrors:
        """`thickest` is in g/cm2, and `photons` are the channels' in air, to any scale."""
        paths = np.outer(np.linspace(0, thickest, STEPS), np.eye(len(model.materials))[model.background])
        values, shares = model.bin_shares(paths)
        aluminium = Material.named("Al")
        filtered = shares @ aluminium.at(model.energies) * (aluminium.density or 0) / 10
        changes = np.array([filtered - filtered[0], -0.01 * (np.exp(values - values[-1]) - np.exp(-values[-1]))])
        weights = np.exp((values.min(axis=1, keepdims=True) - values) / 2) * np.sqrt(1 if photons is None else photons)
        jacobians = shares @ model.attenuation.T
        moved = np.einsum("tdp,ktp->kdt", np.linalg.pinv(jacobians * weights[..., None]), changes * weights)
        readings = changes.swapaxes(1, 2)
        return cls(paths[:, model.background], readings, moved, readings - np.einsum("tpd,kdt->kpt", jacobians, moved))

    def at(self, table: Floats, thicknesses: Floats) -> Floats:
        """One of the arrays, or a part of one, for other rays."""
        rows = [np.interp(thicknesses, self.thicknesses, row) for row in table.reshape(-1, STEPS)]
        return np.reshape(rows, (*table.shape[:-1], *thicknesses.shape))

    def in_a_cylinder(self, density: float) -> Floats:
        """(causes, materials) in g/cm3: the mean change in a cylinder of the background material, as thick as the
        thickest.
        """
        distances = (np.arange(64) + 0.5) / 64
        chords = self.thicknesses[-1] * np.sqrt(1 - distances**2)
        # Every view holds the whole mass.
        return density * self.at(self.paths, chords).sum(axis=-1) / chords.sum()
