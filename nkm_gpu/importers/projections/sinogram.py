"""From what a detector recorded to -ln(I/I0), a few views at a time."""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
import numbers
import os
from collections.abc import Callable, Iterator
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, check_flag, number, one_of, real_array, whole
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.importers.arrays import open_array
from nkm_gpu.importers.files import decoding
from nkm_gpu.importers.projections.angles import given_angles, in_radians
from nkm_gpu.importers.projections.bins import CountsOfBin
from nkm_gpu.importers.projections.dead_elements import dead_counters, lost_elements, some_frames
from nkm_gpu.importers.projections.recording import ORDER, Frames, Recording
from nkm_gpu.importers.stored import FrameSequence, Stored
from nkm_gpu.inspection.air import end_readings
from nkm_gpu.inspection.sampling import SAMPLED_VIEWS, filled
from nkm_gpu.inspection.values import IMPOSSIBLE, wrong_values
from nkm_gpu.measurement.validity import (
    MARKED_READINGS,
    Validity,
    as_floats,
    is_reading,
    marked,
    screened_counts,
    validity_of,
)
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.storage.writing import allow_interrupt
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

KINDS = ("auto", "counts", "transmission", "log", "negative-log")
# Of a flat field. Fewer full counters are single hot elements, which are masked.
MOST_SATURATED = 0.2
UNUSABLE = {
    Validity.MASKED: "are NaN, masked or flagged by the detector, and are left out",
    Validity.DEAD: "are from dead elements, and are masked",
    Validity.SATURATED: "are saturated, at the largest number of their type, and are masked",
    Validity.ZERO_COUNT: "read nothing. Among dark rays they are counts of zero, and elsewhere they are masked",
}

# A source, an array or a number.
ArraySource = ArrayLike | PathLike | None


class ReadingOptions(TypedDict, total=False):
    """The options of `read_projections` that all channels of a scan share."""

    kind: str
    axes: str | None
    rows: slice | None
    angle_unit: str | None
    bin: int


def _axis_order(axes: object, dimensions: int) -> tuple[str, ...]:
    wanted = ORDER if dimensions == 3 else ORDER[::2]
    names = [name.strip() for name in axes.split(",")] if isinstance(axes, str) else wanted if axes is None else axes
    if dimensions not in (2, 3) or not isinstance(names, list | tuple) or sorted(map(str, names)) != sorted(wanted):
        raise InputError(
            f"the data have {dimensions} axes. They must have two or three, named by axes as an order of "
            f"{','.join(wanted)}."
        )
    return tuple(names)


def _like(field: Frames | Stored, data: Frames) -> Frames:
    """Flats or darks with their axes named: as the data's, else as usual, else in the one order that fits."""
    if isinstance(field, Frames):
        orders, numbers, field = [field.axes], field.numbers, field.array
    else:
        count, numbers = len(field.shape), None
        one_frame = tuple(name for name in data.axes if name != "views")
        orders = [
            axes
            for axes in (data.axes, one_frame, ORDER[3 - count :], *itertools.permutations(ORDER, count))
            if len(axes) == count
        ]
    for axes in orders:
        frames = Frames(field, axes, numbers)
        if frames.shape[0] and (frames.shape[1:] == data.shape[1:] or math.prod(field.shape) == 1):
            return frames
    raise InputError(
        f"flats or darks of shape {field.shape} do not have frames of shape {data.shape[1:]}, as the data do."
    )


def _require_plain_pages(data: Stored, angles: ArraySource) -> None:
    """Many files of a few pages each may hold energy bins. A list of angles settles it, and a range does not."""
    pages = data.pages_in_a_file if isinstance(data, FrameSequence) else None
    if pages and pages < data.shape[0] // pages and (angles is None or given_angles(angles, 1)[0].size == 1):
        raise InputError(
            f"each of its {data.shape[0] // pages} files has {pages} pages. If those are energy bins, give axes "
            "(--axes) as views,bins,rows,columns; if they are views, as views,rows,columns."
        )


def _changes_by_view(flats: Frames, rows: slice) -> bool:
    """Whether the means of a few parts of the frames change by more than their elements' noise explains."""
    frames = some_frames(flats, rows).astype(np.float64)
    changes = np.nan_to_num(frames - frames.mean(axis=0)).reshape(len(frames), -1)
    parts = np.array_split(changes, max(1, min(4, changes.shape[1] // 8)), axis=1)
    return any(
        part.shape[1] < 2 or part.mean(axis=1).std() > 2.5 * np.diff(part).std() / math.sqrt(2 * part.shape[1])
        for part in parts
    )


def _kind_of(data: NDArray[Any]) -> str:
    sample = filled(np.where(is_reading(data), data, np.nan).astype(np.float64))
    air, (low, high) = np.median(end_readings(sample)), np.percentile(sample, [2, 98])
    if data.dtype.kind != "f" or high > IMPOSSIBLE:
        return "counts"
    if abs(air - 1) < 0.1 and low >= -0.01 and high < 1.25:
        return "transmission"
    if wrong_values(sample) or (high > 0 and air < 0.25 * high) or high > 1.5:
        return "log"
    raise InputError(
        "its values may be transmissions or their logarithms. Pass kind (--kind) as 'transmission' or 'log'."
    )


class SinogramReader:
    """One channel of a source, ready to be read. It takes the options of `read_projections`."""

    def __init__(
        self,
        source: PathLike,
        recording: Recording,
        held: contextlib.ExitStack,
        *,
        flats: ArraySource = None,
        darks: ArraySource = None,
        angles: ArraySource = None,
        check_data: bool = True,
        kind: str = "auto",
        axes: str | None = None,
        rows: slice | None = None,
        angle_unit: str | None = None,
        bin: int = 1,
    ) -> None:
        self.source = source
        self.recording = recording
        self.bin = whole("bin", bin)
        self._check_data = check_flag("check_data", check_data)
        one_of("kind", kind, KINDS)
        if rows is not None and not (
            isinstance(rows, slice)
            and all(end is None or isinstance(end, numbers.Integral) for end in (rows.start, rows.stop, rows.step))
            and (rows.step is None or rows.step > 0)
        ):
            raise InputError(f"rows must be an ascending slice, not {rows!r}.")
        with decoding(source):
            self._data = data = Frames(
                recording.data, _axis_order(axes or recording.axes, len(recording.data.shape)), recording.view_numbers
            )
            self._rows = slice(*(rows or slice(None)).indices(data.shape[1]))
            self.row_indices, self.column_indices = self._kept_cells()
            self.shape = (data.shape[0], self.row_indices.size, self.column_indices.size)
            if not math.prod(self.shape):
                raise InputError("there are no data in it, or none in the rows asked for.")
            if axes is None and recording.axes is None:
                _require_plain_pages(recording.data, angles)
            self.angles = self._angles(angles, angle_unit)
            self._flats = recording.flats if flats is None else [(0, self._given("flats", flats, held))]
            self._darks = recording.darks if darks is None else self._given("darks", darks, held)
            self.kind = kind if kind != "auto" else "counts" if self._flats else _kind_of(self._sample())
            if kind == "auto":
                log.info("Taking the values as %s.", self.kind)
            if self.kind == "counts" and not self._flats:
                raise InputError(
                    "it holds counts but no flat fields. Pass flats (--flats): a file, or the count in air."
                )
            for name, given in {"flats": flats, "darks": darks}.items():
                if given is not None and self.kind != "counts":
                    log.warning(
                        "%s: %s do not apply to values of the kind '%s', and are not used. If they are counts, say "
                        "kind='counts'.",
                        source,
                        name,
                        self.kind,
                    )

    @staticmethod
    def _given(name: str, value: ArraySource, held: contextlib.ExitStack) -> Stored:
        if isinstance(value, str | os.PathLike):
            return open_array(value, held)
        if isinstance(value, CountsOfBin):
            return value
        return real_array(
            name, number(name, value, above=0) if name == "flats" and isinstance(value, numbers.Real) else value
        )

    def _sample(self) -> NDArray[Any]:
        frames = self._data.shape[0]
        require_memory(
            "A sample of the views",
            40 * min(frames, SAMPLED_VIEWS) * math.prod(self._data.shape[1:]),
            "Bin the detector first.",
        )
        return some_frames(self._data, self._rows)

    def _kept_cells(self) -> tuple[Floats, Floats]:
        """The places of the sinogram's rows and columns on the whole detector, in cells, after any flips."""
        _, height, width = self._data.shape
        require_memory("The detector", 16 * (height + width), "Check the file.")
        rows, columns = np.arange(height, dtype=float)[self._rows], np.arange(width, dtype=float)
        rows = (height - 1 - rows)[::-1] if self.recording.flips[0] else rows
        self._row_bin = min(self.bin, max(1, rows.size))
        return binned(rows, self._row_bin, 0), binned(columns, self.bin, 0)

    @property
    def detector_shape(self) -> tuple[int, int]:
        return self._data.shape[1:]

    def _angles(self, angles: ArraySource, unit: str | None) -> Floats | None:
        views = self.shape[0]
        values, own_unit = (
            (self.recording.angles, self.recording.angle_unit) if angles is None else given_angles(angles, views)
        )
        if values is None:
            if unit:
                log.warning("%s has no angles for angle_unit to apply to.", self.source)
            return None
        if values.size != views:
            transposed = (
                " It looks transposed: name its axes with axes (--axes)." if values.size in self._data.shape else ""
            )
            raise InputError(f"there are {values.size} angles for {views} views.{transposed}")
        if angles is None and unit and self.recording.beam is not None:
            log.warning("%s has the scanner's own angles, to which angle_unit does not apply.", self.source)
            unit = None
        return in_radians(values, unit or own_unit)

    def _mean(self, field: Frames | Stored, rows: slice) -> Floats:
        """Over the frames in which an element is not masked. One that is saturated in any stays so."""
        frames, total, count = _like(field, self._data), np.zeros(()), np.zeros(())
        for _, block in frames.blocks(rows if frames.shape[1] > 1 else slice(None)):
            is_used = (
                validity_of(block := screened_counts(block, may_be_negative=field is self._darks)) != Validity.MASKED
            )
            total, count = total + block.sum(axis=0, dtype=np.float64, where=is_used), count + is_used.sum(axis=0)
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def _flats_by_view(self, rows: slice) -> Frames | None:
        """Flats that hardly change are averaged, which leaves less noise."""
        flats = _like(self._flats[0][1], self._data)
        if len(self._flats) > 1 or not 1 < flats.shape[0] == self.shape[0] or not _changes_by_view(flats, rows):
            return None
        log.info("There is a flat field for each view, and they differ, so each view is divided by its own.")
        return flats

    def counts_in_air(self, shape: tuple[int, ...]) -> NDArray[Any] | None:
        """For each element after binning, to go with a sinogram of this shape."""
        if self.kind != "counts":
            return None
        dark = 0.0 if self._darks is None else self._mean(self._darks, self._rows)
        air = np.nan_to_num(np.fmax(self._mean(self._flats[0][1], self._rows) - dark, 0))[None]
        if air.size > 1:
            air = self.arranged(air)
        air = air[0] * self._row_bin * self.bin
        if (by_view := self._flats_by_view(self._rows)) is None:
            return (air if len(shape) == 3 else air[0]).astype(np.float32)
        flux = np.concatenate(
            [
                np.ma.masked_invalid(screened_counts(block)).mean(axis=(1, 2)).filled(0)
                for _, block in by_view.blocks(self._rows)
            ]
        )
        return ((flux / flux[flux > 0].mean())[:, None, None] * air).reshape(shape).astype(np.float32)

    def _transmissions(self, rows: slice) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Flats taken at several times are interpolated between them, and those of each view are used with it."""
        dark = 0.0 if self._darks is None else self._mean(self._darks, rows)
        places, air = [place for place, _ in self._flats], [self._mean(field, rows) - dark for _, field in self._flats]
        if (share := max(np.mean(validity_of(each) == Validity.SATURATED) for each in air)) > MOST_SATURATED:
            raise InputError(
                f"{share:.0%} of its flat field is saturated: those counters hold the largest number that they can. "
                "Take the flats at a lower exposure, and scale them."
            )
        is_dead = dead_counters(self._data, rows) | dead_counters(_like(self._flats[0][1], self._data), rows)
        is_dead = is_dead | (self.bin > 1 and lost_elements(self._data, rows, lambda own: screened_counts(own) - dark))
        by_view = self._flats_by_view(rows)
        for views, counts in self._data.blocks(rows):
            signal, transmission = (
                screened_counts(counts, may_be_negative=isinstance(self._data.array, CountsOfBin)),
                np.empty(counts.shape, np.float32),
            )
            flats = screened_counts(by_view.read(views, rows)) - dark if by_view else None
            for index, view in enumerate(range(views.start, views.stop)):
                before, share = divmod(float(np.interp(view, places, range(len(air)))), 1)
                flat = air[int(before)] * (1 - share) + air[min(int(before) + 1, len(air) - 1)] * share
                flat = flat if flats is None else flats[index]
                # Division hands on the mark of whichever is not a number.
                transmission[index] = (signal[index] - dark) / np.where(
                    (flat <= 0) | is_dead, MARKED_READINGS[Validity.DEAD], flat
                )
            yield views, transmission

    def _shares(self, rows: slice) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Transmissions, which can be binned, from values that are not counts."""

        def shares(values: NDArray[Any]) -> NDArray[Any]:
            return (
                values
                if self.kind == "transmission"
                else np.exp(values * (-1.0 if self.kind == "log" else 1.0), dtype=np.float64)
            )

        is_dead = self.bin > 1 and lost_elements(self._data, rows, shares)
        for views, values in self._data.blocks(rows):
            yield views, marked(shares(values), is_dead * Validity.DEAD)

    def arranged(self, frames: NDArray[Any]) -> NDArray[Any]:
        """Stored frames of the kept rows, flipped and binned. A bin is the mean of its cells that are not NaN."""
        frames = frames[:, :: -1 if self.recording.flips[0] else 1, :: -1 if self.recording.flips[1] else 1]
        if self.bin == 1:
            return frames
        total, count = (
            binned(binned(array, self._row_bin, 1), self.bin, 2) for array in (np.nan_to_num(frames), ~np.isnan(frames))
        )
        firsts = frames[:, :: self._row_bin, :: self.bin][:, : count.shape[1], : count.shape[2]]
        return np.where(count > 0, total / np.maximum(count, 1e-9), firsts)

    def like_the_data(
        self, name: str, value: ArraySource, held: contextlib.ExitStack
    ) -> Callable[[slice], NDArray[Any]]:
        """A reader for some views of an array that holds one value, one frame, or a frame for each view."""
        with decoding(self.source):
            frames = _like(self._given(name, value, held), self._data)
        if frames.shape[0] not in (1, self.shape[0]):
            raise InputError(
                f"{name} has {frames.shape[0]} frames for {self.shape[0]} views. Give one, or one for each."
            )
        if frames.shape == (1, 1, 1):
            return lambda _: frames.read(slice(None), slice(None))
        return lambda views: self.arranged(frames.read(views if frames.shape[0] > 1 else slice(None), self._rows))

    def _logarithms(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Larger cells would have averaged intensities, so logarithms are binned as those."""
        from scipy.ndimage import shift

        shifts, stay_logarithms = self.recording.shifts, "log" in self.kind and self.bin == 1
        rows = self._rows if shifts is None else slice(None)
        read = self._data.blocks if stay_logarithms else self._transmissions if self.kind == "counts" else self._shares
        for views, values in read(rows):
            if shifts is not None:
                moved = zip(as_floats(values), shifts[views], strict=True)
                values = np.array([shift(frame, by, order=1, mode="nearest")[self._rows] for frame, by in moved])
            if self._row_bin > 1:
                values = marked(values, (values <= 0).all(axis=-1, keepdims=True) * Validity.DEAD)
            values = as_floats(self.arranged(values))
            if stay_logarithms:
                yield views, values if self.kind == "log" else -values
            else:
                yield views, np.where(np.isnan(values), values, -np.log(np.maximum(values, 0)))

    def read_into(self, store: Callable[[slice, NDArray[np.float32]], object]) -> None:
        """Calls store(views, values) until all are read. Each value carries its validity."""
        tally, samples, stride = np.zeros(len(Validity), int), [], max(1, math.prod(self.shape) // 100_003)
        with decoding(self.source), np.errstate(all="ignore"):
            for views, values in self._logarithms():
                usable = is_reading(values := values.astype(np.float32, copy=False))
                if not usable.all():
                    values = marked(values, codes := validity_of(values))
                    tally += np.bincount(codes[~usable], minlength=tally.size)
                samples.append(values[usable][::stride].copy())
                store(views, values)
                allow_interrupt()
            if tally.sum() == math.prod(self.shape):
                raise InputError(
                    f"none of its values is usable as {self.kind}. Check kind (--kind), and that flats and darks are "
                    f"not swapped."
                )
            if self._check_data and (problem := wrong_values(np.concatenate(samples))):
                raise InputError(f"as a sinogram, {problem} Or set kind (--kind) to one of {', '.join(KINDS[1:])}.")
        for reason in np.flatnonzero(tally).tolist():
            log.warning("%s: %d values %s.", self.source, tally[reason], UNUSABLE[Validity(reason)])
