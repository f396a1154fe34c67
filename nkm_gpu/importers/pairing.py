"""Which data, flats, darks and spectrum each channel of an import gets."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.data.arguments import per_channel
from nkm_gpu.errors import InputError, one_of
from nkm_gpu.importers.arrays import open_array
from nkm_gpu.importers.files import decoding, files_of
from nkm_gpu.importers.projections import bins
from nkm_gpu.importers.projections.bins import BINS, Counters
from nkm_gpu.importers.projections.recording import Recording, Tube
from nkm_gpu.importers.sources import open_recording
from nkm_gpu.importers.stored import Stored
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.storage.atomic import PathLike

log = logging.getLogger(__name__)


class Pairing(NamedTuple):
    """One channel. If it `counts_photons`, its flat field gives their number."""

    source: PathLike
    name: str
    recording: Recording
    flats: Any
    darks: Any
    spectrum: Spectrum
    counts_photons: bool = False


def each(name: str, value: object, count: int) -> list[Any]:
    return per_channel(name, value, count) if isinstance(value, list | tuple) else [value] * count


def _nominal_spectrum(source: PathLike, tube: Tube | None) -> Spectrum:
    if tube is None:
        raise InputError(
            f"{source} does not say what its tube was set to. Give a spectrum (--spectrum) for each source: a table "
            f"file, or a tube voltage such as 80."
        )
    filters = ", ".join(f"{mm:g} mm of {name}" for name, mm in tube.filters_mm.items()) or "no filter that it names"
    log.warning(
        "%s: taking a nominal tungsten spectrum at %g kV, behind %s. Calibrate for right values.",
        source,
        tube.kvp,
        filters,
    )
    return Spectrum.tube(tube.kvp, tube.filters_mm)


def _names(sources: Sequence[PathLike]) -> list[str]:
    """The shortest ends of their paths that tell them apart."""
    paths = [os.path.normpath(source).replace("::/", "::").split(os.sep) for source in sources]
    for length in range(1, max(map(len, paths)) + 1):
        names = ["/".join(parts[-length:]) for parts in paths]
        if len(set(names)) == len(names):
            return names
    return [f"{parts[-1]} {index}" for index, parts in enumerate(paths)]


def _detected(tubes: Iterable[Spectrum], detector: Detector | None) -> list[Spectrum]:
    return [found for tube in as_spectra(tubes) for found in (detector.spectra(tube) if detector else [tube])]


def _plain(
    sources: Sequence[PathLike],
    spectra: Iterable[Spectrum] | None,
    options: Mapping[str, Any],
    held: contextlib.ExitStack,
) -> list[Pairing]:
    flats, darks = (each(name, options.get(name), len(sources)) for name in ("flats", "darks"))
    recordings = [
        open_recording(source, held, flats=flat, darks=dark, rtk_geometry=options["rtk_geometry"])
        for source, flat, dark in zip(sources, flats, darks, strict=True)
    ]
    if spectra is None:
        spectra = [
            _nominal_spectrum(source, recording.tube) for source, recording in zip(sources, recordings, strict=True)
        ]
    found = _detected(spectra, options.get("detector"))
    if len(found) != len(sources):
        raise InputError(
            f"There are {len(sources)} sources and {len(found)} spectra. Give a spectrum for each source; or if one "
            "array holds several energy bins, name that axis, as in axes (--axes) views,bins,rows,columns."
        )
    return list(map(Pairing, sources, _names(sources), recordings, flats, darks, found))


def _open(source: PathLike, options: Mapping[str, Any], held: contextlib.ExitStack) -> Recording:
    if options["rtk_geometry"]:
        return open_recording(source, held, rtk_geometry=options["rtk_geometry"])
    return Recording(data=open_array(source, held))


def _air_shares(flats: Counters, are_thresholds: bool) -> Any:
    bins_in_air = (bins.as_bin(flats, range(index, index + 1), are_thresholds) for index in range(flats.count))
    return np.array([np.nanmean(each[()]) for each in bins_in_air])


def _split(
    sources: Sequence[PathLike],
    tubes: Sequence[Spectrum],
    axes: tuple[str, ...] | None,
    options: Mapping[str, Any],
    held: contextlib.ExitStack,
) -> list[Pairing]:
    """One detector's counters: one source with an axis of them, or a source for each."""
    detector, recordings = options.get("detector"), [_open(source, options, held) for source in sources]
    are_thresholds, spectra = options.get("counters") == "thresholds", _detected(tubes, detector)
    with decoding(sources[0]):
        if axes and BINS in axes:
            data = bins.with_bins_axis(recordings[0].data, axes, len(spectra))
        elif len({recording.data.shape for recording in recordings}) > 1:
            raise InputError(
                "its shape is not that of the other counters. They must be from one detector and one scan."
            )
        else:
            data = Counters([(recording.data, None) for recording in recordings])
        groups, layout = bins.bin_groups(options.get("bins"), data.count), axes or ("views", "rows", "columns")
        layout = layout if BINS in layout else (BINS, *layout[: len(data.shape) - 1], "columns")
        flats, darks = (
            None if options.get(name) is None else bins.field_counters(name, options[name], layout, data, held)
            for name in ("flats", "darks")
        )
        if flats is None and (are_thresholds or max(map(len, groups)) > 1):
            raise InputError("counters are summed and subtracted as counts, so they need their flats (--flats).")
        if len(spectra) == data.count:
            is_summed = flats is not None and len(groups) < data.count
            shares = _air_shares(flats, are_thresholds) if flats and is_summed else np.ones(data.count)
            spectra = [
                bins.summed_spectra(spectra, shares, own)._recorded_by(spectra[own[0]]._detector) for own in groups
            ]
        elif len(spectra) != len(groups):
            raise InputError(
                f"it has {data.count} bins, and there are {len(spectra)} spectra. Give one tube and a detector with "
                f"{data.count} thresholds, or a spectrum for each bin."
            )

        def of(counters: Counters | None, group: range) -> Stored | None:
            return None if counters is None else bins.as_bin(counters, group, are_thresholds)

        own_axes = axes and tuple(axis for axis in axes if axis != BINS)
        return [
            Pairing(
                sources[min(group.start, len(sources) - 1)],
                f"bin {group.start}" if len(group) == 1 else f"bins {group.start} to {group.stop - 1}",
                bins.recording_of_bin(recordings[0], bins.as_bin(data, group, are_thresholds), own_axes),
                of(flats, group),
                of(darks, group),
                spectrum,
                counts_photons=not (detector and detector.integrating),
            )
            for group, spectrum in zip(groups, spectra, strict=True)
        ]


def pairings(
    sources: Sequence[PathLike],
    spectra: Iterable[Spectrum] | None,
    options: Mapping[str, Any],
    held: contextlib.ExitStack,
) -> list[Pairing]:
    """`options` are those of `import_scan`, and `rtk_geometry`."""
    if not isinstance(options.get("detector"), Detector | None):
        raise InputError(f"detector must be a Detector, not {type(options['detector']).__name__}.")
    axes = bins.axis_names(options.get("axes"))
    counters = one_of("counters", options.get("counters", BINS), bins.COUNTERS)
    if axes is None and files_of(sources[0])[0][0].suffix.lower() in (".mha", ".mhd"):
        # A vector MetaImage has its bins last.
        axes = ("views", "rows", "columns", BINS) if len(open_array(sources[0], held).shape) == 4 else None
    has_axis = axes is not None and BINS in axes
    if not has_axis and counters == BINS and options.get("bins") is None:
        return _plain(sources, spectra, options, held)
    if spectra is None:
        raise InputError(
            "Energy bins need the tube's spectrum (--spectrum) and the detector's thresholds (--detector)."
        )
    tubes = as_spectra(spectra)
    if not has_axis or len(sources) == 1:
        return _split(sources, tubes, axes, options, held)
    if len(tubes) % len(sources):
        raise InputError(f"There are {len(sources)} sources and {len(tubes)} spectra. Give as many for each source.")
    found, count = [], len(tubes) // len(sources)
    fields = zip(*(each(name, options.get(name), len(sources)) for name in ("flats", "darks")), strict=True)
    for index, (source, name, (flats, darks)) in enumerate(zip(sources, _names(sources), fields, strict=True)):
        own = _split([source], tubes[index * count :][:count], axes, {**options, "flats": flats, "darks": darks}, held)
        found += [pairing._replace(name=f"{name}, {pairing.name}") for pairing in own]
    return found
