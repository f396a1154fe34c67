"""A polynomial inverse of a 2 x 2 model, fitted to the band of the data plane that a scan occupies.

Along the band t = scale sqrt(g0 + shift) + origin, and across it v = (g1 - shear g0 - middle(t)) / width(t). The fit
holds for |t|, |v| <= 1, where it is checked against the full model on a finer grid than it was made on. The kernel
leaves every other ray to the full solver.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.kernels.per_ray import FitSize, FittedInverse, Status
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.solvers.per_ray.ray_model import RayModel, RayOptions
from nkm_gpu.values import Floats

# With fewer rays the fit costs more than it saves.
LEAST_RAYS = 200_000
# It is made on the host, in which time a GPU would by estimate solve this many times more.
GPU_FACTOR = 100
SAMPLE = 16_384
# The fit replaces the iteration in float32 if its error is under this share of the paths' RMS, everywhere.
TRUSTED_ERROR = 1e-6
# In float64 it is a start. From this near, one Newton step is provably enough for most rays.
CLOSE_START = 1e-9
# Terms along the band, and the numbers across it that the kernel is compiled for.
MOST_ALONG, ACROSS = 28, (6, 7, 8, 12)
CHECK_GRID = (85, 37)
SECTIONS = 24
# The share of the sample that may lie beyond each edge. A ray outside costs about a hundred inside.
LEFT_OUT = 2e-4
# The degree of a band's edges, and the least g0 + shift. The inverse is smoothest between straight edges, but they may
# take in data that no paths give; curved ones follow the scan closely.
BANDS = ((1, 3.0), (FitSize.ENVELOPE - 1, 0.1))


@dataclass(frozen=True)
class Band:
    shift: float
    scale: float
    origin: float
    shear: float
    middle: Floats
    width: Floats

    def data(self, t: Floats, v: Floats) -> Floats:
        """(2, t.size, v.size)"""
        low = (((t - self.origin) / self.scale) ** 2 - self.shift)[:, None]
        high = self.shear * low + np.polyval(self.middle, t)[:, None] + np.polyval(self.width, t)[:, None] * v
        return np.stack(np.broadcast_arrays(low, high))


def _terms(x: Floats, count: int) -> NDArray[Any]:
    return chebyshev.chebvander(x, count - 1)


def _rounded(value: Any) -> Any:
    """As the float32 kernel will see it, so that the rounding is part of what is fitted."""
    return np.asarray(value, np.float32).astype(np.float64)[()]


def _band(sample: Floats, degree: int, least_shifted: float) -> Band | None:
    low, high = sample[:, (np.abs(sample) < 100).all(axis=0)]
    if low.size < SAMPLE // 2 or np.ptp(low) < 1e-3:
        return None
    least, most = low.min() - 0.002 * np.ptp(low), low.max() + 0.01 * np.ptp(low)
    shift = _rounded(least_shifted - least)
    ends = np.sqrt(np.array([least, most]) + shift)
    scale, origin = _rounded(2 / np.ptp(ends)), _rounded(-ends.sum() / np.ptp(ends))
    shear = _rounded(np.sum(low * high) / np.sum(low * low))
    t, rest = np.sqrt(low + shift) * scale + origin, high - shear * low

    # Smooth curves through the extremes of each section, about the trend, give the two edges.
    section = np.minimum(((t + 1) / 2 * SECTIONS).astype(int), SECTIONS - 1)
    members = [found for index in range(SECTIONS) if (found := np.flatnonzero(section == index)).size]
    if len(members) < SECTIONS / 3:
        return None
    trend = np.polyfit([t[found].mean() for found in members], [rest[found].mean() for found in members], degree)
    offset = rest - np.polyval(trend, t)
    edges = []
    for sign in (-1, 1):
        extremes = [found[np.argmax(sign * offset[found])] for found in members]
        edge = np.polyfit(t[extremes], rest[extremes], degree)
        edge[-1] += sign * max(0, np.quantile(sign * (rest - np.polyval(edge, t)), 1 - LEFT_OUT))
        edges.append(edge)
    middle, width = (edges[1] + edges[0]) / 2, (edges[1] - edges[0]) / 2 * 1.1
    widths = np.polyval(width, np.linspace(-1, 1, 201))
    width[-1] += max(0, -widths.min()) + 0.02 * np.abs(widths).max() + 1e-4
    envelope = (_rounded(np.pad(terms, (FitSize.ENVELOPE - terms.size, 0))) for terms in (middle, width))
    return Band(shift, scale, origin, shear, *envelope)


@dataclass(frozen=True)
class InverseFit:
    band: Band
    coefficients: Floats
    error: float
    """The largest error found, as a share of the paths' RMS."""

    @classmethod
    def of(cls, model: SpectralModel, sample: Floats, goal: float = TRUSTED_ERROR) -> InverseFit | None:
        """Fits to (2, rays) of typical data. None if the model has no inverse somewhere in their band."""
        exact, fits = RayModel(CpuBackend(1), model, np.float64), []
        for shape in BANDS:
            if (band := _band(sample, *shape)) and (fit := cls._over(band, exact, sample, goal)):
                if fit.error <= goal:
                    return fit
                fits.append(fit)
        return min(fits, key=lambda fit: fit.error, default=None)

    @classmethod
    def _over(cls, band: Band, exact: RayModel, sample: Floats, goal: float) -> InverseFit | None:
        def solved(data: Floats) -> Floats | None:
            paths, status = exact.solve(np.ascontiguousarray(data.reshape(2, -1)), RayOptions())
            return None if (status != Status.CONVERGED).any() else paths.reshape(data.shape)

        t, v = (chebyshev.chebpts2(count) for count in CHECK_GRID)
        if (truth := solved(band.data(t, v))) is None:
            return None
        typical = exact.solve(np.ascontiguousarray(sample[:, :: SAMPLE // 512]), RayOptions())[0]
        size = np.sqrt(np.mean(np.minimum((typical**2).sum(axis=0), (truth**2).sum(axis=0).max())))
        t_nodes, v_nodes = chebyshev.chebpts1(MOST_ALONG), chebyshev.chebpts1(ACROSS[-1])
        if (nodes := solved(band.data(t_nodes, v_nodes))) is None or size == 0:
            return None
        series = np.linalg.inv(_terms(t_nodes, MOST_ALONG)) @ nodes @ np.linalg.inv(_terms(v_nodes, ACROSS[-1])).T
        along_t, along_v = _terms(t, MOST_ALONG), _terms(v, ACROSS[-1])
        # The cheapest truncation that is good enough, or else the whole series.
        for along, across in sorted(itertools.product(range(8, MOST_ALONG + 1), ACROSS), key=math.prod):
            fitted = along_t[:, :along] @ series[:, :along, :across] @ along_v[:, :across].T
            if (error := np.linalg.norm(fitted - truth, axis=0).max() / size) <= goal:
                break
        to_powers = np.array([np.pad(chebyshev.cheb2poly(row), (0, across))[:across] for row in np.eye(across)])
        return cls(band, (series[:, :along, :across] @ to_powers).transpose(1, 2, 0), error) if error < 0.01 else None

    def solve(self, rays: RayModel, data: Array, options: RayOptions) -> tuple[Array, Array]:
        """Paths and statuses: from the fit where it is trusted, and otherwise by iterating from it."""
        backend, real, band, count = rays.backend, rays.real, self.band, data.shape[-1]
        paths, status = backend.zeros((2, count), real), backend.zeros(count, np.uint8)
        trusted = real == np.float32 and self.error <= TRUSTED_ERROR and rays.tolerance(options) >= TRUSTED_ERROR
        kernel = FittedInverse(
            rays=count,
            along=self.coefficients.shape[0],
            across=self.coefficients.shape[1],
            trusted=bool(trusted),
            shift=band.shift,
            scale=band.scale,
            origin=band.origin,
            shear=band.shear,
            envelope=backend.upload(np.concatenate([band.middle, band.width]), real),
            coefficients=backend.upload(self.coefficients, real),
            data=data,
            paths=paths,
            status=status,
        )
        backend.bind(kernel, real)()
        return rays.solve(data, options, paths=paths, status=status)


def suits_a_fit(rays: RayModel, data: Array, options: RayOptions) -> bool:
    two_by_two = rays.materials == rays.model.channels == 2
    return two_by_two and rays.columns == 1 and options.strategy == "block" and data.shape[-1] >= LEAST_RAYS


def fit_if_worthwhile(rays: RayModel, data: Array, options: RayOptions) -> InverseFit | None:
    """`data` is (channels, rays), on the host or the device."""
    count = data.shape[-1]
    if not suits_a_fit(rays, data, options) or (rays.backend.name != "cpu" and count < GPU_FACTOR * LEAST_RAYS):
        return None
    # A stride that shares no factor with the count does not keep landing in one detector column.
    stride = next(stride for stride in range(count // SAMPLE, 0, -1) if math.gcd(stride, count) == 1)
    sample = rays.backend.download(data[:, ::stride]).astype(np.float64)
    return InverseFit.of(rays.model, sample, TRUSTED_ERROR if rays.real == np.float32 else CLOSE_START)
