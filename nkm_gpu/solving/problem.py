"""The data of one slice, part of a stack or volume on a device: masked, weighted, and decomposed if need be."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Backend, copy_into
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Channel, Scan, repeating_photons
from nkm_gpu.data.settings import Settings
from nkm_gpu.errors import InputError
from nkm_gpu.evidence.noise import FOR_FOOTPRINTS, FOR_LINES, Readings, read_channel
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.unsolved import unsolved_rays
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.fbp import filtered_backprojection
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.solvers.per_ray.inverse_fit import fit_if_worthwhile
from nkm_gpu.solvers.per_ray.ray_model import RayModel, RayOptions
from nkm_gpu.solvers.priors import PRIORS
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.priors.denoiser import denoiser_prior
from nkm_gpu.solvers.regularized import Misfit, PriorOptions, Regularized
from nkm_gpu.solvers.row_action.kaczmarz import KaczmarzOptions
from nkm_gpu.values import Floats

NO_LIMIT = 1e25


class Problem:
    """`data` and `variances` are (views, slices, cells) for each channel. A solver takes them over with `release`.

    `unmeasured` counts rays that are NaN only because they pad a detector, and `doubts` add to each channel's noise.
    """

    def __init__(
        self,
        backend: Backend,
        scan: Scan,
        model: SpectralModel,
        pixel_size: float,
        settings: Settings,
        unmeasured: int,
        doubts: Sequence[float],
    ) -> None:
        self.backend, self.scan, self.model, self.settings = backend, scan, model, settings
        self.real, self.slices = np.dtype(settings["precision"]), scan.slices or 1
        self.beams = [channel.geometry for channel in scan.channels]
        self.two_step = settings["method"] == "two-step"
        self.findings: list[Finding] = []
        self._pixel_size, self._unmeasured, self._doubts = pixel_size, unmeasured, doubts
        self.readings = list(map(self._read, scan.channels, doubts))
        weighed = [part.weigh(backend, self.real, variances=bool(settings["regularization"])) for part in self.readings]
        self.data, self.variances, masked, starved = map(list, zip(*weighed, strict=True))
        for index, (count, data) in enumerate(zip(masked, self.data, strict=True)):
            if count == data.size:
                raise InputError(
                    f"Channel {index} has no usable ray: all are NaN, infinite or dead. Check its flat field."
                )
        if (count := sum(masked) - unmeasured) > 0:
            cause = f"{count:,} rays are NaN, infinite (zero counts) or from dead cells, and were masked."
            self.findings.append(Finding(code="masked-rays", cause=cause, size=count, unit="rays"))
        if count := sum(starved):
            cause = f"{count:,} rays are starved of photons, and were down-weighted."
            self.findings.append(Finding(code="starved-rays", cause=cause, size=count, unit="rays"))

    def _read(self, channel: Channel, doubt: float, untypical: Array | None = None) -> Readings:
        beam, photons, scatter = channel.geometry, channel.photons, channel.removed_scatter
        if photons is not None and photons.ndim == 2 and channel.sinogram.ndim == 2:
            photons = photons[:, None]
        readings = read_channel(
            channel.sinogram.reshape(beam.views, self.slices, -1),
            beam.columns,
            photons,
            None if scatter is None else np.broadcast_to(scatter, channel.sinogram.shape),
            self._pixel_size / beam.ray_spacing if beam.ray_spacing > 0 else 1.0,
            self.settings["noise"],
            FOR_FOOTPRINTS if self.settings["projector"] == "footprint" else FOR_LINES,
            untypical,
        )
        return replace(
            readings, terms=readings.terms + np.array([0, doubt**2, 0]), variance=readings.variance + doubt**2
        )

    def weigh_again(self, untypical: list[Array]) -> None:
        """A few very dark rays would otherwise pass for the typical ones, and make all look noisy."""
        self.readings = list(map(self._read, self.scan.channels, self._doubts, untypical))
        self.variances = [part.weigh(self.backend, self.real, variances=True)[1] for part in self.readings]

    def release(self) -> None:
        self.data.clear()
        self.variances.clear()

    def _stacked(self, parts: list[Array]) -> Array:
        stacked = self.backend.zeros((len(parts), *parts[0].shape), self.real)
        for index, part in enumerate(parts):
            copy_into(self.backend, stacked[index], part)
        return stacked.reshape(len(parts), -1)

    def decompose(self, *, fitted: bool = False) -> Array:
        """Basis sinograms (materials, views, slices, cells) with NaN for unsolved rays.

        With `fitted`, a polynomial inverse may stand in for the iteration where it is as accurate.
        """
        settings, channels = self.settings, self.scan.channels
        rays, photons = RayModel(self.backend, self.model, self.real), None
        if self.model.channels > rays.materials and all(channel.photons is not None for channel in channels):
            table = repeating_photons([channel.photons for channel in channels], channels[0].sinogram.shape)
            photons = self.backend.upload(table, rays.real)
        options = RayOptions(
            settings["strategy"],
            theta=settings["theta"],
            seed=settings["seed"],
            deepest_valley=False,
            mask_failures=True,
        )
        data = self._stacked(self.data)
        fit = fit_if_worthwhile(rays, data, options) if fitted else None
        paths, status = fit.solve(rays, data, options) if fit else rays.solve(data, options, photons=photons)
        self.findings += unsolved_rays(
            status,
            "They were down-weighted or left out; method='one-step' uses them in full.",
            self._unmeasured // len(channels),
        )
        return paths.reshape(-1, *self.data[0].shape)

    def covariance(self, paths: Array) -> Array:
        rays = RayModel(self.backend, self.model, self.real)
        return rays.covariance(paths.reshape(len(paths), -1), self._stacked(self.variances)).reshape(
            -1, *paths.shape[1:]
        )

    def filtered_backprojection(self, grid: Grid) -> Array:
        beam = self.beams[0]
        paths = self.decompose(fitted=self.slices == 1).reshape(len(self.model.materials), beam.views, -1, beam.columns)
        self.release()
        if not math.isfinite(float(paths[0].sum())):
            paths = self.backend.upload(inpainted(self.backend.download(paths)), self.real)
        images = filtered_backprojection(self.backend, self.real, paths, beam, grid)
        return images.reshape(len(images), self.slices, *grid.shape)

    def constraints(self, space: ImageSpace, support: Array | None) -> Constraints:
        limits = None
        if self.settings["bounds"] is not None:
            given = np.array(self.settings["bounds"], float)
            pairs = np.where(np.isnan(given), [-NO_LIMIT, NO_LIMIT], given)
            limits = self.backend.upload(np.broadcast_to(pairs, (space.materials, 2)).T, self.real)
        return Constraints(limits, None if support is None else space.pack(support))

    def jacobians(self, space: ImageSpace) -> NDArray[Any]:
        """(slices, channels, materials) on a typical ray of each slice."""
        level = space.pad(np.mean([part.level for part in self.readings], axis=0))
        return self.model.jacobian(self.model.typical_paths(level))

    def regularized(
        self, misfit: Misfit, image: Array, coverage: Floats, support: Array | None, *, cold: bool
    ) -> Regularized:
        """`coverage` is each channel's sum of squared path lengths through a typical pixel."""
        space, settings = misfit.space, self.settings
        jacobians = self.jacobians(space)
        weights = coverage / space.pad(np.transpose([part.variance for part in self.readings]))
        information = np.einsum("sp,spi,spj->sij", weights, jacobians, jacobians)
        options = PriorOptions(
            PRIORS[prior] if isinstance(prior := settings["prior"], str) else denoiser_prior(prior),
            self.model.background,
            float(settings["regularization"]),
            settings["tolerance"],
            settings["relaxation"],
            settings["seed"],
            self.model.usual_jacobian.mean(axis=0) if prior == "contrast-huber" else None,
        )
        return Regularized(misfit, image, information, options, self.constraints(space, support), cold=cold)

    def kaczmarz_options(self) -> KaczmarzOptions:
        settings = self.settings
        strategy, plain = ("waves", False) if self.two_step else (settings["strategy"], settings["solver"] == "plain")
        return KaczmarzOptions(
            strategy, plain, settings["relaxation"], settings["tolerance"], settings["theta"], settings["seed"]
        )
