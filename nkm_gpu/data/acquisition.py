"""What a result remembers of its scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nkm_gpu.data.scan import Channel
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.physics.model import SpectralModel


@dataclass(frozen=True, kw_only=True)
class ChannelRecord:
    """Plain values, so that it is stored as JSON. Lengths are in cm, and a parallel beam's distances are 0."""

    name: str
    geometry: str
    """In words."""
    shape: Sequence[int]
    axis_distances: Sequence[float]
    """Of the first and the last column's rays."""
    source_to_axis: float
    source_to_detector: float
    shares_rays: bool
    """With the channel before it."""
    energies: Sequence[float]
    weights: Sequence[float]
    """Each energy's share of the signal behind a typical part of the object."""
    detector: str = ""
    """Its kind, if the scan stated it."""

    def is_of(self, beam: Beam) -> bool:
        return tuple(self.shape) == beam.shape and np.allclose(
            self.axis_distances, beam.axis_distances().mean(axis=0), 1e-5
        )


def records_of(
    channels: Sequence[Channel], beams: Sequence[Beam], model: SpectralModel, level: float
) -> tuple[ChannelRecord, ...]:
    """`level` is a typical reading."""
    records, all_shares = [], model.bin_shares(model.typical_paths(np.array(level)))[1]
    for index, (channel, beam, shares) in enumerate(zip(channels, beams, all_shares, strict=True)):
        source, center = beam.frames()[0, :2, :2] * beam.divergent
        kept = shares > 1e-6
        record = ChannelRecord(
            name=channel.name,
            geometry=repr(beam) + (f", {beam.rows} rows" if beam.rows else ""),
            shape=list(beam.shape),
            axis_distances=beam.axis_distances().mean(axis=0).tolist(),
            source_to_axis=float(np.linalg.norm(source)),
            source_to_detector=float(np.linalg.norm(center - source)),
            shares_rays=index > 0 and beam.same_rays(beams[index - 1]),
            energies=model.energies[kept].tolist(),
            weights=shares[kept].tolist(),
            detector=channel.detector.kind if channel.detector else "",
        )
        records.append(record)
    return tuple(records)
