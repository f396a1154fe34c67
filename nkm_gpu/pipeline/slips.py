"""The usual slips in preparing data, caught from a few views."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.pipeline.scan import Channel, Scan
from nkm_gpu.solvers.noise import view_sample

Floats = NDArray[np.float64]

BYPASS = "If the data are right as they are, pass check_data=False (--no-check-data)."
SAMPLED_ROWS = 8
# No detector measures a transmission of exp(-50).
IMPOSSIBLE = 50.0
# A mean density this many times over or under the lightest material's points to wrong lengths.
DENSITY_RANGE = 5.0


def sampled_rows(rows: int) -> slice:
    step = max(1, rows // SAMPLED_ROWS)
    return slice(step // 2, None, step)


def sample_of(channel: Channel) -> Floats:
    """(views, rows, columns), with 0 for what is not finite."""
    views = channel.sinogram[view_sample(channel.geometry.views)]
    lines = to_host(views[:, None] if views.ndim == 2 else views[:, sampled_rows(views.shape[1])]).astype(np.float64)
    return np.where(np.abs(lines) < 1e20, lines, 0.0)


def wrong_values(values: NDArray[np.floating]) -> str | None:
    """Why these cannot be -ln(I/I0), if they cannot."""
    low, middle, high = np.percentile(values, [2, 50, 98])
    if middle > IMPOSSIBLE:
        return f"its median is {middle:.3g}, which looks like raw counts. Give -ln(counts / air counts)."
    if low < -0.05 and high < -0.2 * low and np.mean(values) < 0.03 * low:
        return f"it is negative (down to {low:.3g}), like the paper's ln(I/I0). Change its sign."
    return None


def _wrong_sinogram(lines: Floats, beam: Beam) -> str | None:
    if problem := wrong_values(lines):
        return problem
    edges, darkest = np.median(lines[..., [0, -1]]), np.percentile(lines, 10)
    if beam.columns > 8 and abs(edges - 1) < 0.02 and np.percentile(lines, 98) < 1.1 and darkest < 0.9:
        return "it is 1 in air and lower in the object, like a transmission. Give -ln(I/I0)."
    if beam.views == beam.columns >= 16:
        # Every view sees about the same mass; every column does not.
        by_view, by_column = lines.sum(axis=(1, 2)), lines.sum(axis=(0, 1))
        if by_view.std() > 0.25 * by_view.mean() > 0 and by_column.std() < 0.1 * by_column.mean():
            return "its columns have equal sums and its views do not, so it looks transposed. Give (views, columns)."
    return None


def _column_distances(beam: Beam) -> Floats:
    first, last = beam.axis_distances().mean(axis=0)
    return np.linspace(first, last, beam.columns)


def _require_order(samples: Sequence[Floats], beams: Sequence[Beam], model: SpectralModel) -> None:
    """A spectrum that every material attenuates more must read higher, over the field that all channels see."""
    distances = [np.abs(_column_distances(beam)) for beam in beams]
    shared = [lines[..., d <= min(map(np.max, distances))] for lines, d in zip(samples, distances, strict=True)]
    if any(
        beam.views < 8 or beam.rows != beams[0].rows or not lines.size
        for beam, lines in zip(beams, shared, strict=True)
    ):
        return
    means = [float(lines.mean()) for lines in shared]
    jacobian = model.jacobian(model.typical_paths(np.array(min(max(0.0, *means), 10.0))))
    for soft, hard in permutations(range(len(means)), 2):
        if (jacobian[soft] > 1.03 * jacobian[hard]).all() and means[hard] > 1.03 * means[soft] > 0.01:
            raise InputError(
                f"Channel {soft} has the softer spectrum but attenuates less than channel {hard} "
                f"(mean {means[soft]:.3g} "
                f"against {means[hard]:.3g}). The channels look swapped: pair each sinogram with its "
                f"own spectrum. {BYPASS}"
            )


def _wrong_lengths(lines: Floats, beam: Beam, model: SpectralModel) -> list[str]:
    peak = float(np.median(np.percentile(lines, 97, axis=(1, 2))))
    if peak < 0.1 or beam.columns < 8:
        return []
    spacing = np.ptp(_column_distances(beam)) / (beam.columns - 1)
    width = np.median((lines > 0.1 * peak).sum(axis=2).max(axis=1)) * spacing
    paths = model.channel(0).typical_paths(np.array(min(peak, IMPOSSIBLE)))
    material, density = model.materials[int(paths.argmax())], paths.max() / max(width, 1e-30)
    if 1 / DENSITY_RANGE < density / (material.density or 1.0) < DENSITY_RANGE:
        return []
    return [
        f"The object is about {width:.3g} cm wide and attenuates like {material.name} at {density:.2g} g/cm3. "
        "The lengths may be ten times off: they must be in cm."
    ]


def check_scan(scan: Scan, model: SpectralModel) -> list[str]:
    """Raises for what is almost surely a slip, and returns warnings for what may be one."""
    samples, beams = [sample_of(channel) for channel in scan.channels], [channel.geometry for channel in scan.channels]
    for index, (lines, beam) in enumerate(zip(samples, beams, strict=True)):
        if problem := _wrong_sinogram(lines, beam):
            raise InputError(f"The sinogram of channel {index} cannot be right: {problem} {BYPASS}")
    _require_order(samples, beams, model)
    return _wrong_lengths(samples[0], beams[0], model)


def outside_grid(channel: Channel, misses: NDArray[np.bool_], level: float) -> bool:
    """Whether rays that pass by the grid are attenuated. For a 3D beam, only rows that mostly meet it are asked."""
    lines, missed = sample_of(channel), misses[view_sample(channel.geometry.views)]
    missed = missed[:, None] if missed.ndim == 2 else missed[:, sampled_rows(missed.shape[1])]
    return bool(level > 0.02 and np.mean(missed & (lines > 0.2 * level)) > 0.002)
