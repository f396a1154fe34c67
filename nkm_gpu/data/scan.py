"""A scan: one sinogram, spectrum and geometry for each channel."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, accept, to_host
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, as_beam
from nkm_gpu.physics.spectrum import Spectrum

SAMPLED_ROWS = 8
SAMPLED_VIEWS = 32
# Slices of a stack that are solved together: the widest SIMD vector.
PART_SLICES = 16


def check_shape(shape: tuple[int, ...], geometry: Beam) -> None:
    wanted = geometry.shape
    if shape == wanted or (geometry.rows is None and len(shape) == 3 and shape[::2] == wanted and shape[1] > 0):
        return
    axes = "(views, rows, columns)" if geometry.rows else "(views, columns) or (views, slices, columns)"
    rearranged = all(size in shape for size in wanted)
    remedy = "It looks transposed: reorder its axes." if rearranged else "Check the angles and the number of columns."
    raise InputError(f"The sinogram has shape {shape}, but its geometry needs {axes} with {wanted}. {remedy}")


def check_photon_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(given) > len(shape) or any(
        size not in (1, full) for size, full in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"photons has shape {given}. Give one number, one for each column, or the shape {shape}.")


def check_photons(photons: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    counts = to_host(accept("photons", photons))
    check_photon_shape(counts.shape, shape)
    if not (np.isfinite(counts).all() and (counts >= 0).all() and counts.any()):
        raise InputError("photons must be the finite, positive counts in air; 0 may mark single dead cells.")
    return counts


def check_columns(spectrum: Spectrum, columns: int) -> None:
    if not isinstance(spectrum, Spectrum):
        raise InputError(f"A channel's spectrum must be a Spectrum, not {type(spectrum).__name__}.")
    if spectrum.weights.ndim == 2 and len(spectrum.weights) not in (1, columns):
        raise InputError(
            f"The spectrum has {len(spectrum.weights)} rows but the detector has {columns} columns. "
            "Give one spectrum, or one for each column."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """One measurement. `sinogram` is -ln(I/I0), on the host or a GPU; it is neither copied nor changed.

    `photons` is the count in air for each ray, as anything that broadcasts to the sinogram.
    """

    sinogram: Array
    spectrum: Spectrum
    geometry: Beam
    photons: Any = None
    _: KW_ONLY
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "sinogram", accept("The sinogram", self.sinogram))
        check_shape(self.sinogram.shape, as_beam(self.geometry))
        check_columns(self.spectrum, self.geometry.columns)
        if self.photons is not None:
            object.__setattr__(self, "photons", check_photons(self.photons, self.sinogram.shape)[()])
        if not isinstance(self.name, str) or "\0" in self.name:
            raise InputError(f"A channel's name must be text, not {self.name!r}.")

    def __repr__(self) -> str:
        return f"Channel({self.name!r}, {self.sinogram.shape}, {self.spectrum}, {self.geometry})"


def stack_size(shapes: Iterable[tuple[int, ...]], beams: Iterable[Beam]) -> int | None:
    """The number of slices if the channels are stacks of 2D scans."""
    kinds = {
        (beam.rows is not None, shape[1] if len(shape) == 3 and beam.rows is None else None)
        for shape, beam in zip(shapes, beams, strict=True)
    }
    if len(kinds) > 1:
        raise InputError(
            "The channels must all be single slices, all stacks of as many slices, or all 3D. Check their shapes."
        )
    return kinds.pop()[1]


def photon_rows(photons: NDArray[Any] | None, rows: slice) -> NDArray[Any] | None:
    """The part of a stack's `photons` that belongs to some of its slices."""
    return photons if photons is None or photons.ndim < 2 or photons.shape[-2] == 1 else photons[..., rows, :]


@dataclass(frozen=True, eq=False, init=False)
class Scan:
    """Channels that saw one object."""

    channels: tuple[Channel, ...]

    def __init__(self, channels: Iterable[Channel]) -> None:
        listed = tuple(channels) if isinstance(channels, Iterable) else ()
        if not listed or not all(isinstance(channel, Channel) for channel in listed):
            raise InputError("A scan needs a list of at least one Channel.")
        object.__setattr__(self, "channels", listed)
        stack_size([channel.sinogram.shape for channel in listed], [channel.geometry for channel in listed])

    @property
    def matched(self) -> bool:
        """Whether all channels share their rays."""
        return all(self.channels[0].geometry.same_rays(channel.geometry) for channel in self.channels[1:])

    @property
    def slices(self) -> int | None:
        """The number of slices in a stack; None for one slice or a 3D beam."""
        return stack_size([self.channels[0].sinogram.shape], [self.channels[0].geometry])

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Writes a scan file, whole or not at all."""
        from nkm_gpu.storage.scan_file import write_scan

        write_scan(self, path, overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Scan:
        from nkm_gpu.storage.scan_file import open_scan

        with open_scan(path) as stored:
            return stored.read()


def stack_part(scan: Scan, rows: slice) -> Scan:
    return Scan(replace(c, sinogram=c.sinogram[:, rows], photons=photon_rows(c.photons, rows)) for c in scan.channels)


def as_scan(scan: object) -> Scan:
    if not isinstance(scan, Scan):
        raise InputError(f"Expected a Scan, not {type(scan).__name__}. Read a file with Scan.load(path).")
    return scan


def repeating_photons(doses: Sequence[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """(channels, period): the shortest table that repeats to the rays of `shape`."""
    counts = [check_photons(dose, shape) for dose in doses]
    common = np.broadcast_shapes(*(count.shape for count in counts))
    varying = next((axis for axis, size in enumerate(common) if size > 1), len(common))
    trailing = shape[len(shape) - len(common) + varying :]
    return np.stack([np.broadcast_to(count, (1,) * varying + trailing).ravel() for count in counts])


def sampled_rows(rows: int) -> slice:
    step = max(1, rows // SAMPLED_ROWS)
    return slice(step // 2, None, step)


def view_sample(views: int) -> slice:
    return slice(None, None, max(1, views // SAMPLED_VIEWS))
