"""A part of a scan that is small enough to reconstruct many times over."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.scan import Channel, as_frames, host_floats, view_sample
from nkm_gpu.geometry.resampling import binned, binned_beam, some_views
from nkm_gpu.inspection.noise import dead_cells
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.projection.inpainting import inpainted

# The most views and columns.
PLANE_LIMITS, CONE_LIMITS = (720, 600), (240, 200)


def downsampled(
    channel: Channel, slices: NDArray[np.intp] | None = None, limits: tuple[int, int] | None = None
) -> Channel:
    """With fewer views and larger cells, as (views, rows, columns) on the host, and with masked rays filled in.

    `slices` are those to keep of a stack, and `limits` the most views and columns.
    """
    beam = channel.geometry
    most_views, most_columns = limits or (CONE_LIMITS if beam.rows else PLANE_LIMITS)
    views, factor = slice(None, None, -(-beam.views // most_views)), -(-beam.columns // most_columns)
    height, width = beam.cell_size
    row_factor = min(max(1, round(factor * width / height)), beam.rows) if beam.rows else 1

    def reduced(array: NDArray[Any]) -> NDArray[Any]:
        frames = as_frames(array[views])
        frames = host_floats(frames if slices is None else frames[:, slices.tolist()])
        return binned(binned(frames, row_factor, 1), factor, 2)

    sinogram = reduced(channel.sinogram).astype(np.float64)
    photons = (
        None
        if channel.photons is None
        else reduced(np.broadcast_to(channel.photons, channel.sinogram.shape)).mean(axis=0) * factor * row_factor
    )
    unusable = ~np.isfinite(sinogram) | dead_cells(sinogram[view_sample(len(sinogram))])
    sinogram[unusable | (False if photons is None else photons == 0)] = np.nan
    spectrum = channel.spectrum
    if spectrum.weights.ndim == 2 and len(spectrum.weights) > 1:
        spectrum = Spectrum(spectrum.energies, binned(spectrum.weights, factor, 0))
    geometry = binned_beam(some_views(beam, views), row_factor, factor)
    return Channel(inpainted(sinogram[None])[0], spectrum, geometry, photons)
