"""What a real scanner adds to an ideal sinogram."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, as_frames
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.resampling import with_cells
from nkm_gpu.inspection.calibrated import DetectorLayout
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.pile_up import DeadTime, PileUp

MOST_PHOTONS = 1e18
# The standard deviation of simulated scatter's spread, as a share of the detector's width.
SCATTER_WIDTH = 0.2

log = logging.getLogger(__name__)


def sampling_beams(beam: Beam, axis_error: float, cell_samples: int) -> list[Beam]:
    """Beams whose rays sample each cell evenly, with the axis `axis_error` columns past where `beam` has it."""
    if not axis_error and cell_samples == 1:
        return [beam]
    shifts = (np.arange(cell_samples) + 0.5) / cell_samples - 0.5
    return [
        with_cells(beam, np.arange(beam.rows or 1) + row_shift, np.arange(beam.columns) + shift - axis_error)
        for row_shift in (shifts if beam.rows else [0.0])
        for shift in shifts
    ]


def with_effects(
    channels: Sequence[Channel],
    random: np.random.Generator,
    *,
    scatter: float = 0,
    pile_up: float = 0,
    gain_spread: float = 0,
) -> list[NDArray[Any]]:
    """The ideal channels' sinograms after these effects, which are those of `simulate`."""
    layouts, photons = (
        list(map(DetectorLayout.of, channels)),
        [np.mean(1 if c.photons is None else c.photons) for c in channels],
    )
    chain = Chain(
        scatter=tuple(
            each.scatter(
                np.array([SCATTER_WIDTH * each.shape[1] * each.cell_size[1]]), np.array([scatter]), np.empty(0)
            )
            for each in (layouts if scatter else ())
        ),
        pile_up=DeadTime(PileUp.unfitted([c.spectrum for c in channels], np.array(photons)), pile_up)
        if pile_up
        else None,
        gains=tuple(Gains(-random.normal(0, gain_spread, each.shape)) for each in (layouts if gain_spread else ())),
    )
    recorded = chain.forward([np.exp(-as_frames(to_host(c.sinogram)), dtype=np.float64) for c in channels])
    return [
        -np.log(np.maximum(own, 1e-300)).reshape(c.sinogram.shape) for own, c in zip(recorded, channels, strict=True)
    ]


def with_noise(sinogram: NDArray[Any], photons: NDArray[Any], random: np.random.Generator) -> NDArray[Any]:
    air = np.where(photons > 0, photons, 1).astype(np.float64)
    with np.errstate(over="ignore"):
        mean = air * np.exp(-sinogram.astype(np.float64))
    if not mean.max() < MOST_PHOTONS:
        raise InputError(
            f"Poisson noise cannot be drawn for over {MOST_PHOTONS:g} photons. Leave photons out for no noise."
        )
    counts = random.poisson(mean)
    if empty := np.count_nonzero(counts == 0):
        log.warning("%d simulated rays counted nothing, and are stored as half a count.", empty)
    return np.log(air / np.maximum(counts, 0.5))
