"""Fits spectra, readouts and scatter to rays of known paths, held near the nominal by a Gaussian prior."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.calibration.spectrum_family import FitParameter, SpectrumFamily
from nkm_gpu.errors import InputError
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.pile_up import PEAKING_SHARE, PileUp, PileUpAtRates
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.measurement.scatter import KnownScatter, Scatter
from nkm_gpu.measurement.signal import Place
from nkm_gpu.physics.material import Material
from nkm_gpu.values import Floats

STEP = 1e-5
MOST_STEPS = 30
# The share of the pulses in air that a counter loses, and how many more it sums than is usual for that loss.
PILE_UP = [FitParameter("loss", 0.15, 0.02), FitParameter("summing", 0.04, 0.015)]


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
    rates: Floats
    """(columns, rays, 2 or 0) for a counter's bin: all bins' measured rate, and the rate of pulses summed into this
    one.
    """
    summed_in_air: float | None = None

    def some(self, rays: slice | NDArray[Any]) -> KnownRays:
        arrays: dict[str, Any] = {
            name: value[:, rays] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


def _loss_and_gain(parameters: Floats) -> tuple[float, float]:
    """As in `PileUp`. Both grow with the rate, and a phantom cannot tell them apart, so they are tied."""
    loss, excess = parameters
    return loss, PEAKING_SHARE * loss / max(1 - loss, 0.3) + excess


class ChannelModel:
    """A channel's predicted readings. Its parameters are the spectrum's, the readout's, scatter's and the paths'."""

    def __init__(self, family: SpectrumFamily, readout_spread: Readout, scatter_spread: float, rays: KnownRays) -> None:
        self.family, self.rays, self._spreads = family, rays, (readout_spread, scatter_spread)
        widths, path_errors = rays.scatter_fields.shape[-1], rays.path_errors.shape[-1]
        self.fitted = [
            *family.fitted,
            *(FitParameter(name, 0.0, spread) for name, spread in dataclasses.asdict(readout_spread).items()),
            *(FitParameter(f"scatter {index}", 0.0, scatter_spread) for index in range(widths)),
            *PILE_UP[: rays.rates.shape[-1]],
            *(FitParameter(f"path error {index}", 1.0, 0.1) for index in range(path_errors)),
        ]
        ends = np.cumsum([0, len(family.fitted), len(fields(Readout)), widths, rays.rates.shape[-1], path_errors])
        self.spectral, self.readout, self.scatter, self.pile_up, self.path_errors = itertools.starmap(
            slice, itertools.pairwise(ends)
        )
        attenuation = np.array([material.at(family.energies) for material in rays.materials])
        # Estimated paths can be slightly negative, which must not blow up the softest bins.
        self._transmission = np.exp(np.minimum(-rays.paths @ attenuation, 1))

    def with_rays(self, rays: KnownRays) -> ChannelModel:
        return ChannelModel(self.family, *self._spreads, rays)

    def primary(self, parameters: Floats) -> Floats:
        return (self._transmission @ self.family.weights(parameters[self.spectral])[..., None])[..., 0]

    def _readings(self, primary: Floats, parameters: Floats) -> Floats:
        """The scatter's fields and the counter's rates are the measured ones, so each ray is predicted alone."""
        rays, readout, pile_up = self.rays, Readout(*parameters[self.readout]), None
        if rays.summed_in_air is not None:
            loss, gain = _loss_and_gain(parameters[self.pile_up])
            pile_up = PileUpAtRates(loss, gain, rays.summed_in_air, rays.rates[..., 0], rays.rates[..., 1])
        scatter = KnownScatter(rays.scatter_fields @ parameters[self.scatter])
        chain = Chain(scatter=(scatter,), readout=(readout,), pile_up=pile_up, air_level=(Gains(readout.air_level),))
        (recorded,) = chain.forward([primary * np.exp(-rays.path_errors @ parameters[self.path_errors])])
        return -np.log(np.maximum(recorded, 1e-30))

    def predicted(self, parameters: Floats) -> Floats:
        return self._readings(self.primary(parameters), parameters)

    def jacobian(self, parameters: Floats) -> Floats:
        """(columns, rays, parameters), by forward differences. The bins are summed once for all the spectrum's."""
        steps = STEP * np.diag([math.hypot(parameter.shared, parameter.own) for parameter in self.fitted])
        primary = self.primary(parameters)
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


def with_rates(rays: Sequence[KnownRays], pile_up: PileUp | None) -> list[KnownRays]:
    """For the bins of a counter, on the same rays."""
    if pile_up is None:
        return list(rays)
    total, summed = pile_up.rates(np.exp(-np.array([each.readings for each in rays])))
    return [
        replace(each, rates=np.stack([total, own], axis=-1), summed_in_air=float(air))
        for each, own, air in zip(rays, summed, pile_up.summed_in_air, strict=True)
    ]


def fitted_pile_up(fit: Fit, pile_up: PileUp | None) -> PileUp | None:
    if pile_up is None:
        return None
    losses, gains = np.transpose(
        [_loss_and_gain(fit.parameters(index)[model.pile_up]) for index, model in enumerate(fit.models)]
    )
    return replace(pile_up, losses=losses, gains=gains)


def undone(
    frames: Sequence[Floats],
    readouts: Sequence[Readout],
    pile_up: PileUp | None,
    scatter: Sequence[Scatter | None] = (),
) -> list[Floats]:
    """Each channel's (views, rows, columns) without the effects that have been fitted."""
    levels = tuple(Gains(each.air_level) for each in readouts)
    chain = Chain(scatter=tuple(scatter), readout=tuple(readouts), pile_up=pile_up, air_level=levels)
    groups = [range(len(frames))] if pile_up else [range(index, index + 1) for index in range(len(frames))]
    return [
        own.readings
        for group in groups
        for own in chain.corrected(
            CpuBackend(1),
            frames[group.start : group.stop],
            group,
            Place(np.arange(len(frames[group.start]))),
        )
    ]


@contextlib.contextmanager
def explained_failures() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, ArithmeticError) as error:
        raise InputError(
            f"The fit broke down ({error}). Likely causes: readings that are not -ln(I/I0), as when they are scaled; "
            "thicknesses or lengths in another unit; or spectra that are not those of the channels."
        ) from None
