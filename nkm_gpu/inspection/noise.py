"""How far each ray can be trusted: photon noise, the grid's own error, and rays that cannot be used."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.scan import Channel, as_frames
from nkm_gpu.values import Floats

MAD_TO_SIGMA = 1.4826
# Square pixels cannot follow an outline. This is the error that they make on any ray, as a share of what a pixel of
# the object attenuates.
GRID_ERROR = 0.3
# Of a cone beam's rows, about this many give the typical values.
ROWS_READ = 16
# Times the upper third's lightest reading. The longest chord of an ellipse twice as wide as high is within it.
DARKEST_TYPICAL = 1.5


class Allowances(NamedTuple):
    """What is added to a ray's photon noise."""

    edge_error: float
    """The pixels' error on a ray along an edge, as a share of the sinogram's change across a pixel."""
    noise_floor: float
    """In units of a typical ray's photon variance. Rays through air would otherwise far outweigh the prior."""


FOR_LINES = Allowances(edge_error=0.02, noise_floor=0.2)
# Footprints undo the blur of the cells, and would make dark dots of the errors on bright rays along an edge.
FOR_FOOTPRINTS = Allowances(edge_error=0.044, noise_floor=1.0)


class Noise(NamedTuple):
    """A channel's, with an entry for each slice of a stack."""

    terms: Floats
    """(slices, 3): a ray's variance is [0] exp(g) / photons + [1] + [2] (the sinogram's slope per column)^2."""
    level: Floats
    """A typical reading through the object."""
    variance: Floats
    """That reading's variance."""
    photon_variance: Floats
    """The photons' part of that."""

    def of_slices(self, slices: range) -> Noise:
        return Noise(*(values[slices.start : slices.stop] for values in self))


def dead_cells(sample: NDArray[Any]) -> NDArray[np.bool_]:
    """Cells of (views, rows, columns) that are stuck at one value or count nothing, far from both their neighbours."""
    dead = np.zeros(sample.shape[1:], bool)
    if len(sample) < 8 or sample.shape[-1] < 5:
        return dead
    stuck = (sample == sample[0]).all(axis=0) & (sample[0] > -np.inf)
    if not stuck.any():
        return dead
    # Short runs of stuck cells with one value, with two cells on either side. Cells are counted through all rows.
    values, columns = np.where(stuck, sample[0], np.nan), sample.shape[-1]
    firsts = np.flatnonzero(np.insert(values[:, 1:] != values[:, :-1], 0, True, axis=1))
    lengths, places = np.diff(firsts, append=values.size), firsts % columns
    short = stuck.flat[firsts] & (lengths <= 8) & (places > 1) & (places + lengths < columns - 1)
    first, end = firsts[short], (firsts + lengths)[short]
    neighbours = sample.reshape(len(sample), -1)[:, np.array([first - 1, end, first - 2, end + 1])]
    left, right, outer_left, outer_right = np.sort(neighbours, axis=0)[len(sample) // 2]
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


def _with_half_counts(lines: Floats, air: Floats) -> Floats:
    """Where single photons are common, zeros are readings too."""
    half_count = np.log(np.maximum(2 * air, 1))
    with np.errstate(invalid="ignore"):
        are_zero, are_few = lines > 1e20, lines > half_count - 2
    return np.where(are_zero, half_count, lines) if are_zero.sum() < 0.95 * are_few.sum() else lines


def channel_noise(
    channel: Channel, pixel_size: float, stated: float | None, allowances: Allowances, gain_uncertainty: float
) -> Noise:
    """From a few whole views. `stated`, if given, is every ray's standard deviation."""
    beam, frames = channel.geometry, as_frames(to_host(channel.sinogram))
    air = np.broadcast_to(1.0 if channel.photons is None else channel.photons, channel.sinogram.shape).reshape(
        frames.shape
    )
    pixel_columns = pixel_size / beam.ray_spacing if beam.ray_spacing > 0 else 1.0
    slices = [slice(row, row + 1) for row in range(frames.shape[1])]
    slices = [slice(None, None, max(1, beam.rows // ROWS_READ))] if beam.rows else slices
    terms, (level, variance, photon_variance) = np.zeros((len(slices), 3)), np.zeros((3, len(slices)))
    for index, rows in enumerate(slices):
        counts, lines = air[:, rows].astype(np.float64), frames[:, rows].astype(np.float64)
        if channel.photons is not None:
            lines = _with_half_counts(lines, counts)
        lines[~((np.abs(lines) < 1e20) & (counts > 0))] = np.nan
        inside = lines > 0
        g = np.minimum(lines[inside], 40)
        if g.size:
            # A few very dark rays, as through metal, must not pass for the typical ones.
            g = np.minimum(g, DARKEST_TYPICAL * np.quantile(g[g >= 0.1 * g.mean()], 0.7))
            level[index] = np.average(g, weights=g)
        # The level is about the attenuation along the object's diameter, which is this many pixels.
        width = max(1.0, np.count_nonzero(lines > 0.1 * level[index]) / (lines.size / beam.columns) / pixel_columns)
        if stated is not None:
            terms[index] = 0, stated**2, 0
        else:
            photon_term = 1.0 if channel.photons is not None else photon_noise(lines, level[index])
            grid_error = GRID_ERROR * max(level[index], 0.01) / width
            terms[index] = photon_term, grid_error**2, (allowances.edge_error * pixel_columns) ** 2
        typical = terms[index, 0] * np.exp(np.average(g - np.log(counts[inside]), weights=g)) if g.size else 0.0
        terms[index, 1] += allowances.noise_floor * typical + gain_uncertainty**2
        variance[index], photon_variance[index] = typical + terms[index, 1], typical
    return Noise(terms, level, variance, photon_variance)
