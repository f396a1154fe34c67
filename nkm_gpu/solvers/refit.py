"""Gives contrast agents back the amount that the prior took from them. docs/methods.md has the method.

One Newton step on the misfit alone, from the regularized images, is unbiased but as noisy as FBP. Only the part of it
that follows the images' best measured mixture, the guide, is added. So an agent's amount comes from the data, its
outline comes from the guide, and the guide itself does not change.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.refit import Convolve, GuidedFit, Mix, NewtonStep
from nkm_gpu.backends.protocol import Launch
from nkm_gpu.physics.model import SpectralModel, background_first, whitening
from nkm_gpu.projection.images import ImageSpace, TracedSpace
from nkm_gpu.projection.views import SQUARED_CHORDS
from nkm_gpu.solvers.misfit import Misfit
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.priors.overshoots import correct_overshoots
from nkm_gpu.values import Floats

# The constants were tuned on discs of iodine in water and in three CT slices, and checked on the surveys' planes and
# volumes (docs/quality.md).
# In pixels, or in ray spacings where those are wider: the standard deviation of the fit's window in a plane and in a
# volume.
WINDOW, VOLUME_WINDOW = 3.6, 2.0
# In units of one pixel's noise: where neighbours begin to count less, and what holds the slopes back.
SIMILAR, SLOPE_RIDGE = 0.3, 0.11
# The prior rounds a region off, so the step is largest just inside its rim. A ball is mostly rim, and the window would
# heap that on its core. So in a volume the agents themselves are fitted too; in planes that took as much from
# faint lesions as it gained. A change of over so many units is at a real edge that the guide does not show.
MOST_LEVELED = 0.4
# The prior takes about one unit from a region, whatever its contrast, and the pixels' own error grows with the
# contrast. So the step fades within so many pixels of an edge of over so many units.
EDGE_REACH, SHARP_EDGE = 2.3, 15.0
# As a share of the background material's density. Below it all pixels look alike, so that the skin is fitted with the
# air.
LEAST_GUIDE = 0.85
# Under this share of that, a pixel is taken for air, which holds no agent and may be seen from few directions.
AIR_SHARE = 0.15
# The curvature that every pixel is granted, as a share of a typical pixel's. It keeps barely seen ones from moving.
CURVATURE_RIDGE = 0.005
# The ramp filter is made of the differences from ever wider blurs. Each adds a Gaussian to the last, which has smoothed
# enough for its taps to lie apart: their standard deviation and their spacing, in pixels.
RAMP_BLURS = ((0.7, 1), (1.9, 1), (5.7, 2), (17.0, 6))
# In strides of the window. It leaves 1 % at the frequency that they alias.
ANTI_ALIAS = 0.5


def _bell(width: float) -> Floats:
    bell = np.exp(-0.5 * (np.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1) / width) ** 2)
    return bell / bell.sum()


@functools.cache
def ramp_weights() -> Floats:
    """The a with sum a (1 - blur) = |omega| in radians a pixel, to a few percent from 0.06 to 2."""
    radii, turns = np.geomspace(0.06, 2, 40), np.linspace(0, math.pi / 4, 3)
    frequencies = np.multiply.outer([np.cos(turns), np.sin(turns)], radii).reshape(2, -1)
    gains = []
    for width, spacing in RAMP_BLURS:
        bell = _bell(width / spacing)
        lags = spacing * (np.arange(bell.size) - bell.size // 2)
        gains.append((np.cos(frequencies[..., None] * lags) @ bell).prod(axis=0))
    responses = 1 - np.cumprod(gains, axis=0)
    return np.linalg.lstsq((responses / np.hypot(*frequencies)).T, np.ones(frequencies.shape[1]))[0]


def _window_width(space: ImageSpace) -> float:
    return WINDOW if len(space.grid.shape) == 2 else VOLUME_WINDOW


def _window_strides(space: ImageSpace, spacing: float) -> NDArray[np.int64]:
    """Pixels much finer than the rays are not all looked at."""
    return np.maximum(1, np.round(spacing * np.array(space.axis_weights))).astype(np.int64)


def _window(space: ImageSpace, spacing: float) -> tuple[NDArray[np.int64], Floats]:
    """Offsets along the lattice's axes, and their lengths in units of `spacing` pixels."""
    scales, radius = spacing * np.array(space.axis_weights), 2 * _window_width(space)
    strides = _window_strides(space, spacing)
    reaches = (radius * scales / strides).astype(int)
    offsets = (np.argwhere(np.ones(2 * reaches + 1)) - reaches) * strides
    distances = np.linalg.norm(offsets / np.where(scales, scales, 1), axis=1)
    return offsets[distances <= radius], distances[distances <= radius]


def mix(space: ImageSpace, matrix: Floats, source: Array, target: Array, kept: float = 0.0) -> None:
    """target = kept target + matrix source, with one matrix or one for each slice."""
    matrices = space.per_slice(np.broadcast_to(matrix, (space.slices, space.materials, space.materials)))
    space.run(Mix(lattice=space.lattice, kept=kept, matrix=matrices, source=source, target=target))


def _blur(space: ImageSpace, axis: int, width: float, spacing: int, source: Array, target: Array) -> None:
    taps = space.backend.upload(_bell(width / spacing), space.real)
    sizes = {"axis": axis, "reach": taps.size // 2, "spacing": spacing}
    space.run(Convolve(lattice=space.lattice, taps=taps, source=source, target=target, **sizes))


class Refit:
    """It works in whitened units, turned so that only the first mixture, the guide, sees the background material.

    A step divides by a pixel's curvature, as if that were the same in all directions. Where masks hide some directions
    it would overshoot in the others, by the inverse of their share. So it is multiplied by that share, `seen`.
    """

    def __init__(
        self, misfit: Misfit, model: SpectralModel, information: Floats, ray_spacing: float, seen: Array | None
    ) -> None:
        self._seen = seen
        space = self._space = misfit.space
        self._misfit, self._model, self._rays_in_pixels = misfit, model, max(1.0, ray_spacing / space.grid.pixel_size)
        self._whiten = background_first(whitening(information)[0], model.background)
        self._unwhiten: Floats = np.linalg.inv(self._whiten).astype(np.float64)
        self._fields, self._step = space.zeros(), space.zeros()
        self._curvature = space.backend.zeros((space.materials, *self._fields.shape), space.real)

    def __call__(self, image: Array, descent: Array, to_descent: Floats) -> None:
        """In place. `to_descent` times `descent`, which is overwritten, is the misfit's steepest descent."""
        space, misfit = self._space, self._misfit
        # A back-projection sums lengths. Times a pixel's mean chord they are squared lengths, whose typical sum is 1.
        chord = SQUARED_CHORDS * space.grid.pixel_size
        for column in range(space.materials):
            misfit.probe(image, self._unwhiten * math.sqrt(chord), column, self._curvature[column])
            # Single lines may miss a pixel, whose step would then be huge.
            for axis in np.flatnonzero(space.axis_weights).tolist() if isinstance(space, TracedSpace) else ():
                self._smooth(self._curvature[column], axis, self._rays_in_pixels * space.axis_weights[axis])
        mix(space, self._unwhiten.swapaxes(1, 2) @ to_descent, descent, descent)
        of_guide = self._unwhiten * (np.arange(space.materials) == 0)

        # The curvature differs with the direction, which a step ignores, so some of the guide's error would leak into
        # the agents. A trial step on all mixtures removes that error, and the next step takes up what it left.
        newton_step, trial_fit, final_fit = self._launches(image)
        self._ramp_filter(descent)
        newton_step()
        trial_fit()
        misfit.probe(image, -self._unwhiten, space.materials, descent)
        mix(space, self._unwhiten, self._step, image, kept=1.0)
        misfit.probe(image, self._unwhiten, space.materials, descent)
        mix(space, -of_guide, self._step, image, kept=1.0)

        self._ramp_filter(descent)
        newton_step()
        final_fit()
        mix(space, self._unwhiten - of_guide, self._step, image, kept=1.0)

    def _ramp_filter(self, descent: Array) -> None:
        """A' C A is the back-projection of C times 2 / |omega|, by the Fourier slice theorem."""
        space, weights = self._space, SQUARED_CHORDS * ramp_weights() / 2
        identity = np.eye(space.materials)
        # By Horner's rule, from the widest blur in.
        for index in reversed(range(len(RAMP_BLURS))):
            mix(space, -weights[index] * identity, descent, self._fields, kept=float(index + 1 < len(RAMP_BLURS)))
            _blur(space, space.plane_axes[0], *RAMP_BLURS[index], self._fields, self._step)
            _blur(space, space.plane_axes[1], *RAMP_BLURS[index], self._step, self._fields)
        mix(space, weights.sum() * identity, descent, self._fields, kept=1.0)
        if self._seen is not None:
            self._fields *= self._seen
        # A window that skips pixels would pass the finest detail on, as a checkerboard.
        for axis, stride in enumerate(_window_strides(space, self._rays_in_pixels)):
            if stride > 1:
                self._smooth(self._fields, axis, ANTI_ALIAS * stride)

    def _smooth(self, image: Array, axis: int, width: float) -> None:
        _blur(self._space, int(axis), width, 1, image, self._step)
        image[...] = self._step

    def _launches(self, image: Array) -> tuple[Launch, Launch, Launch]:
        space, backend, background = self._space, self._space.backend, self._model.background
        offsets, distances = _window(space, self._rays_in_pixels)

        def guided(neighbours: NDArray[np.int64]) -> dict[str, Any]:
            strides = [space.lattice.outer_stride, space.lattice.middle_stride, space.lattice.inner_stride]
            return {
                "lattice": space.lattice,
                "reaches": backend.upload(neighbours.max(axis=0), np.int32),
                "distances": backend.upload(neighbours @ strides, np.int64),
                "neighbours": len(neighbours),
                "offsets": backend.upload(neighbours, np.int32),
                "guide_row": space.per_slice(self._whiten[:, 0] * np.sign(self._whiten[:, 0, background, None])),
                "curvature": self._curvature,
                "image": image,
                "fields": self._fields,
            }

        step = NewtonStep(ridge=CURVATURE_RIDGE, sharp_edge=SHARP_EDGE, **guided(offsets[distances <= EDGE_REACH]))
        fit = GuidedFit(
            background=background,
            least_guide=LEAST_GUIDE * (self._model.materials[background].density or 0.0),
            air_share=AIR_SHARE,
            similar=SIMILAR,
            ridge=SLOPE_RIDGE,
            levels=len(space.grid.shape) == 3,
            most_leveled=MOST_LEVELED,
            whiten=space.per_slice(self._whiten),
            weights=backend.upload(np.exp(-0.5 * (distances / _window_width(space)) ** 2), space.real),
            fitted=self._step,
            **guided(offsets),
        )
        return space.bind(step), space.bind(dataclasses.replace(fit, levels=False)), space.bind(fit)


@dataclass(frozen=True)
class Postprocessing:
    """Corrects the minimum's overshoots, and then refits it.

    `information` is the misfit's curvature for a typical pixel, and `ray_spacing` is in cm, or None for no refit.
    """

    misfit: Misfit
    model: SpectralModel
    information: Floats
    constraints: Constraints
    ray_spacing: float | None
    seen: Callable[[], Array | None]

    def __call__(self, image: Array, summed_duals: Array, to_descent: Floats) -> Array:
        """In place. `to_descent` maps the summed duals, which are overwritten, to the misfit's steepest descent."""
        space, model = self.misfit.space, self.model
        correct_overshoots(space, image, model.usual_jacobian.mean(axis=0), model.background)
        if space.materials > 1 and self.misfit.can_probe and self.ray_spacing is not None:
            refit = Refit(self.misfit, model, self.information, self.ray_spacing, self.seen())
            refit(image, summed_duals, to_descent)
        self.constraints.clip(space, image)
        return image
