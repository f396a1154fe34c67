"""A scan from a source for each channel, in memory or streamed into a scan file."""

from __future__ import annotations

import contextlib
import functools
import logging
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu import units
from nkm_gpu.calibration.align import aligned
from nkm_gpu.data.finding import report_to
from nkm_gpu.data.scan import Channel, Scan, check_photons, check_scatter, photon_rows, stack_size
from nkm_gpu.errors import InputError, check_flag, number, one_of, suggestion
from nkm_gpu.geometry.beams import Beam, CircularBeam
from nkm_gpu.geometry.field_of_view import is_helical, row_heights
from nkm_gpu.geometry.resampling import changed, some_rows, with_offset
from nkm_gpu.importers.channel import new_sinogram
from nkm_gpu.importers.geometry import GEOMETRIES, GivenGeometry, imported_beam
from nkm_gpu.importers.pairing import each, pairings
from nkm_gpu.importers.projections.bins import BINS, axis_names
from nkm_gpu.importers.projections.sinogram import ReadingOptions, SinogramReader
from nkm_gpu.inspection.inspect import inspect_scan
from nkm_gpu.inspection.opposing_rays import axis_column
from nkm_gpu.inspection.sampling import SAMPLED_ROWS, sampled_rows
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.apply import less_scatter
from nkm_gpu.storage.atomic import PathLike, check_destination
from nkm_gpu.storage.scan_file import write_description, write_validity
from nkm_gpu.storage.writing import writing

log = logging.getLogger(__name__)


# Makes room for an array of a channel, by the channel's number and the array's name and shape.
Allocate = Callable[[int, str, tuple[int, ...]], Any]


class ImportOptions(ReadingOptions, total=False):
    """`import_scan` describes them."""

    geometry: PathLike | None
    pitch: float | None
    axis: float | str | None
    source_to_axis: float | None
    source_to_detector: float | None
    curved: bool
    row_pitch: float | None
    table_feed: float | None
    counters: str
    bins: Any
    length_unit: str
    photons: Any
    flats: Any
    darks: Any
    angles: Any
    scatter: Any
    detector: Detector | None
    check_data: bool


@dataclass
class Imported:
    """One channel, whose arrays are in memory or in a file. `preview` holds a few of its rows."""

    preview: Channel
    beam: Beam
    slice_spacing: float | None
    sinogram: Any
    photons: NDArray[Any] | None
    removed_scatter: Any


def _given_geometry(options: ImportOptions) -> tuple[GivenGeometry, PathLike | None]:
    """And RTK's geometry file, if that is what `geometry` names."""
    geometry, unit = options.get("geometry"), options.get("length_unit", "cm")
    is_file = isinstance(geometry, os.PathLike) or (isinstance(geometry, str) and geometry.lower().endswith(".xml"))
    given = {name: options.get(name) for name in ("pitch", "row_pitch", "source_to_axis", "source_to_detector")}
    scale = units.factor("length", unit)
    lengths = {name: None if value is None else number(name, value, above=0) * scale for name, value in given.items()}
    feed = 0.0 if options.get("table_feed") is None else number("table_feed", options["table_feed"]) * scale
    if scale != 1 and not any(lengths.values()) and not feed:
        log.warning(
            "length_unit applies to the lengths given with it, and there are none. The files' own keep their units."
        )
    kind = (
        None if geometry is None or is_file else one_of("geometry, unless it is RTK's .xml file,", geometry, GEOMETRIES)
    )
    return GivenGeometry(
        kind=kind, curved=check_flag("curved", options.get("curved", False)), table_feed=feed, **lengths
    ), geometry if is_file else None


def _preview_rows(beam: Beam, rows: int) -> slice:
    """Those that serve to find the axis and to check the data: of a cone, about the source's plane."""
    if beam.rows is None:
        return sampled_rows(rows)
    middle = int(np.abs(row_heights(beam, 0).mean(axis=1) - beam.frames()[:, 0, 2].mean()).argmin())
    return slice(max(0, middle - SAMPLED_ROWS // 2), middle + SAMPLED_ROWS // 2)


def _read_channel(
    reader: SinogramReader,
    beam: Beam,
    scatter: Callable[[slice], NDArray[Any]] | None,
    allocate: Callable[[str, tuple[int, ...]], Any],
) -> tuple[Any, Any]:
    """The sinogram, and the scatter that was removed from it."""
    shape = reader.shape[::2] if reader.shape[1] == 1 and beam.rows is None else reader.shape
    sinogram, removed = allocate("sinogram", shape), allocate("removed_scatter", shape) if scatter else None

    def store(views: slice, values: NDArray[Any]) -> None:
        if scatter and removed is not None:
            share = np.broadcast_to(check_scatter(scatter(views), values.shape), values.shape)
            values = less_scatter(values, share)
            removed[views] = share.reshape(-1, *shape[1:])
        sinogram[views] = values.reshape(-1, *shape[1:])

    reader.read_into(store)
    return sinogram, removed


def import_channels(
    sources: Sequence[PathLike] | PathLike,
    spectra: Iterable[Spectrum] | None,
    options: ImportOptions,
    allocate: Allocate,
) -> list[Imported]:
    for name in options.keys() - ImportOptions.__optional_keys__:
        raise InputError(f"There is no option {name!r}.{suggestion(name, ImportOptions.__optional_keys__)}")
    listed = (
        [sources] if isinstance(sources, str | os.PathLike) else list(sources) if isinstance(sources, Iterable) else []
    )
    if not listed:
        raise InputError("sources must be a list of files or folders, one for each channel.")
    given, rtk_geometry = _given_geometry(options)
    axis, check_data = options.get("axis"), options.get("check_data", True)
    finds_axis = isinstance(axis, str) and axis == "auto"
    column = None if axis is None or finds_axis else number("axis, unless 'auto',", axis)
    shared = cast(
        ReadingOptions, {name: value for name, value in options.items() if name in ReadingOptions.__optional_keys__}
    )

    with contextlib.ExitStack() as held:
        paired, channels = pairings(listed, spectra, {**options, "rtk_geometry": rtk_geometry}, held), []
        rest = zip(
            *(each(name, options.get(name), len(paired)) for name in ("photons", "angles", "scatter")), strict=True
        )
        for index, (pairing, (photons, angles, scatter)) in enumerate(zip(paired, rest, strict=True)):
            source, name, recording, flats, darks, spectrum, counts_photons = pairing
            if BINS in (axis_names(shared.get("axes")) or ()):
                shared["axes"] = None
            reader = SinogramReader(
                source, recording, held, flats=flats, darks=darks, angles=angles, check_data=check_data, **shared
            )
            beam, spacing = imported_beam(reader, given, column, angles is not None)
            scatter = None if scatter is None else reader.like_the_data("scatter", scatter, held)
            sinogram, removed = _read_channel(reader, beam, scatter, functools.partial(allocate, index))
            photons = reader.counts_in_air(sinogram.shape) if photons is None and counts_photons else photons
            photons = None if photons is None else check_photons(photons, sinogram.shape)[()]
            rows = _preview_rows(beam, reader.shape[1])
            preview = Channel(
                sinogram[:, rows] if sinogram.ndim == 3 else sinogram[()],
                spectrum,
                some_rows(beam, rows),
                photon_rows(photons, rows) if sinogram.ndim == 3 else photons,
                name=name,
                detector=options.get("detector") or spectrum._detector,
            )
            channels.append(Imported(preview, beam, spacing, sinogram, photons, removed))
    stack_size([channel.sinogram.shape for channel in channels], [channel.beam for channel in channels])
    if finds_axis:
        _find_axes(channels)
    if check_data:
        report_to(log, inspect_scan(Scan(channel.preview for channel in channels)))
    return channels


def _find_axes(channels: Sequence[Imported]) -> None:
    fitted = aligned(Scan(channel.preview for channel in channels), axis_only=True)[0]
    for index, (channel, preview) in enumerate(zip(channels, fitted.channels, strict=True)):
        before, beam = channel.preview.geometry, preview.geometry
        if is_helical(beam):
            raise InputError("The axis of a helix is not found on import. Import it without, and then run align.")
        if isinstance(beam, CircularBeam):
            channel.beam = changed(channel.beam, offset=beam.offset)
            log.info("The rotation axis of channel %d is at column %.2f.", index, axis_column(beam, beam.offset))
        else:
            (_, center, column), fitted_center = before.frames()[0, :3], beam.frames()[0, 1]
            shift = float((fitted_center - center) @ column / (column @ column))
            channel.beam = with_offset(channel.beam, shift)
            log.info("The rotation axis of channel %d is %+.2f columns from where its files have it.", index, -shift)
        channel.preview = preview


def import_file(
    sources: Sequence[PathLike],
    spectra: Iterable[Spectrum] | None,
    output: PathLike,
    overwrite: bool,
    options: ImportOptions,
) -> list[tuple[str, tuple[int, ...]]]:
    """Streams the sources into a scan file. Returns each channel's name and shape."""
    with writing(output, "scan", overwrite) as file:

        def allocate(index: int, name: str, shape: tuple[int, ...]) -> Any:
            check_destination(output, True, size=4 * math.prod(shape))
            return file.create_dataset(f"channels/{index}/{name}", shape, np.float32)

        channels = import_channels(sources, spectra, options, allocate)
        for index, channel in enumerate(channels):
            write_description(file[f"channels/{index}"], channel.preview, channel.beam)
            write_validity(file[f"channels/{index}"], channel.sinogram)
            if channel.photons is not None:
                file[f"channels/{index}/photons"] = channel.photons
        if channels[0].slice_spacing:
            file.attrs["slice_spacing"] = channels[0].slice_spacing
        return [(channel.preview.name, channel.sinogram.shape) for channel in channels]


def import_scan(
    sources: Sequence[PathLike],
    spectra: Iterable[Spectrum] | None = None,
    *,
    geometry: PathLike | None = None,
    pitch: float | None = None,
    axis: float | str | None = None,
    source_to_axis: float | None = None,
    source_to_detector: float | None = None,
    curved: bool = False,
    row_pitch: float | None = None,
    table_feed: float | None = None,
    counters: str = "bins",
    bins: Any = None,
    length_unit: str = "cm",
    photons: Any = None,
    flats: Any = None,
    darks: Any = None,
    angles: Any = None,
    scatter: Any = None,
    detector: Detector | None = None,
    check_data: bool = True,
    **reading: Unpack[ReadingOptions],
) -> Scan:
    """Reads a source for each channel, and pairs it with its spectrum. What is given here overrides the files.

    Parameters
    ----------
    sources
        Files or folders, as `read_projections` takes them.
    spectra, detector
        A spectrum for each source; without them, nominal ones from a scanner's tube settings. They pass through the
        `Detector` if one is given, and one with several layers or bins needs only one spectrum.
    geometry
        "parallel", "fan", "cone", or RTK's geometry .xml. By default a scanner's own, or else "parallel".
    pitch, row_pitch, source_to_axis, source_to_detector, curved, length_unit
        A cell's width and height on the detector, and the source's distances, in `length_unit`.
    table_feed
        For a helical cone beam, how far it advances in each turn, in `length_unit`.
    counters, bins
        For a photon counter, whose `axes` may name "bins", as its flats and darks then have too. "thresholds" says that
        each counter holds all photons over its threshold. `bins` picks and sums bins, as in "2:10,10:30,40".
    axis
        The rotation axis's column in the stored frames, or "auto" to find it.
    photons, flats, darks, angles, scatter
        One for all channels, or a list of one each. `photons` are the counts in air for a cell after binning, and
        `scatter` is a share of the signal in air, to be subtracted.
    check_data, kind, axes, rows, angle_unit, bin
        As in `read_projections`.

    Returns
    -------
    Scan

    Examples
    --------
    >>> np.save("counts.npy", 60_000 * np.exp(-np.ones((180, 1)) * np.hanning(64)))
    >>> nkm.import_scan(["counts.npy"], [nkm.Spectrum.tube(80)], flats=60_000, angles="0:180", pitch=0.1).matched
    True
    """
    options = cast(
        ImportOptions,
        {name: value for name, value in locals().items() if name in ImportOptions.__optional_keys__} | reading,
    )
    channels = import_channels(sources, spectra, options, lambda index, name, shape: new_sinogram(shape))
    return Scan(
        (
            replace(
                channel.preview,
                sinogram=channel.sinogram,
                geometry=channel.beam,
                photons=channel.photons,
                removed_scatter=channel.removed_scatter,
            )
            for channel in channels
        ),
        slice_spacing=channels[0].slice_spacing,
    )
