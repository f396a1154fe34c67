"""A scan from a source for each channel."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Sequence
from typing import Any

from nkm_gpu import units
from nkm_gpu.calibration.axis import find_axis
from nkm_gpu.data.arguments import per_channel
from nkm_gpu.data.finding import report_to
from nkm_gpu.data.scan import Channel, Scan
from nkm_gpu.errors import InputError, number, one_of
from nkm_gpu.geometry.beams import circular_beam
from nkm_gpu.importers.projections.sinogram import read_projections
from nkm_gpu.inspection.table import check_scan
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.storage.atomic import PathLike

log = logging.getLogger(__name__)


def _each(name: str, value: Any, count: int) -> list[Any]:
    return per_channel(name, value, count) if isinstance(value, list | tuple) else [value] * count


def import_scan(
    sources: Sequence[PathLike],
    spectra: Iterable[Spectrum],
    *,
    geometry: str = "parallel",
    pitch: float | None = None,
    axis: float | str | None = None,
    source_to_axis: float | None = None,
    source_to_detector: float | None = None,
    curved: bool = False,
    row_pitch: float | None = None,
    length_unit: str = "cm",
    photons: Any = None,
    flats: Any = None,
    darks: Any = None,
    angles: Any = None,
    check_data: bool = True,
    **reading: Any,
) -> Scan:
    """Reads each source with `read_projections`, whose options it takes, and pairs it with its spectrum.

    `geometry` is "parallel", "fan" or "cone", with lengths in `length_unit`. `axis` is the rotation axis's column,
    or "auto" to estimate it; by default the middle. `photons`, `flats`, `darks` and `angles` are one for all channels
    or a list of one each.
    """
    sources, spectra = [sources] if isinstance(sources, str | os.PathLike) else list(sources), as_spectra(spectra)
    if len(sources) != len(spectra):
        raise InputError(
            f"There are {len(sources)} sources and {len(spectra)} spectra. Give a spectrum for each source."
        )
    one_of("geometry", geometry, ("parallel", "fan", "cone"))
    given = {
        "pitch": pitch,
        "row_pitch": row_pitch,
        "source_to_axis": source_to_axis,
        "source_to_detector": source_to_detector,
    }
    scale = units.factor("length", length_unit)
    lengths = {name: None if value is None else number(name, value, above=0) * scale for name, value in given.items()}
    pitch = lengths.pop("pitch")
    listed = {"photons": photons, "flats": flats, "darks": darks, "angles": angles}
    each = {name: _each(name, value, len(sources)) for name, value in listed.items()}
    doses, channels = each.pop("photons"), []
    for index, (source, spectrum) in enumerate(zip(sources, spectra, strict=True)):
        read = read_projections(
            source, check_data=check_data, **{name: values[index] for name, values in each.items()}, **reading
        )
        if read.angles is None:
            raise InputError(f"{source} holds no angles. Give angles (--angles): a file, or a range such as 0:180.")
        if (spacing := pitch or read.pitch) is None:
            raise InputError(f"{source} does not say how wide a detector column is. Give pitch (--pitch).")
        shape = read.sinogram.shape
        if axis == "auto":
            # Once only: channels that share a detector must go on sharing their rays.
            axis = find_axis(read.sinogram, read.angles)
            log.info("The rotation axis is at column %.2f.", axis)
        offset = 0.0 if axis is None else ((shape[-1] - 1) / 2 - number("axis, unless 'auto',", axis)) * spacing
        rows = shape[1] if len(shape) == 3 else None
        beam = circular_beam(
            geometry, read.angles, shape[-1], spacing, rows=rows, offset=offset, curved=curved, **lengths
        )
        channels.append(Channel(read.sinogram, spectrum, beam, doses[index], name=os.path.basename(source)))
    scan = Scan(channels)
    if check_data:
        report_to(log, check_scan(scan, SpectralModel.of(spectra, ["water"])))
    return scan
