"""A calibration's corrections of the detector itself: its elements, its count rate, and the heel along its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.calibration_record import ChannelFit
from nkm_gpu.data.scan import Channel, as_frames, host_floats
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import ConeBeam
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.readout import ElementCorrection
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.model_errors import ModelErrors
from nkm_gpu.physics.spectrum import Spectrum

RAYS_AT_ONCE, DEEPEST_READING = 2**20, 14.0


def as_mean_element(elements: ElementCorrection, readings: NDArray[Any], rows: slice | None) -> NDArray[Any]:
    """For (channels, views, rows, columns). `rows` are these among the detector's, if they are not all."""
    rows = rows if rows and len(elements.amounts[0]) > 1 else slice(None)
    (height, width), own = elements.amounts[0, rows].shape, readings.shape[2:]
    if width != own[1] or height not in (1, own[0]):
        raise InputError(
            f"The calibration is for each of {height} x {width} detector elements, and these data have {own[0]} x "
            f"{own[1]}. Import the slabs and the scan with the same rows and binning."
        )
    corrected, step = np.empty_like(readings), max(1, RAYS_AT_ONCE // readings[0, 0].size)
    for first in range(0, readings.shape[1], step):
        part = readings[:, first : first + step]
        corrected[:, first : first + step] = part - elements.offsets(part, rows)
    return corrected


def with_even_elements(
    elements: ElementCorrection, channels: Sequence[Channel], matched: bool, rows: slice | None
) -> list[Channel]:
    frames = [as_frames(host_floats(channel.sinogram)) for channel in channels]
    if matched:
        frames = list(as_mean_element(elements, np.stack(frames), rows))
    for index, own in enumerate([] if matched else frames):
        alone = np.full((len(frames), *own.shape), np.nan, own.dtype)
        alone[index] = own
        frames[index] = as_mean_element(elements, alone, rows)[index]
    return [
        replace(channel, sinogram=own.reshape(channel.sinogram.shape))
        for channel, own in zip(channels, frames, strict=True)
    ]


def without_pile_up(pile_up: PileUp, readings: NDArray[Any], air_levels: NDArray[Any]) -> NDArray[Any]:
    """For (bins, ...), which read `air_levels` in air."""
    levels = air_levels.reshape(-1, *[1] * (readings.ndim - 1)).astype(readings.dtype)
    with np.errstate(all="ignore"):
        return levels - np.log(np.maximum(pile_up.corrected(np.exp(levels - readings)), 0))


def filter_effect(spectrum: Spectrum, readings: NDArray[Any]) -> NDArray[Any]:
    """What 1 mm more of aluminium adds to these readings through water."""
    model = SpectralModel.of([spectrum], ["water"])
    errors = ModelErrors.of(model, float(model.background_paths(0, np.array(DEEPEST_READING))))
    return np.interp(readings, model.bin_shares(errors.thicknesses[:, None])[0][:, 0], errors.readings[0, 0])


def without_heel(fit: ChannelFit, channel: Channel) -> Channel:
    """As if all rows had the middle one's spectrum. That is right to first order, for matter like water."""
    if fit.heel is None:
        return channel
    if not isinstance(channel.geometry, ConeBeam):
        raise InputError("The calibration has a heel effect along the rows, which needs a ConeBeam. Give one.")
    thicknesses = np.interp(channel.geometry.row_positions(), *fit.heel)[:, None]
    change = thicknesses * filter_effect(fit.spectrum, channel.sinogram)
    return replace(channel, sinogram=channel.sinogram - change.astype(channel.sinogram.dtype))
