"""Gives contrast agents back the amount that the prior took from them. docs/methods.md has the method.

One Newton step on the misfit alone, from the regularized images, is unbiased but as noisy as FBP. Only the part of it that
follows the images' best measured mixture, the guide, is added. So an agent's amount comes from the data, its outline
comes from the guide, and the guide itself does not change.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.refit import Convolve, GuidedFit, Mix, NewtonStep
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.values import Floats

# In pixels, or in ray spacings where those are wider: the standard deviation of the fit's window in a plane and in a volume.
WINDOW, VOLUME_WINDOW = 4.5, 2.6
# In units of one pixel's noise: where neighbours begin to count less, and what holds the slopes back.
SIMILAR, SLOPE_RIDGE = 0.6, 0.09
# The prior takes about one unit from a region, whatever its contrast, and the pixels' own error grows with the contrast. So
# the step fades within so many pixels of an edge of over so many units.
EDGE_REACH, SHARP_EDGE = 2.3, 15.0
# As a share of the background material's density. Below it all pixels look alike, so that the skin is fitted with the air.
LEAST_GUIDE = 0.85
# The curvature that every pixel is granted, as a share of a typical pixel's. It keeps barely seen ones from moving.
CURVATURE_RIDGE = 0.02
PASSES = 2
# In pixels: the Gaussians whose differences make the ramp filter.
RAMP_BLURS = (0.7, 2.0, 6.0, 18.0)


def _bell(width: float) -> Floats:
    bell = np.exp(-0.5 * (np.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1) / width) ** 2)
    return bell / bell.sum()


@functools.cache
def ramp_weights() -> Floats:
    """The a with sum a (1 - blur) = |omega| in radians a pixel, to a few percent from 0.06 to 2."""
    radii, turns = np.geomspace(0.06, 2, 40), np.linspace(0, math.pi / 4, 3)
    frequencies = np.multiply.outer([np.cos(turns), np.sin(turns)], radii).reshape(2, -1)
    responses = []
    for bell in map(_bell, RAMP_BLURS):
        lags = np.arange(bell.size) - bell.size // 2
        responses.append(1 - (np.cos(frequencies[..., None] * lags) @ bell).prod(axis=0))
    return np.linalg.lstsq((responses / np.hypot(*frequencies)).T, np.ones(frequencies.shape[1]))[0]


def _window(space: ImageSpace, spacing: float) -> tuple[NDArray[np.int64], Floats]:
    """Offsets along the lattice's axes, and their weights. A volume's window holds about as many voxels as a plane's."""
    scales = np.array(space.axis_weights)
    width = WINDOW if np.count_nonzero(scales) == 2 else VOLUME_WINDOW
    strides = np.maximum(1, np.round(spacing * scales)).astype(int)
    reaches = (2 * width * spacing * scales / strides).astype(int)
    offsets = (np.argwhere(np.ones(2 * reaches + 1)) - reaches) * strides
    squares = np.square(offsets / np.where(scales, scales, 1) / (width * spacing)).sum(axis=1)
    return offsets[squares <= 4], np.exp(-squares[squares <= 4] / 2)


def mix(space: ImageSpace, matrix: Floats, source: Array, target: Array, kept: float = 0.0) -> None:
    """target = kept target + matrix source, with one matrix or one for each slice."""
    matrices = space.per_slice(np.broadcast_to(matrix, (space.slices, space.materials, space.materials)))
    space.run(Mix(lattice=space.lattice, kept=kept, matrix=matrices, source=source, target=target))


def _add_blurred(space: ImageSpace, factor: float, width: float, source: Array, between: Array, target: Array) -> None:
    """target += factor times the source, blurred within each plane."""
    bell = _bell(width)
    passes = (bell, source, between, 0.0), (factor * bell, between, target, 1.0)
    for axis, (taps, before, after, kept) in zip(space.plane_axes, passes, strict=True):
        arrays = {"taps": space.backend.upload(taps, space.real), "source": before, "target": after}
        space.run(Convolve(lattice=space.lattice, axis=axis, reach=bell.size // 2, kept=kept, **arrays))


def refit(
    space: ImageSpace,
    image: Array,
    descent: Array,
    curvature: Array,
    whiten: Floats,
    background: int,
    density: float,
    ray_spacing: float,
) -> None:
    """In place. `descent`, the misfit's gradient with its sign changed, is overwritten.

    It and `curvature`, the back-projection of the rays' curvatures, are in the coordinates of `whiten`, whose first row
    alone sees the `background` material. That material's `density` is in g/cm3.
    """
    backend, lattice, between, fields = space.backend, space.lattice, space.zeros(), space.zeros()
    identity, pixel, spacing = (
        np.eye(space.materials),
        space.grid.pixel_size,
        max(1.0, ray_spacing / space.grid.pixel_size),
    )
    # A' C A is the back-projection of C times 2 / |omega|, by the Fourier slice theorem.
    weights = ramp_weights() / 2
    mix(space, weights.sum() * identity, descent, fields)
    for weight, width in zip(weights, RAMP_BLURS, strict=True):
        _add_blurred(space, -weight, width, descent, between, fields)
    offsets, window = _window(space, spacing)
    near = offsets[
        window >= math.exp(-((EDGE_REACH / (WINDOW if len(space.grid.shape) == 2 else VOLUME_WINDOW)) ** 2) / 2)
    ]
    space.run(
        NewtonStep(
            lattice=lattice,
            ridge=CURVATURE_RIDGE,
            sharp_edge=SHARP_EDGE,
            neighbours=len(near),
            offsets=backend.upload(near, np.int32),
            least_guide=LEAST_GUIDE * density,
            guide_row=space.per_slice(whiten[:, 0] * np.sign(whiten[:, 0, background, None])),
            background=background,
            curvature=curvature,
            image=image,
            fields=fields,
        )
    )
    fit = functools.partial(
        GuidedFit,
        lattice=lattice,
        neighbours=window.size,
        similar=SIMILAR,
        ridge=SLOPE_RIDGE,
        offsets=backend.upload(offsets, np.int32),
        weights=backend.upload(window, space.real),
        curvature=curvature[0],
        fields=fields,
        fitted=descent,
    )
    # The step is blurred by the widths of a pixel and of a ray, on the way to the detector and back.
    blur = math.sqrt((1 + (ray_spacing / pixel) ** 2) / 6)
    for _ in range(PASSES):
        descent[...] = 0
        space.run(fit())
        mix(space, np.linalg.inv(whiten), descent, image, kept=1.0)
        _add_blurred(space, -1.0, blur, descent, between, fields)
