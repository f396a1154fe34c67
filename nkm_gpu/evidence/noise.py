"""How far each ray can be trusted: photon noise, the grid's own error, and rays that cannot be used."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.backends.kernels.common import Size, Weigh
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.scan import view_sample
from nkm_gpu.values import Floats

MAD_TO_SIGMA = 1.4826
# Square pixels cannot follow an outline. This is the error that they make on any ray, as a share of what a pixel of
# the object attenuates.
GRID_ERROR = 0.3
# Of a cone beam's rows, about this many give the typical values.
ROWS_READ = 16


class Allowances(NamedTuple):
    """What is added to a ray's photon noise."""

    edge_error: float
    """The pixels' error on a ray along an edge, as a share of the sinogram's change across a pixel."""
    noise_floor: float
    """In units of a typical ray's photon variance. Rays through air would otherwise far outweigh the prior."""


FOR_LINES = Allowances(edge_error=0.02, noise_floor=0.2)
# Footprints undo the blur of the cells, and would make dark dots of the errors on bright rays along an edge.
FOR_FOOTPRINTS = Allowances(edge_error=0.044, noise_floor=2.0)


@dataclass(frozen=True)
class Readings:
    """A channel's sinogram, (views, slices, cells) as it was given, with what a few views of it show on the host.

    `photons` repeats along the flattened sinogram, and is 0 for dead cells. `terms` is (slices, 3): a ray's variance
    is [0] exp(g) / photons + [1] + [2] (the sinogram's slope per column)^2.
    """

    sinogram: Array
    columns: int
    photons: NDArray[Any]
    removed_scatter: NDArray[Any] | None
    terms: Floats
    level: Floats
    """A typical reading through the object, for each slice."""
    variance: Floats
    """That reading's variance."""

    def sampled(self, views: slice) -> Floats:
        """Some views as (views, slices, cells) on the host, with NaN for masked rays."""
        lines = to_host(self.sinogram[views]).astype(np.float64)
        is_by_view = self.photons.size == self.sinogram.size
        air = (
            self.photons.reshape(self.sinogram.shape)[views] if is_by_view else np.resize(self.photons, lines.shape[1:])
        )
        return np.where((np.abs(lines) < 1e20) & (air > 0), lines, np.nan)

    def weigh(self, backend: Backend, real: DTypeLike, *, variances: bool) -> tuple[Array, Array | None, int, int]:
        """The data with NaN for masked rays, their variance, and the numbers of masked and starved rays."""
        shape, count = self.sinogram.shape, self.sinogram.size
        chunks = -(-count // Size.CHUNK)
        data, variance = backend.zeros(shape, real), backend.zeros(shape, real) if variances else None
        tally = backend.zeros((chunks, 2), np.int32)
        kernel = Weigh(
            count=count,
            cells_per_view=count // shape[0],
            photon_period=self.photons.size,
            columns=self.columns,
            rows=shape[1],
            photons=backend.upload(self.photons, real),
            noise=backend.upload(self.terms, real),
            sinogram=backend.upload(self.sinogram, real),
            removed_scatter=None if self.removed_scatter is None else backend.upload(self.removed_scatter, real),
            data=data,
            variance=variance,
            tally=tally,
        )
        backend.bind(kernel, real)()
        masked, starved = backend.download(tally).sum(axis=0).tolist()
        return data, variance, masked, starved


def dead_cells(sample: NDArray[Any]) -> NDArray[np.bool_]:
    """Cells of (views, rows, columns) that are stuck at one value, far from both their neighbours."""
    dead = np.zeros(sample.shape[1:], bool)
    if len(sample) < 8 or sample.shape[-1] < 5:
        return dead
    stuck = (sample == sample[0]).all(axis=0) & np.isfinite(sample[0])
    if not stuck.any():
        return dead
    # Short runs of stuck cells with one value, with two cells on either side. Cells are counted through all rows.
    values, columns = np.where(stuck, sample[0], np.nan), sample.shape[-1]
    firsts = np.flatnonzero(np.insert(values[:, 1:] != values[:, :-1], 0, True, axis=1))
    lengths, places = np.diff(firsts, append=values.size), firsts % columns
    short = stuck.flat[firsts] & (lengths <= 8) & (places > 1) & (places + lengths < columns - 1)
    first, end = firsts[short], (firsts + lengths)[short]
    left, right, outer_left, outer_right = (
        np.median(sample.reshape(len(sample), -1)[:, cells], axis=0) for cells in (first - 1, end, first - 2, end + 1)
    )
    with np.errstate(invalid="ignore"):
        gap = np.fmin(np.abs(values.flat[first] - left), np.abs(values.flat[first] - right))
        short[short] = gap > 0.05 + 4 * np.fmax(np.abs(left - outer_left), np.abs(right - outer_right))
    return np.repeat(short, lengths).reshape(dead.shape)


def photon_noise(lines: Floats, level: float) -> float:
    """1 / photons in air, from fourth differences along the columns, where the object's own shape barely shows."""
    if lines.shape[-1] < 5:
        return 0.0
    middle = (lines[..., 1:-3] + lines[..., 2:-2] + lines[..., 3:-1]) / 3
    scaled = np.diff(lines, 4) * np.exp(-np.clip(middle, -10, 40) / 2) / np.sqrt(70)
    scaled = scaled[np.isfinite(scaled) & (middle >= level / 2)]
    return float((MAD_TO_SIGMA * np.median(np.abs(scaled))) ** 2) if scaled.size else 0.0


def read_channel(
    sinogram: Array,
    columns: int,
    photons: NDArray[Any] | None,
    removed_scatter: NDArray[Any] | None,
    pixel_columns: float,
    noise: float | None,
    allowances: Allowances,
    untypical: Array | None = None,
) -> Readings:
    """`sinogram` is (views, slices, cells); `photons` broadcasts to (views, rows, columns), with slices as rows.

    `pixel_columns` is the width of a pixel in detector columns. `noise`, if given, is every ray's standard deviation.
    `untypical` marks rays that are not to set the typical values.
    """
    views, slices, _ = sinogram.shape
    sample = to_host(sinogram[view_sample(views)]).astype(np.float32)
    sample = np.where(np.abs(sample) < 1e20, sample, np.nan).reshape(len(sample), -1, columns)
    air = np.ones((1, 1, 1)) if photons is None else photons.reshape((1,) * (3 - photons.ndim) + photons.shape)
    if (dead := dead_cells(sample)).any():
        air = air * ~dead
    sampled_air = np.broadcast_to(air[view_sample(views)], sample.shape)
    sample = np.where(sampled_air > 0, sample, np.nan)
    if untypical is not None:
        sample[to_host(untypical[view_sample(views)]).reshape(sample.shape)] = np.nan

    terms, level, variance = np.zeros((slices, 3)), np.zeros(slices), np.zeros(slices)
    rows = slice(None, None, max(1, sample.shape[1] // slices // ROWS_READ))
    for index in range(slices):
        lines, counts = (
            array.reshape(len(sample), slices, -1, columns)[:, index, rows].astype(np.float64)
            for array in (sample, sampled_air)
        )
        inside = lines > 0
        g = np.minimum(lines[inside], 40)
        level[index] = np.average(g, weights=g) if g.size else 0.0
        # The level is about the attenuation along the object's diameter, which is this many pixels.
        width = max(1.0, np.count_nonzero(lines > 0.1 * level[index]) / (lines.size / columns) / pixel_columns)
        if noise is not None:
            terms[index] = 0, noise**2, 0
        else:
            photon_term = 1.0 if photons is not None else photon_noise(lines, level[index])
            terms[index] = (
                photon_term,
                (GRID_ERROR * max(level[index], 0.01) / width) ** 2,
                (allowances.edge_error * pixel_columns) ** 2,
            )
        typical = terms[index, 0] * np.exp(np.average(g - np.log(counts[inside]), weights=g)) if g.size else 0.0
        terms[index, 1] += allowances.noise_floor * typical
        variance[index] = typical + terms[index, 1]
    # The shortest array that repeats to the whole.
    kept = next((axis for axis in range(3) if air.shape[axis] > 1), 3)
    repeating = np.broadcast_to(air, (1,) * kept + (views, *sample.shape[1:])[kept:])
    return Readings(sinogram, columns, repeating.ravel(), removed_scatter, terms, level, variance)
