"""TIFF stacks, in one file or many."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.memory import require_memory
from nkm_gpu.errors import InputError, real_array
from nkm_gpu.importers.files import decoding
from nkm_gpu.importers.stored import FrameSequence, Stored, mapped


def _require_whole(file: Any) -> None:
    """tifffile reads a file that was cut short as a shorter stack."""
    handle, pages = file.filehandle, list(file.pages)
    handle.seek(file.pages.next_page_offset)
    link = handle.read(file.tiff.offsetsize)
    ends = [offset + size for page in pages for offset, size in zip(page.dataoffsets, page.databytecounts, strict=True)]
    frames = sum(math.prod(series.shape) // series.keyframe.size for series in file.series)
    promised = (file.imagej_metadata or {}).get("images", 0)
    if link != bytes(file.tiff.offsetsize) or max(ends, default=math.inf) > handle.size or frames < promised:
        raise InputError(f"it is cut short after {len(pages)} frames. Copy it again.")


def _parts_of(path: Path) -> list[Stored]:
    """Each series of a file."""
    import tifffile

    def read(series: int) -> NDArray[Any]:
        with decoding(path):
            return tifffile.imread(path, series=series)

    parts: list[Stored] = []
    with decoding(path), tifffile.TiffFile(path) as file:
        _require_whole(file)
        for index, series in enumerate(file.series):
            keyframe, dtype = series.keyframe, real_array("The frames", np.empty(0, series.dtype)).dtype
            if keyframe.compression not in tifffile.TIFF.DECOMPRESSORS:
                raise InputError(
                    f"it is compressed as {keyframe.compression!r}, for which there is no codec. Save it uncompressed."
                )
            if keyframe.samplesperpixel > 1 and not file.is_shaped:
                raise InputError("it holds colour images. Save the detector's grey values.")
            if series.dataoffset is not None:
                parts.append(mapped(path, dtype.newbyteorder(file.byteorder), series.shape, series.dataoffset))
            elif series.shape[1:] == keyframe.shape and len(file.series) == 1:
                parts.append(_Pages(path, series.shape, dtype))
            else:
                parts.append(_Whole(series.shape, dtype, functools.partial(read, index)))
    return parts


@dataclass(frozen=True)
class _Whole:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[], NDArray[Any]]

    def __getitem__(self, index: Any) -> NDArray[Any]:
        require_memory("A TIFF image", 2 * math.prod(self.shape) * self.dtype.itemsize, "Split the file.")
        return self.read()[index]


@dataclass(frozen=True)
class _Pages:
    """The compressed or scattered pages of one file."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        import tifffile

        with decoding(self.path), tifffile.TiffFile(self.path) as file:
            return FrameSequence(self.shape, self.dtype, lambda page: file.series[0].asarray(key=page))[index]


def stacked(parts: Sequence[tuple[Path, Stored]]) -> Stored:
    """Single frames, or stacks of them, one after another."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    frame_shape = first.shape[-2:]
    owners: list[tuple[Stored, int | None]] = []
    for path, part in parts:
        if part.shape[-2:] != frame_shape or len(part.shape) > 3:
            raise InputError(f"{path}: its frames differ in size from the first. Keep one stack in a folder.")
        owners += [(part, index) for index in range(part.shape[0])] if len(part.shape) == 3 else [(part, None)]

    def frame(number: int) -> NDArray[Any]:
        part, index = owners[number]
        return part[()] if index is None else part[(slice(index, index + 1),)][0]

    pages = set(collections.Counter(path for path, part in parts for _ in range(math.prod(part.shape[:-2]))).values())
    in_a_file = max(pages) if len(pages) == 1 and 1 < max(pages) < len(owners) else None
    dtype = np.result_type(*{part.dtype for _, part in parts})
    return FrameSequence((len(owners), *frame_shape), dtype, frame, in_a_file)


def open_tiffs(paths: Sequence[Path]) -> Stored:
    return stacked([(path, part) for path in paths for part in _parts_of(path)])
