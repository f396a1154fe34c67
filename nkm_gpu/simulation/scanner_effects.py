"""What a real scanner adds to an ideal sinogram."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.calibration import scatter_blur
from nkm_gpu.data.scan import Channel, as_frames, host_floats
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.resampling import with_cells
from nkm_gpu.measurement.pile_up import piled_up
from nkm_gpu.physics.spectrum import Spectrum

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


def with_scatter(channel: Channel, amplitude: float) -> NDArray[Any]:
    beam, primary = channel.geometry, as_frames(np.exp(-host_floats(channel.sinogram)))
    blur = scatter_blur(channel, np.array([SCATTER_WIDTH * beam.columns * beam.cell_size[1]]), np.empty(0))
    return -np.log(primary + blur.scatter(primary, np.array([amplitude]))).reshape(channel.sinogram.shape)


def with_gains(sinogram: NDArray[Any], spread: float, random: np.random.Generator) -> NDArray[Any]:
    return sinogram - random.normal(0, spread, sinogram.shape[1:])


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


def with_pile_up(
    sinograms: Sequence[NDArray[Any]], spectra: Sequence[Spectrum], doses: Sequence[Any], loss: float
) -> list[NDArray[Any]]:
    shares = np.array([1.0 if dose is None else np.mean(dose) for dose in doses])
    return list(-np.log(piled_up(np.exp(-np.array(sinograms, float)), spectra, shares / shares.sum(), loss)))
