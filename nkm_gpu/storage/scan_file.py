"""Scan files. docs/files.md gives the layout."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu import units
from nkm_gpu.backends.arrays import all_finite, to_host
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.data.scan import Channel, Scan, altered, check_photon_shape, check_photons, check_shape, stack_size
from nkm_gpu.data.scan_source import BLOCK_RAYS, Window, everything, view_blocks
from nkm_gpu.errors import InputError, one_of
from nkm_gpu.geometry.beams import Beam, ConeBeam, FanBeam, ParallelBeam, VectorBeam, stated_radians
from nkm_gpu.geometry.resampling import some_rows, some_views
from nkm_gpu.measurement.validity import NO_READING, Validity, is_reading, marked, validity_of, without_dead_zeros
from nkm_gpu.physics.detector import KINDS, Detector
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.storage.calibration_file import read_record, write_record
from nkm_gpu.storage.links import linked_files
from nkm_gpu.storage.writing import allow_interrupt, writing
from nkm_gpu.values import digest

log = logging.getLogger(__name__)

FAN_ATTRIBUTES = {"pitch", "offset", "origin", "source_to_axis", "source_to_detector", "curved"}
BEAM_ATTRIBUTES = {
    "parallel": {"pitch", "offset", "origin"},
    "fan": FAN_ATTRIBUTES,
    "cone": FAN_ATTRIBUTES | {"row_pitch", "row_offset", "roll", "table_feed"},
    "vector": {"divergent"},
}
BEAMS = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam, "vector": VectorBeam}


def _write_detector(channel: Any, detector: Detector) -> None:
    """A counter's response is large, so its bins link to one copy."""
    for other in channel.parent.values():
        if "detector" in other and _read_detector(other) == detector:
            channel["detector"] = other["detector"]
            return
    group = channel.create_group("detector")
    group.attrs["kind"] = detector.kind
    group.create_dataset("energies", data=detector.energies, compression="gzip", shuffle=True).attrs["units"] = "keV"
    group.create_dataset("response", data=detector.response, compression="gzip", shuffle=True)
    if detector.thresholds is not None:
        group.create_dataset("thresholds", data=detector.thresholds).attrs["units"] = "keV"


def _read_detector(channel: Any) -> Detector | None:
    if not hdf5.has(channel, "detector"):
        return None
    group = hdf5.member(channel, "detector", "Group")
    return Detector(
        _in_units(group, "energies", "energy", "keV"),
        hdf5.load(hdf5.numeric(group, "response")),
        integrating=one_of("The detector's kind", hdf5.text(hdf5.attribute(group, "kind")), KINDS) == KINDS[True],
        thresholds=_in_units(group, "thresholds", "energy", "keV") if hdf5.has(group, "thresholds") else None,
    )


def write_description(group: Any, channel: Channel, beam: Beam) -> None:
    """All of a channel but its arrays of rays."""
    group.attrs["name"] = hdf5.text(channel.name)
    group["spectrum"] = channel.spectrum.weights
    group.create_dataset("energies", data=channel.spectrum.energies).attrs["units"] = "keV"
    if channel.detector:
        _write_detector(group, channel.detector)
    geometry = group.create_group("geometry")
    geometry.attrs["type"] = next(name for name, kind in BEAMS.items() if type(beam) is kind)
    for name, value in vars(beam).items():
        if name == "angles":
            geometry.create_dataset(name, data=value).attrs["units"] = "rad"
        elif name == "vectors":
            geometry[name] = value
        elif value is not None and (name not in ("columns", "rows") or isinstance(beam, VectorBeam)):
            geometry.attrs[name] = value


def write_validity(group: Any, sinogram: Any) -> None:
    """If any ray has no logarithm. `sinogram` is an array or a dataset, and is read a few views at a time."""
    runs = [slice(*run) for run in pieces(0, len(sinogram), BLOCK_RAYS / 4 / math.prod(sinogram.shape[1:]))]
    live, is_complete = np.zeros(sinogram.shape[1:], bool), True
    for views in runs:
        reads = is_reading(sinogram[views])
        live, is_complete = live | reads.any(axis=0), is_complete and bool(reads.all())
    if not is_complete:
        chunks = (1, *sinogram.shape[1:]) if sinogram.ndim == 3 else True
        validity = group.create_dataset("validity", sinogram.shape, np.uint8, chunks=chunks, compression="gzip")
        for views in runs:
            validity[views] = without_dead_zeros(validity_of(sinogram[views]), live)


def write_scan(scan: Scan, path: PathLike, overwrite: bool) -> None:
    with writing(path, "scan", overwrite) as file:
        write_record(file, scan.calibration)
        if scan.slice_spacing is not None:
            file.attrs["slice_spacing"] = scan.slice_spacing
        for index, channel in enumerate(scan.channels):
            group = file.create_group(f"channels/{index}")
            write_description(group, channel, channel.geometry)
            arrays = {
                "sinogram": to_host(channel.sinogram),
                "photons": channel.photons,
                "removed_scatter": channel.removed_scatter,
            }
            group.update({name: to_host(array) for name, array in arrays.items() if array is not None})
            write_validity(group, arrays["sinogram"])
            allow_interrupt()


def _in_units(group: Any, name: str, quantity: str, default: str) -> Any:
    dataset = hdf5.numeric(group, name)
    return hdf5.load(dataset).astype(np.float64) * units.factor(
        quantity, hdf5.text(dataset.attrs.get("units", default))
    )


def _flag(name: str, value: Any) -> bool:
    word = hdf5.text(value).lower()
    if word not in ("true", "false", "1", "0", "1.0", "0.0"):
        raise InputError(f"The attribute '{name}' must be true or false, not {word!r}.")
    return word in ("true", "1", "1.0")


def _read_beam(group: Any, shape: tuple[int, ...]) -> Beam:
    attrs, kind = group.attrs, one_of("The geometry's type", hdf5.text(hdf5.attribute(group, "type")), BEAMS)
    if len(shape) not in ((3,) if kind == "cone" else (2, 3)):
        raise InputError(f"A {kind} sinogram cannot have the shape {shape}. Give (views, [rows,] columns).")
    for name in sorted(attrs.keys() & set().union(*BEAM_ATTRIBUTES.values()) - BEAM_ATTRIBUTES[kind]):
        log.warning("%s has the attribute '%s', which does not apply to a %s beam.", group.name, name, kind)
    if kind == "vector":
        divergent = _flag("divergent", hdf5.attribute(group, "divergent"))
        return VectorBeam(hdf5.load(hdf5.numeric(group, "vectors")), shape[-1], attrs.get("rows"), divergent)
    angles = _in_units(group, "angles", "angle", "rad")
    common = (
        stated_radians(angles)
        if "units" in group["angles"].attrs and not (kind == "cone" and attrs.get("table_feed"))
        else angles,
        shape[-1],
        hdf5.attribute(group, "pitch"),
    )
    if common[0].size != shape[0]:
        hint = (
            "It looks transposed: store (views, [rows,] columns)."
            if common[0].size in shape
            else "Store one for each view."
        )
        raise InputError(f"The sinogram has shape {shape}, but there are {common[0].size} angles. {hint}")
    origin = attrs.get("origin", (0, 0, 0))
    if kind == "parallel":
        return ParallelBeam(*common, attrs.get("offset", 0.0), origin=origin)
    distances = hdf5.attribute(group, "source_to_axis"), hdf5.attribute(group, "source_to_detector")
    fan = (*common, *distances, attrs.get("offset", 0.0), _flag("curved", attrs.get("curved", False)))
    if kind == "fan":
        return FanBeam(*fan, origin=origin)
    return ConeBeam(
        *fan,
        rows=shape[1],
        row_pitch=attrs.get("row_pitch"),
        row_offset=attrs.get("row_offset", 0.0),
        roll=attrs.get("roll", 0.0),
        table_feed=attrs.get("table_feed", 0.0),
        origin=origin,
    )


@dataclasses.dataclass(frozen=True)
class _StoredChannel:
    name: str
    spectrum: Spectrum
    beam: Beam
    sinogram: Any
    photons: Any
    removed_scatter: Any
    validity: Any
    detector: Detector | None
    version: int

    @classmethod
    def of(cls, group: Any, version: int) -> _StoredChannel:
        sinogram = hdf5.numeric(group, "sinogram")
        beam = _read_beam(hdf5.member(group, "geometry", "Group"), sinogram.shape)
        check_shape(sinogram.shape, beam)
        spectrum = Spectrum(_in_units(group, "energies", "energy", "keV"), hdf5.load(hdf5.numeric(group, "spectrum")))

        def per_ray(name: str) -> Any:
            if not hdf5.has(group, name):
                return None
            check_photon_shape((dataset := hdf5.numeric(group, name)).shape, sinogram.shape, name)
            return dataset

        return cls(
            hdf5.text(group.attrs.get("name", "")),
            spectrum,
            beam,
            sinogram,
            per_ray("photons"),
            per_ray("removed_scatter"),
            per_ray("validity"),
            _read_detector(group),
            version,
        )

    def _marked(self, sinogram: NDArray[Any], codes: NDArray[Any] | None) -> NDArray[Any]:
        if codes is not None:
            if not np.isin(codes, list(Validity)).all():
                known = ", ".join(f"{code.value} ({code.name.lower().replace('_', ' ')})" for code in Validity)
                raise InputError(f"{self.validity.name} may hold only {known}.")
            return marked(sinogram, codes.astype(np.uint8))
        if self.version < 3 and not all_finite(sinogram, NO_READING):
            # Until then infinity marked a dead element, and a count of zero was masked alike.
            return marked(sinogram, (sinogram >= np.float32(NO_READING)) * Validity.DEAD)
        return sinogram

    def read(self, window: Window) -> Channel:
        views, rows = window

        def part(dataset: Any) -> Any:
            if dataset is None:
                return None
            index: list[Any] = [slice(None)] * dataset.ndim
            if dataset.ndim == self.sinogram.ndim and dataset.shape[0] > 1:
                index[0] = views
            if rows and dataset.ndim > 1 and dataset.shape[-2] > 1:
                index[-2] = rows
            return hdf5.load(dataset, tuple(index))

        beam = self.beam if np.arange(self.beam.views)[views].size == self.beam.views else some_views(self.beam, views)
        beam = beam if rows is None else some_rows(beam, rows)
        sinogram, scatter = self._marked(part(self.sinogram), part(self.validity)), part(self.removed_scatter)
        channel = Channel(
            sinogram, self.spectrum, beam, name=self.name, removed_scatter=scatter, detector=self.detector
        )
        if self.photons is None:
            return channel
        is_part = channel.sinogram.shape != self.sinogram.shape
        return altered(channel, photons=check_photons(part(self.photons), channel.sinogram.shape, is_part=is_part)[()])


class StoredScan:
    """An open scan file, checked but not loaded."""

    def __init__(self, path: PathLike, file: Any) -> None:
        self.path = path
        with hdf5.reading(path):
            version = hdf5.require_format(file, "scan")
            self._channels = [
                _StoredChannel.of(group, version) for group in hdf5.numbered(hdf5.member(file, "channels", "Group"))
            ]
            self.calibration, self.slice_spacing = read_record(file), file.attrs.get("slice_spacing")
            self.beams = [channel.beam for channel in self._channels]
            self.slices = stack_size([channel.sinogram.shape for channel in self._channels], self.beams)
        self.files = linked_files(path)

    def read(self) -> Scan:
        return self.read_windows(everything(self))

    def read_windows(self, windows: Sequence[Window]) -> Scan:
        """Some views and rows of each channel."""
        with hdf5.reading(self.path):
            channels = list(map(_StoredChannel.read, self._channels, windows))
            return Scan(channels, slice_spacing=self.slice_spacing, calibration=self.calibration)

    def digest(self) -> str:
        return digest([digest(self.read_windows(block)) for block in view_blocks(self)])


@contextlib.contextmanager
def open_scan(path: PathLike) -> Iterator[StoredScan]:
    with hdf5.open_file(path) as file:
        yield StoredScan(path, file)
