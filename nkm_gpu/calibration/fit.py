"""Fits spectra, readouts and scatter to rays of known paths, held near the nominal by a Gaussian prior."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.calibration.spectrum_family import FitParameter, SpectrumFamily
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.readout import Readout
from nkm_gpu.values import Floats

STEP = 1e-5
MOST_STEPS = 30


@dataclass(frozen=True, kw_only=True)
class KnownRays:
    """One channel's rays, as (columns, rays in each column)."""

    readings: Floats
    deviations: Floats
    """Infinite for a ray that is not to be used."""
    materials: tuple[Material, ...]
    paths: Floats
    """(columns, rays, materials) in g/cm2."""
    scatter_fields: Floats
    """(columns, rays, widths): the scatter at unit amplitude."""
    path_errors: Floats
    """(columns, rays, errors): what one standard deviation of each error in the paths adds to the readings."""

    def some(self, rays: slice | NDArray[Any]) -> KnownRays:
        arrays: dict[str, Any] = {name: value[:, rays] for name, value in vars(self).items() if name != "materials"}
        return replace(self, **arrays)


class ChannelModel:
    """A channel's predicted readings. Its parameters are the spectrum's, the readout's, scatter's and the paths'."""

    def __init__(self, family: SpectrumFamily, readout_spread: Readout, scatter_spread: float, rays: KnownRays) -> None:
        self.family, self.rays, self._spreads = family, rays, (readout_spread, scatter_spread)
        widths, path_errors = rays.scatter_fields.shape[-1], rays.path_errors.shape[-1]
        self.fitted = [
            *family.fitted,
            *(FitParameter(name, 0.0, spread) for name, spread in dataclasses.asdict(readout_spread).items()),
            *(FitParameter(f"scatter {index}", 0.0, scatter_spread) for index in range(widths)),
            *(FitParameter(f"path error {index}", 1.0, 0.1) for index in range(path_errors)),
        ]
        ends = np.cumsum([0, len(family.fitted), len(fields(Readout)), widths, path_errors])
        self.spectral, self.readout, self.scatter, self.path_errors = itertools.starmap(slice, itertools.pairwise(ends))
        attenuation = np.array([material.at(family.energies) for material in rays.materials])
        # Estimated paths can be slightly negative, which must not blow up the softest bins.
        self._transmission = np.exp(np.minimum(-rays.paths @ attenuation, 1))

    def with_rays(self, rays: KnownRays) -> ChannelModel:
        return ChannelModel(self.family, *self._spreads, rays)

    def _primary(self, parameters: Floats) -> Floats:
        return (self._transmission @ self.family.weights(parameters[self.spectral])[..., None])[..., 0]

    def _readings(self, primary: Floats, parameters: Floats) -> Floats:
        primary = primary * np.exp(-self.rays.path_errors @ parameters[self.path_errors])
        return Readout(*parameters[self.readout]).reading(primary + self.rays.scatter_fields @ parameters[self.scatter])

    def predicted(self, parameters: Floats) -> Floats:
        return self._readings(self._primary(parameters), parameters)

    def jacobian(self, parameters: Floats) -> Floats:
        """(columns, rays, parameters), by forward differences. The bins are summed once for all the spectrum's."""
        steps = STEP * np.diag([math.hypot(parameter.shared, parameter.own) for parameter in self.fitted])
        primary = self._primary(parameters)
        readings = self._readings(primary, parameters)
        weights = [self.family.weights((parameters + step)[self.spectral]) for step in steps[self.spectral]]
        primary_changes = self._transmission @ np.stack(weights, axis=-1) - primary[..., None]
        slope = (self._readings(primary * (1 + STEP), parameters) - readings) / (STEP * np.maximum(primary, 1e-300))
        others = [self._readings(primary, parameters + step) - readings for step in steps[self.spectral.stop :]]
        changes = np.concatenate([slope[..., None] * primary_changes, np.stack(others, axis=-1)], axis=-1)
        return changes / np.diag(steps)


class Fit:
    """The unknowns are in standard deviations of their priors: first those that channels share, then each one's own."""

    def __init__(self, models: Sequence[ChannelModel], start: Floats | None = None) -> None:
        self.models = models
        shared = list(
            dict.fromkeys(parameter.name for model in models for parameter in model.fitted if parameter.shared)
        )
        count = len(shared) + sum(len(model.fitted) for model in models)
        self._maps, lower, first = [], np.full(count, -np.inf), len(shared)
        for model in models:
            to_parameters = np.zeros((len(model.fitted), count))
            for index, parameter in enumerate(model.fitted):
                to_parameters[index, first + index] = parameter.own
                if parameter.shared:
                    to_parameters[index, shared.index(parameter.name)] = parameter.shared
            lower[first:][model.scatter] = 0
            self._maps.append(to_parameters)
            first += len(model.fitted)
        self._lower = lower
        self.unknowns = np.zeros(count) if start is None else start
        self._curvature = np.eye(count)

    def parameters(self, channel: int) -> Floats:
        return self._maps[channel] @ self.unknowns

    def _residuals(self, unknowns: Floats) -> Floats:
        misfits = [
            ((model.predicted(to_parameters @ unknowns) - model.rays.readings) / model.rays.deviations).ravel()
            for model, to_parameters in zip(self.models, self._maps, strict=True)
        ]
        return np.concatenate([*misfits, unknowns])

    def _normal_equations(self, residuals: Floats) -> tuple[Floats, Floats]:
        curvature, gradient, first = np.eye(self.unknowns.size), self.unknowns.copy(), 0
        for channel, (model, to_parameters) in enumerate(zip(self.models, self._maps, strict=True)):
            jacobian = model.jacobian(self.parameters(channel)) / model.rays.deviations[..., None]
            jacobian = jacobian.reshape(-1, jacobian.shape[-1])
            curvature += to_parameters.T @ (jacobian.T @ jacobian) @ to_parameters
            gradient += to_parameters.T @ (jacobian.T @ residuals[first : first + len(jacobian)])
            first += len(jacobian)
        return curvature, gradient

    def solve(self, most_steps: int = MOST_STEPS) -> None:
        """Levenberg-Marquardt on the normal equations, which are small however many rays there are."""
        from scipy.optimize import lsq_linear

        residuals = self._residuals(self.unknowns)
        damping = 1e-3 * (residuals @ residuals)
        for _ in range(most_steps):
            cost = float(residuals @ residuals)
            self._curvature, gradient = self._normal_equations(residuals)
            values, vectors = np.linalg.eigh(self._curvature)
            for _ in range(12):
                roots = np.sqrt(np.maximum(values, 1) + damping)
                bounds = (self._lower - self.unknowns, np.inf)
                step = lsq_linear(roots[:, None] * vectors.T, -(vectors.T @ gradient) / roots, bounds, method="bvls").x
                trial = self._residuals(self.unknowns + step)
                if trial @ trial < cost:
                    self.unknowns, residuals, damping = self.unknowns + step, trial, damping / 8
                    break
                damping = 8 * damping + 1
            if cost - float(residuals @ residuals) < max(0.05, 1e-4 * cost):
                return

    def deviations(self, channel: int, jacobian: Floats) -> Floats:
        """The standard deviations that the fit leaves in quantities with this (..., parameters) Jacobian."""
        to_parameters = self._maps[channel]
        covariance = to_parameters @ np.linalg.solve(self._curvature, to_parameters.T)
        return np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(axis=-1), 0))
