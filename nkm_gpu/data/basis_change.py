"""Other materials that attenuate as a basis does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nkm_gpu.data.acquisition import ChannelRecord
from nkm_gpu.data.finding import Finding
from nkm_gpu.errors import InputError, frozen_array
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import WORST_CONDITION
from nkm_gpu.values import Floats

# For a result that does not know its scan's spectra.
USUAL_ENERGIES = (40.0, 140.0)
# An edge matters if this share of some channel's signal lies on each side of it.
BESIDE_EDGE = 0.05


class Matching(NamedTuple):
    """The energies over which attenuations are matched, as (channels, energies) weights."""

    energies: Floats
    weights: Floats
    description: str

    @classmethod
    def of(cls, records: Sequence[ChannelRecord], energies: object) -> Matching:
        if energies is None and records:
            merged = np.unique(np.concatenate([record.energies for record in records]))
            weights = np.zeros((len(records), merged.size))
            for row, record in zip(weights, records, strict=True):
                row[np.searchsorted(merged, record.energies)] = record.weights
            means = ", ".join(f"{mean:.0f}" for mean in weights @ merged)
            return cls(merged, weights, f"the scan's spectra behind the object, of mean {means} keV")
        ends = frozen_array("energies", USUAL_ENERGIES if energies is None else energies, 1)
        if ends.size != 2 or not 0 < ends[0] < ends[1]:
            raise InputError(f"energies must be (low, high) in keV, not {energies!r}.")
        return cls(np.geomspace(ends[0], ends[1], 100), np.eye(100), f"{ends[0]:g} to {ends[1]:g} keV")

    def attenuations(self, materials: Sequence[Material]) -> Floats:
        """(channels, materials), relative to water's."""
        tables = np.transpose([material.at(self.energies) for material in (*materials, Material.named("water"))])
        return np.asarray((self.weights @ tables)[:, :-1] / (self.weights @ tables)[:, -1:])

    def edge_findings(self, old: Sequence[Material], new: Sequence[Material]) -> list[Finding]:
        spectra = self.weights if len(self.weights) < self.energies.size else self.weights.mean(axis=0, keepdims=True)
        below = np.cumsum(spectra, axis=1)[:, :-1]
        is_spanned = ((below > BESIDE_EDGE) & (below < 1 - BESIDE_EDGE)).any(axis=0)
        for material in [each for each in (*old, *new) if (each in old) != (each in new)]:
            if (edges := self.energies[1:][is_spanned & (np.diff(np.log(material.at(self.energies))) > 0.1)]).size:
                cause = (
                    f"{material.name} has an absorption edge near {edges[0]:.0f} keV, which the other basis cannot "
                    "follow."
                )
                remedy = "The change of basis is poor. Reconstruct with these materials instead."
                return [Finding(code="k-edge", cause=cause, size=edges[0], unit="keV", remedy=remedy)]
        return []


def _solved(system: Floats, targets: Floats, materials: Sequence[Material]) -> Floats:
    if np.linalg.cond(system / np.linalg.norm(system, axis=0)) > WORST_CONDITION:
        raise InputError(
            f"{', '.join(each.name for each in materials)} cannot be told apart. Choose materials that differ more."
        )
    return np.asarray(np.linalg.lstsq(system, targets)[0])


def change_of_basis(old: Sequence[Material], new: Sequence[Material], matching: Matching) -> Floats:
    """(new, old): the g/cm3 of each new material that stand for 1 g/cm3 of each old one."""
    if len(new) != len(old):
        raise InputError(
            f"The new basis must have {len(old)} materials, like the result's. For one more, use fractions."
        )
    return _solved(matching.attenuations(new), matching.attenuations(old), new)


def volume_fractions(old: Sequence[Material], parts: Sequence[Material], matching: Matching) -> tuple[Floats, Floats]:
    """The matrix and the offsets that take basis images to fractions that sum to one."""
    if len(parts) != len(old) + 1:
        raise InputError(f"Volume fractions take {len(old) + 1} materials, one more than the result's basis.")
    for part in parts:
        if part.density is None:
            raise InputError(f"The density of {part.name} is not known. Make it with Material.mixture(..., density=).")
    pure = matching.attenuations(parts) * np.array([part.density for part in parts])
    # The last part fills what the others leave.
    others = _solved(pure[:, :-1] - pure[:, -1:], np.column_stack([matching.attenuations(old), -pure[:, -1]]), parts)
    mapping = np.vstack([others, -others.sum(axis=0)])
    mapping[-1, -1] += 1
    return mapping[:, :-1], mapping[:, -1]
