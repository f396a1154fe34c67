"""A scan: one sinogram, spectrum and geometry for each channel."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.backends.arrays import Array, accept, to_host
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.errors import InputError, number
from nkm_gpu.geometry.beams import Beam, as_beam
from nkm_gpu.measurement.validity import as_floats
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.values import Floats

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


def check_photon_shape(given: tuple[int, ...], shape: tuple[int, ...], name: str = "photons") -> None:
    if len(given) > len(shape) or any(
        size not in (1, full) for size, full in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"{name} has shape {given}. Give one number, one for each column, or the shape {shape}.")


def check_photons(photons: Any, shape: tuple[int, ...], *, is_part: bool = False) -> NDArray[Any]:
    """Masked counts become 0. A part of a scan may hold nothing but dead cells."""
    counts = to_host(accept("photons", np.ma.filled(photons, 0) if np.ma.isMaskedArray(photons) else photons))
    check_photon_shape(counts.shape, shape)
    if not (np.isfinite(counts).all() and (counts >= 0).all() and (is_part or counts.any())):
        raise InputError("photons must be the finite, positive counts in air; 0 may mark single dead cells.")
    return counts


def check_scatter(scatter: object, shape: tuple[int, ...]) -> NDArray[Any]:
    share = to_host(accept("scatter", scatter))
    check_photon_shape(share.shape, shape, "scatter")
    if not ((share >= 0).all() and (share <= 1).all()):
        raise InputError("scatter must be a share of the signal in air, from 0 to 1. Divide it by the flat field.")
    return share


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
    """One measurement of the object, with one spectrum.

    Parameters
    ----------
    sinogram
        -ln(I/I0) as (views, columns) or (views, rows, columns), on the host or a GPU. It is neither copied nor changed.
        NaN or a NumPy mask masks a ray. Infinity is a count of zero, unless its element or its view never reads
        anything, or its neighbours hold too many photons for that; it then masks the ray too.
    spectrum, geometry
        The detected spectrum, and the beam.
    photons
        The count in air for each ray, as anything that broadcasts to the sinogram. Estimated from the noise if absent.
    removed_scatter
        Scatter that has been subtracted from I/I0, in the same form. Its noise remains, and the weights allow for it.
    detector
        The `Detector` that recorded it. The spectrum must hold its response already; this tells a calibration whether
        there can be pile-up. `import_scan` and `simulate` fill it in, if they are given one or its `spectra`.

    Examples
    --------
    >>> beam = nkm.ParallelBeam(np.linspace(0, np.pi, 90, endpoint=False), 64, 0.1)
    >>> nkm.Channel(np.zeros(beam.shape), nkm.Spectrum.tube(80), beam, photons=1e5, name="low").name
    'low'
    """

    sinogram: Array
    spectrum: Spectrum
    geometry: Beam
    photons: Any = None
    _: KW_ONLY
    name: str = ""
    removed_scatter: NDArray[Any] | None = None
    detector: Detector | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "sinogram", accept("The sinogram", self.sinogram))
        check_shape(self.sinogram.shape, as_beam(self.geometry))
        check_columns(self.spectrum, self.geometry.columns)
        if self.photons is not None:
            object.__setattr__(self, "photons", check_photons(self.photons, self.sinogram.shape)[()])
        if self.removed_scatter is not None:
            object.__setattr__(self, "removed_scatter", check_scatter(self.removed_scatter, self.sinogram.shape))
        if not isinstance(self.detector, Detector | None):
            raise InputError(f"A channel's detector must be a Detector, not {type(self.detector).__name__}.")
        if not isinstance(self.name, str) or "\0" in self.name:
            raise InputError(f"A channel's name must be text, not {self.name!r}.")

    def __repr__(self) -> str:
        return f"Channel({self.name!r}, {self.sinogram.shape}, {self.spectrum}, {self.geometry})"


def altered(channel: Channel, **changes: Any) -> Channel:
    """`replace` without the checks, which would read every ray again and take it off its device."""
    other = copy.copy(channel)
    vars(other).update(changes)
    return other


def as_frames(sinogram: NDArray[Any]) -> NDArray[Any]:
    """As (views, rows, columns)."""
    return sinogram[:, None] if sinogram.ndim == 2 else sinogram


def air_profile(channel: Channel) -> Floats | None:
    """The photons in air as (rows or 1, columns), with dead cells filled in; None if they are alike in all columns."""
    if channel.photons is None or np.shape(channel.photons)[-1:] in ((), (1,)):
        return None
    photons = np.asarray(channel.photons, np.float64)
    by_row = np.atleast_2d(photons.mean(axis=0) if photons.ndim == channel.sinogram.ndim else photons)
    columns, across_rows = np.arange(by_row.shape[1]), by_row.max(axis=0)
    filled = np.interp(columns, columns[across_rows > 0], across_rows[across_rows > 0])
    return np.where(by_row > 0, by_row, filled) if np.ptp(filled) > 0 else None


def host_floats(sinogram: Array) -> NDArray[Any]:
    """On the host, as float32 or float64."""
    return as_floats(to_host(sinogram))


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
    """Some rows of an array that broadcasts to a sinogram of three axes."""
    return photons if photons is None or photons.ndim < 2 or photons.shape[-2] == 1 else photons[..., rows, :]


@dataclass(frozen=True, eq=False, init=False)
class Scan:
    """Channels that saw one object.

    Parameters
    ----------
    channels
        A `Channel` for each spectrum.
    slice_spacing
        For a stack of 2D scans, the cm from one slice to the next. It goes into the result's grid and its exports.
    calibration
        The record of the `Calibration` that has been applied. `Calibration.apply` sets it.

    Examples
    --------
    >>> beam = nkm.ParallelBeam(np.linspace(0, np.pi, 90, endpoint=False), 64, 0.1)
    >>> scan = nkm.Scan(nkm.Channel(np.zeros(beam.shape), nkm.Spectrum.tube(kvp), beam) for kvp in (80, 140))
    >>> scan.matched, scan.slices
    (True, None)
    """

    channels: tuple[Channel, ...]
    slice_spacing: float | None
    calibration: CalibrationRecord | None

    def __init__(
        self,
        channels: Iterable[Channel],
        *,
        slice_spacing: float | None = None,
        calibration: CalibrationRecord | None = None,
    ) -> None:
        listed = tuple(channels) if isinstance(channels, Iterable) else ()
        if not listed or not all(isinstance(channel, Channel) for channel in listed):
            raise InputError("A scan needs a list of at least one Channel.")
        stack_size([channel.sinogram.shape for channel in listed], [channel.geometry for channel in listed])
        if slice_spacing is not None and listed[0].geometry.rows is not None:
            raise InputError("slice_spacing is for stacks of 2D scans. A 3D beam has its own row_pitch.")
        if not isinstance(calibration, CalibrationRecord | None):
            raise InputError("To calibrate a scan, call calibration.apply(scan).")
        spacing = None if slice_spacing is None else number("slice_spacing", slice_spacing, above=0)
        vars(self).update(channels=listed, slice_spacing=spacing, calibration=calibration)

    def without_scatter(self, scatter: ArrayLike | Sequence[ArrayLike]) -> Scan:
        """The scan less scatter that was measured or simulated.

        Parameters
        ----------
        scatter
            As a share of each cell's signal in air, in any shape that broadcasts to the sinogram: one for all
            channels, or a list of one each.

        Examples
        --------
        >>> beam = nkm.ParallelBeam([0], 1, 1.0)
        >>> scan = nkm.Scan([nkm.Channel(-np.log([[0.25]]), nkm.Spectrum.tube(80), beam)])
        >>> np.exp(-scan.without_scatter(0.05).channels[0].sinogram).round(6)
        array([[0.2]])
        """
        from nkm_gpu.pipeline.apply import without_scatter

        return without_scatter(self, scatter)

    @property
    def matched(self) -> bool:
        """Whether all channels share their rays."""
        return all(self.channels[0].geometry.same_rays(channel.geometry) for channel in self.channels[1:])

    @property
    def slices(self) -> int | None:
        """The number of slices in a stack; None for one slice or a 3D beam."""
        return stack_size([self.channels[0].sinogram.shape], [self.channels[0].geometry])

    def _repr_html_(self) -> str:
        from nkm_gpu.reports.notebook import scan_html

        return scan_html(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Writes a scan file, whole or not at all."""
        from nkm_gpu.storage.scan_file import write_scan

        write_scan(self, path, overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Scan:
        from nkm_gpu.storage.scan_file import open_scan

        with open_scan(path) as stored:
            return stored.read()


def as_scan(scan: object) -> Scan:
    if not isinstance(scan, Scan):
        raise InputError(f"Expected a Scan, not {type(scan).__name__}. Read a file with Scan.load(path).")
    return scan


def repeating_photons(doses: Sequence[Any], shape: tuple[int, ...], *, is_part: bool = False) -> NDArray[Any]:
    """(channels, period): the shortest table that repeats to the rays of `shape`."""
    counts = [check_photons(dose, shape, is_part=is_part) for dose in doses]
    common = np.broadcast_shapes(*(count.shape for count in counts))
    varying = next((axis for axis, size in enumerate(common) if size > 1), len(common))
    trailing = shape[len(shape) - len(common) + varying :]
    return np.stack([np.broadcast_to(count, (1,) * varying + trailing).ravel() for count in counts])
