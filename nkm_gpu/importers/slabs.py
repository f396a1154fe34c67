"""Frames of slabs that cover the detector, read as a scan whose views are the steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.scan_source import Window
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.importers.channel import new_sinogram
from nkm_gpu.importers.scan import ImportOptions, import_channels
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.storage.scan_file import open_scan


class SlabFrames(NamedTuple):
    readings: NDArray[np.float32]
    """(channels, steps, [rows,] columns)"""
    spectra: list[Spectrum]
    photons: list[Any]
    geometry: Beam | None


def read_slabs(
    source: PathLike, spectra: Sequence[Spectrum], like: PathLike | None, options: dict[str, Any]
) -> SlabFrames:
    """`like` is a scan file of the same detector. `options` are those of `import_scan`."""
    geometry = None
    if like is not None:
        with open_scan(like) as stored:
            geometry, channels = stored.beams[0], stored.read_windows([Window(slice(1))] * len(stored.beams)).channels
        spectra = spectra or [channel.spectrum._recorded_by(channel.detector) for channel in channels]
    if not spectra:
        raise InputError(
            "Give --spectrum, or a scan of this detector with --like: the spectra that the fit starts from."
        )
    given = cast(ImportOptions, options | {"angles": "0:180", "angle_unit": "deg", "pitch": 1.0, "check_data": False})
    imported = import_channels([source], spectra, given, lambda index, name, shape: new_sinogram(shape))
    readings = np.stack([channel.sinogram for channel in imported])
    return SlabFrames(
        readings, [each.preview.spectrum for each in imported], [each.photons for each in imported], geometry
    )
