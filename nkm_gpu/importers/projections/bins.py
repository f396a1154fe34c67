"""A photon counter's energy bins: one array with an axis of counters, as a recording for each channel."""

from __future__ import annotations

import contextlib
import numbers
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError, real_array
from nkm_gpu.importers.arrays import open_array
from nkm_gpu.importers.projections.recording import Frames, Recording
from nkm_gpu.importers.stored import FrameSequence, Stored
from nkm_gpu.measurement.validity import screened_counts
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats

BINS, COUNTERS = "bins", ("bins", "thresholds")


def axis_names(axes: object) -> tuple[str, ...] | None:
    if isinstance(axes, str):
        return tuple(name.strip() for name in axes.split(","))
    return tuple(map(str, axes)) if isinstance(axes, list | tuple) else None


def bin_groups(bins: object, count: int) -> list[range]:
    """From "0:4,4:9,12", or a list of numbers, ranges and (first, end) pairs. By default each bin is a channel."""
    refusal = InputError(
        f"bins must list single bins or FIRST:END ranges of the {count} bins, counted from 0, in order and without "
        f"overlap, such as '0:2,2,3:{count}'; not {bins!r}."
    )
    entries = range(count) if bins is None else bins.split(",") if isinstance(bins, str) else bins
    groups: list[range] = []
    for entry in entries if isinstance(entries, Sequence) else ():
        if isinstance(entry, str) and (found := re.fullmatch(r"\s*(\d{1,9})(:(\d{1,9})?)?\s*", entry)):
            entry = (int(found[1]), int(found[3] or count)) if found[2] else int(found[1])
        if isinstance(entry, numbers.Integral):
            entry = range(int(entry), int(entry) + 1)
        elif (
            isinstance(entry, list | tuple)
            and len(entry) == 2
            and all(isinstance(end, numbers.Integral) for end in entry)
        ):
            entry = range(*entry)
        if (
            not isinstance(entry, range)
            or entry.step != 1
            or not (groups[-1].stop if groups else 0) <= entry.start < entry.stop <= count
        ):
            raise refusal
        groups.append(entry)
    if not groups:
        raise refusal
    return groups


@dataclass(frozen=True)
class _SplitPages:
    """A stack of pages that count through two axes, the second one fastest."""

    pages: Stored
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        outer, inner, *rest = index
        first, end, step = inner.indices(self.shape[1])
        starts = [number * self.shape[1] for number in range(self.shape[0])[outer]]
        return np.stack([self.pages[slice(start + first, start + end, step), *rest] for start in starts])


@dataclass(frozen=True)
class Counters:
    """Arrays with their axis of counters; None for an array that is one counter."""

    parts: Sequence[tuple[Stored, int | None]]

    @property
    def count(self) -> int:
        return sum(1 if axis is None else array.shape[axis] for array, axis in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        array, axis = self.parts[0]
        return tuple(size for place, size in enumerate(array.shape) if place != axis)

    def summed(self, counters: range, index: tuple[slice, ...]) -> NDArray[Any]:
        """Marked where one of them is flagged or full."""
        array, axis = self.parts[0]
        if axis is None:
            return np.sum([screened_counts(np.asarray(self.parts[k][0][index])) for k in counters], axis=0)
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        stored = array[*index[:axis], slice(counters.start, counters.stop), *index[axis:]]
        return np.asarray(screened_counts(np.asarray(stored)).sum(axis=axis))


@dataclass(frozen=True)
class CountsOfBin:
    """The counts between two thresholds."""

    counters: Counters
    group: range
    are_thresholds: bool
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def raw_counters(self) -> list[CountsOfBin]:
        """Those that are added or subtracted to make this bin."""
        used = (self.group.start, self.group.stop) if self.are_thresholds else self.group
        return [replace(self, group=range(k, k + 1), are_thresholds=False) for k in used if k < self.counters.count]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        first, end = self.group.start, self.group.stop
        if not self.are_thresholds:
            return self.counters.summed(self.group, index)
        over = self.counters.summed(range(first, first + 1), index)
        return over - self.counters.summed(range(end, end + 1), index) if end < self.counters.count else over


def with_bins_axis(array: Stored, axes: tuple[str, ...], count: int | None) -> Counters:
    """A stack of pages is split in two axes, by its files or by the number of bins."""
    if len(axes) == len(array.shape) + 1 and BINS in axes[:2] and len(array.shape) == 3:
        pages = array.pages_in_a_file if isinstance(array, FrameSequence) else None
        inner = pages or (count if axes[1] == BINS or not count else array.shape[0] // count)
        if not inner or array.shape[0] % inner:
            raise InputError(
                f"its {array.shape[0]} pages cannot be split into {axes[0]} and {axes[1]}. Give the detector's "
                "thresholds, or a spectrum for each bin, so that the number of bins is known."
            )
        array = _SplitPages(array, (array.shape[0] // inner, inner, *array.shape[1:]), array.dtype)
    if len(axes) != len(array.shape):
        raise InputError(f"it has the shape {array.shape}, but axes names {len(axes)}: {','.join(axes)}.")
    return Counters([(array, axes.index(BINS))])


def field_counters(
    name: str, given: object, axes: tuple[str, ...], data: Counters, held: contextlib.ExitStack
) -> Counters:
    """Flats or darks: one array with the bins axis and perhaps the views', or a list of one for each bin."""

    def opened(value: object) -> Stored:
        return open_array(value, held) if isinstance(value, str | os.PathLike) else real_array(name, value)

    if isinstance(given, list | tuple) and len(given) == data.count:
        return Counters([(opened(value), None) for value in given])
    array = opened(given[0] if isinstance(given, list | tuple) and len(given) == 1 else given)
    if name == "darks" and not array.shape:
        return Counters([(array, None)] * data.count)
    one_frame = tuple(axis for axis in axes if axis != "views")
    for order in (axes, one_frame, (BINS,)):
        if len(order) == len(array.shape) and array.shape[order.index(BINS)] == data.count:
            return Counters([(array, order.index(BINS))])
    if len(array.shape) == 3 and len(axes) == 4 and array.shape[0] % data.count == 0:
        return with_bins_axis(array, axes, data.count)
    raise InputError(
        f"{name} of shape {array.shape} do not hold the {data.count} bins. Store them as {','.join(axes)}, with or "
        "without the views, or give one for each bin."
    )


def as_bin(counters: Counters, group: range, are_thresholds: bool) -> Stored:
    return CountsOfBin(counters, group, are_thresholds, counters.shape)


def recording_of_bin(recording: Recording, data: Stored, axes: tuple[str, ...] | None) -> Recording:
    if any(isinstance(field, Frames) for _, field in recording.flats):
        raise InputError("its own flat fields cannot be split into bins. Name the data and the flats as FILE::NAME.")
    return replace(recording, data=data, axes=axes, flats=[], darks=None)


def summed_spectra(spectra: Sequence[Spectrum], shares: Floats, group: range) -> Spectrum:
    """`shares` are the bins' counts in air, to any scale."""
    if len(group) == 1:
        return spectra[group.start]
    energies = np.unique(np.concatenate([spectra[index].energies for index in group]))
    weights = np.zeros((max(len(np.atleast_2d(spectra[index].weights)) for index in group), energies.size))
    for index in group:
        weights[:, np.searchsorted(energies, spectra[index].energies)] += shares[index] * spectra[index].weights
    return Spectrum(energies, weights[0] if len(weights) == 1 else weights)
