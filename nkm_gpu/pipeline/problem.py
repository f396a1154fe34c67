"""One slice, part of a stack or volume on a device: from sinograms to a solver, and from its images to a residual."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Channel, Scan, repeating_photons
from nkm_gpu.data.settings import Settings
from nkm_gpu.errors import InputError
from nkm_gpu.inspection.evidence import ResultEvidence
from nkm_gpu.inspection.noise import Readings, read_channel
from nkm_gpu.inspection.table import check_result
from nkm_gpu.inspection.unsolved import unsolved_rays
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.fbp import filtered_backprojection
from nkm_gpu.projection.gaps import bridged
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import by_ray
from nkm_gpu.solvers.iteration import Iteration
from nkm_gpu.solvers.per_ray.ray_model import RayModel, RayOptions
from nkm_gpu.solvers.priors import PRIORS
from nkm_gpu.solvers.priors.constraints import Constraints
from nkm_gpu.solvers.row_action.equations import Equations, LinearEquations, SpectralEquations
from nkm_gpu.solvers.row_action.kaczmarz import Kaczmarz, KaczmarzOptions
from nkm_gpu.solvers.row_action.regularized import PriorOptions, Regularized

NO_LIMIT = 1e25


class Problem:
    def __init__(self, backend: Backend, scan: Scan, model: SpectralModel, rows: RowSet, settings: Settings) -> None:
        self.backend, self.scan, self.model, self.rows, self.settings = backend, scan, model, rows, settings
        self.space = ImageSpace(backend, rows.real, rows.grid, len(model.materials), scan.slices or 1)
        self.two_step = settings["method"] == "two-step"
        self.findings: list[Finding] = []
        self.readings = [self._read(channel) for channel in scan.channels]
        weighed = [part.weigh(backend, rows.real, variances=bool(settings["regularization"])) for part in self.readings]
        self.data, self.variances, masked, starved = map(list, zip(*weighed, strict=True))
        for index, (count, data) in enumerate(zip(masked, self.data, strict=True)):
            if count == data.size:
                raise InputError(
                    f"Channel {index} has no usable ray: all are NaN, infinite or dead. Check its flat field."
                )
        if count := sum(masked):
            cause = f"{count:,} rays are NaN, infinite (zero counts) or from dead cells, and were masked."
            self.findings.append(Finding(code="masked-rays", cause=cause, size=count, unit="rays"))
        if count := sum(starved):
            cause = f"{count:,} rays are starved of photons, and were down-weighted."
            self.findings.append(Finding(code="starved-rays", cause=cause, size=count, unit="rays"))

    def _read(self, channel: Channel) -> Readings:
        beam, photons = channel.geometry, channel.photons
        sinogram = self.backend.upload(channel.sinogram, self.rows.real).reshape(beam.views, self.space.count, -1)
        if photons is not None and photons.ndim == 2 and channel.sinogram.ndim == 2:
            photons = photons[:, None]
        spacing = beam.ray_spacing
        pixel_columns = self.rows.grid.pixel_size / spacing if spacing > 0 else 1.0
        scatter = (
            None
            if channel.removed_scatter is None
            else np.broadcast_to(channel.removed_scatter, channel.sinogram.shape)
        )
        return read_channel(
            self.backend, sinogram, beam.columns, photons, scatter, pixel_columns, self.settings["noise"]
        )

    def _stacked(self, parts: list[Array]) -> Array:
        stacked = self.backend.zeros((len(parts), parts[0].size), self.rows.real)
        for index, part in enumerate(parts):
            stacked[index] = part.reshape(-1)
        return stacked

    def _decompose(self) -> tuple[Array, Array | None]:
        """Basis sinograms (materials, views, slices, cells) with NaN for unsolved rays, and their covariance."""
        settings, shape, channels = self.settings, self.data[0].shape, self.scan.channels
        rays, photons = RayModel(self.backend, self.model, self.rows.real), None
        if self.model.channels > rays.materials and all(channel.photons is not None for channel in channels):
            table = repeating_photons([channel.photons for channel in channels], channels[0].sinogram.shape)
            photons = self.backend.upload(table, rays.real)
        options = RayOptions(settings["strategy"], theta=settings["theta"], seed=settings["seed"], mask_failures=True)
        paths, status = rays.solve(self._stacked(self.data), options, photons=photons)
        self.findings += unsolved_rays(
            status, "They were down-weighted or left out; method='one-step' uses them in full."
        )
        covariance = (
            rays.covariance(paths, self._stacked(self.variances)).reshape(-1, *shape)
            if settings["regularization"]
            else None
        )
        return paths.reshape(-1, *shape), covariance

    def filtered_backprojection(self) -> Array:
        beam, space = self.rows.beams[0], self.space
        paths = self._decompose()[0].reshape(space.materials, beam.views, -1, beam.columns)
        if not bool((paths == paths).all()):
            paths = self.backend.upload(bridged(self.backend.download(paths)), space.real)
        images = filtered_backprojection(self.backend, space.real, paths, beam, space.grid)
        return images.reshape(space.materials, space.count, *space.grid.shape)

    def solver(self, initial: Array | None, support: Array | None) -> Iteration:
        space, settings = self.space, self.settings
        if self.two_step:
            paths, covariance = self._decompose()
            variance = None if covariance is None else by_ray(space, [covariance], space.materials**2)
            equations: Equations = LinearEquations(space, self.rows, by_ray(space, [paths], space.materials), variance)
        else:
            variance = by_ray(space, [part[None] for part in self.variances]) if settings["regularization"] else None
            data = by_ray(space, [part[None] for part in self.data])
            equations = SpectralEquations(space, self.rows, data, self.model, variance)
        self.variances.clear()
        image = space.zeros() if initial is None else space.pack(initial)
        constraints = Constraints(self._limits(), None if support is None else space.pack(support, np.uint8))
        level = space.pad(np.mean([part.level for part in self.readings], axis=0))
        jacobians = self.model.jacobian(self.model.typical_paths(level))
        if settings["regularization"]:
            prior = PriorOptions(
                PRIORS[settings["prior"]],
                float(settings["regularization"]),
                settings["tolerance"],
                settings["relaxation"],
                settings["seed"],
            )
            return Regularized(equations, image, self._information(jacobians), prior, constraints, cold=initial is None)
        strategy, plain = ("waves", False) if self.two_step else (settings["strategy"], settings["solver"] == "plain")
        options = KaczmarzOptions(
            strategy, plain, settings["relaxation"], settings["tolerance"], settings["theta"], settings["seed"]
        )
        return Kaczmarz(equations, image, jacobians, options, constraints)

    def _limits(self) -> Array | None:
        if self.settings["bounds"] is None:
            return None
        given = np.array(self.settings["bounds"], float)
        pairs = np.where(np.isnan(given), [-NO_LIMIT, NO_LIMIT], given)
        return self.backend.upload(np.broadcast_to(pairs, (self.space.materials, 2)).T, self.space.real)

    def _information(self, jacobians: NDArray[Any]) -> NDArray[Any]:
        """The weighted misfit's curvature for one pixel, on typical rays: (slices, materials, materials)."""
        rows = self.rows
        coverage = np.add.reduceat(rows.waves.squared_norms, rows.channel_starts[:-1], dtype=np.float64) / np.prod(
            rows.grid.shape
        )
        weights = coverage / self.space.pad(np.transpose([part.variance for part in self.readings]))
        return np.einsum("sp,spi,spj->sij", weights, jacobians, jacobians)

    def residual(self, images: Array) -> float:
        """The worst slice's misfit relative to its data. Adds a warning if noise does not explain it."""
        space, packed = self.space, self.space.pack(images)
        groups = (
            [([part], self.model.channel(p)) for p, part in enumerate(self.data)]
            if self.two_step
            else [(self.data, self.model)]
        )
        misfit, size = np.zeros(space.slices), np.zeros(space.slices)
        for parts, model in groups:
            equations = SpectralEquations(space, self.rows, by_ray(space, [part[None] for part in parts]), model)
            equations.measure(packed)
            misfit += equations.residual_norm() ** 2
            size += equations.data_norm() ** 2
        relative = np.sqrt(misfit / np.maximum(size, 1e-12))[: space.count]
        misses = [self.rows.misses(0 if self.two_step else index) for index in range(self.model.channels)]
        judged = np.where(size[: space.count] > 1e-12, relative, 0)
        self.findings += check_result(ResultEvidence(self.scan, self.model, self.readings, misses, judged))
        return float(relative.max())
