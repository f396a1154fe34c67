"""All that is done to a scan as it is read: empty views and edges are left out, effects undone, and a roll removed."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.scan import Channel, Scan, altered, as_frames
from nkm_gpu.data.scan_source import ScanSource, Window, channel_part, frames_shape, ray_count, share_rays, view_blocks
from nkm_gpu.geometry.beams import Beam, ConeBeam
from nkm_gpu.geometry.resampling import some_columns, some_rows, some_views
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.scatter import Scatter
from nkm_gpu.measurement.signal import Place, Signal
from nkm_gpu.projection.upright import UprightDetector, is_rolled


def _as_slice(indices: Sequence[int] | NDArray[np.intp]) -> Any:
    """Evenly spaced ones, so that nothing need be copied."""
    steps = np.unique(np.diff(indices))
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps.max(initial=1))) if steps.size < 2 else indices


def all_places(source: ScanSource) -> tuple[Place, ...]:
    shapes = (frames_shape(source, index) for index in range(len(source.beams)))
    return tuple(Place(np.arange(views), slice(0, rows), slice(0, columns)) for views, rows, columns in shapes)


@dataclass(frozen=True)
class Corrections:
    """`taken` are each channel's rays that are used, and the `chain` is for the channels as they are stored.

    With `upright`, rolled detectors are resampled; the cells that this adds are masked if `pads`.
    """

    taken: tuple[Place, ...]
    chain: Chain = field(default_factory=Chain)
    calibration: CalibrationRecord | None = None
    upright: bool = False
    pads: bool = True

    def with_effects(self, **effects: Any) -> Corrections:
        return replace(self, chain=replace(self.chain, **effects))

    def applied_to(self, backend: Backend, source: ScanSource) -> ScanSource:
        corrected = CorrectedScan(backend, source, self)
        return corrected if self.chain or list(corrected.beams) != list(source.beams) else source

    def with_scatter_known(self, backend: Backend, source: ScanSource) -> Corrections:
        """A cone's scatter comes from all its rows. It is found here, once, so that a slab need read only its own."""
        if not (source.beams[0].rows and any(self.chain.scatter)):
            return self
        scatters, known = cast(Sequence[Scatter | None], self.chain.scatter), dict[int, NDArray[Any]]()
        reading = CorrectedScan(backend, source, replace(self, chain=self.chain.after("scatter"), upright=False))
        for block in view_blocks(reading):
            for index, signal in reading.signals(block):
                if scatter := scatters[index]:
                    fields = backend.download(scatter.fields(signal))
                    if index not in known:
                        known[index] = np.zeros((source.beams[index].views, *fields.shape[1:]), fields.dtype)
                    known[index][signal.at.views] = fields
        return self.with_effects(scatter=tuple(own and replace(own, known=known[k]) for k, own in enumerate(scatters)))


@dataclass(frozen=True)
class CorrectedScan:
    """A `ScanSource`. Only the rays of a window are read and corrected, and they are left on the back end's device."""

    backend: Backend
    source: ScanSource
    corrections: Corrections

    @property
    def slices(self) -> int | None:
        return self.source.slices

    @functools.cached_property
    def _taken_beams(self) -> list[Beam]:
        beams = []
        for beam, (views, rows, columns) in zip(self.source.beams, self.corrections.taken, strict=True):
            beam = some_views(beam, views) if views.size < beam.views else beam
            beam = some_rows(beam, rows) if rows.stop - rows.start < (beam.rows or 0) else beam
            beams.append(some_columns(beam, columns) if columns.stop - columns.start < beam.columns else beam)
        return beams

    @functools.cached_property
    def _uprights(self) -> list[UprightDetector | None]:
        return [
            UprightDetector(cast(ConeBeam, beam)) if self.corrections.upright and is_rolled(beam) else None
            for beam in self._taken_beams
        ]

    @property
    def beams(self) -> list[Beam]:
        return [own.beam if own else beam for own, beam in zip(self._uprights, self._taken_beams, strict=True)]

    def _read(self, windows: Sequence[Window]) -> tuple[Scan, list[Place]]:
        """The stored rays that these windows need."""
        places, has_rows = [], self.source.beams[0].rows or self.slices
        for (views, rows), taken, upright in zip(windows, self.corrections.taken, self._uprights, strict=True):
            rows = upright.rolled_rows(rows or slice(None)) if upright else rows or slice(None)
            places.append(Place(taken.views[views], _as_slice(range(taken.rows.stop)[taken.rows][rows]), taken.columns))
        scan = self.source.read_windows([Window(_as_slice(at.views), at.rows if has_rows else None) for at in places])
        channels = list(scan.channels)
        if calibration := self.corrections.calibration:
            channels = [
                altered(own, spectrum=fit.spectrum) for own, fit in zip(channels, calibration.channels, strict=True)
            ]
        channels = [
            channel_part(own, Window(slice(None)), at.columns) for own, at in zip(channels, places, strict=True)
        ]
        return replace(scan, channels=tuple(channels), calibration=calibration or scan.calibration), places

    def _groups(self, scan: Scan, places: Sequence[Place]) -> Iterator[tuple[list[Array], range, Place]]:
        """The chain's arguments, for all channels together if it mixes them, and otherwise for each."""
        count = len(places) if self.corrections.chain.mixes_channels and share_rays(self._taken_beams) else 1
        for first in range(0, len(places), count):
            frames = [as_frames(channel.sinogram) for channel in scan.channels[first : first + count]]
            yield frames, range(first, first + count), places[first]

    def signals(self, windows: Sequence[Window]) -> Iterator[tuple[int, Signal]]:
        """Each channel's number and corrected signal, a few views at a time."""
        for group in self._groups(*self._read(windows)):
            for _, signal in self.corrections.chain.blocks(self.backend, *group):
                yield from ((number, signal.of_channel(index)) for index, number in enumerate(signal.channels))

    def read_windows(self, windows: Sequence[Window]) -> Scan:
        (scan, places), chain = self._read(windows), self.corrections.chain
        channels = list(scan.channels)
        for frames, numbers, at in self._groups(scan, places) if chain else ():
            for index, own in zip(numbers, chain.corrected(self.backend, frames, numbers, at), strict=True):
                shape, photons = channels[index].sinogram.shape, channels[index].photons
                flux = chain.flux[index] if chain.flux else None
                channels[index] = altered(
                    channels[index],
                    sinogram=own.readings.reshape(shape),
                    photons=flux.photons(photons, at.views, len(shape)) if flux else photons,
                    removed_scatter=channels[index].removed_scatter
                    if own.removed is None
                    else own.removed.reshape(shape),
                )
        for index, (upright, window) in enumerate(zip(self._uprights, windows, strict=True)):
            if upright:
                channels[index] = self._made_upright(channels[index], upright, window)
        return replace(scan, channels=tuple(channels))

    def _made_upright(self, channel: Channel, detector: UprightDetector, window: Window) -> Channel:
        rows = window.rows or slice(None)

        def resampled(backend: Backend, values: Any) -> Any:
            if values is None or values.size == 1:
                return values
            frames = np.broadcast_to(values, (len(values) if values.ndim == 3 else 1, *channel.sinogram.shape[1:]))
            return detector.rows_from_rolled(backend, frames, rows, pads=False)

        return altered(
            channel,
            sinogram=detector.rows_from_rolled(self.backend, channel.sinogram, rows, pads=self.corrections.pads),
            spectrum=channel.spectrum._of_columns(detector.middle_columns()),
            geometry=some_rows(some_views(detector.beam, window.views), rows),
            photons=resampled(CpuBackend(self.backend.threads), channel.photons),
            removed_scatter=resampled(self.backend, channel.removed_scatter),
        )

    def uncounted_rays(self, windows: Sequence[Window]) -> int:
        """What the masked rays in these windows lack of the scan's: those that were left out, less any padding."""
        taken = sum(math.prod(beam.shape) for beam in self._taken_beams) * (self.slices or 1)
        padding = sum(
            np.arange(own.beam.views)[views].size * int((~own.is_measured[rows or slice(None)]).sum())
            for own, (views, rows) in zip(self._uprights, windows, strict=True)
            if own and self.corrections.pads
        )
        return ray_count(self.source) - taken - padding
