"""Fits a scanner's model to a scan of a partly known object.

The object and the model are found in turn. The object's paths give a fit; the fit's residuals, reconstructed, show
where the object's edges and unknown parts must change.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nkm_gpu.calibration.assessment import Counter
from nkm_gpu.calibration.fit import ChannelModel, Fit, KnownRays, fitted_pile_up, undone, with_rates
from nkm_gpu.calibration.imaging import Imager
from nkm_gpu.calibration.objects import ObjectEstimate, ScannedObject
from nkm_gpu.calibration.segmentation import Neighbourhood
from nkm_gpu.calibration.spectrum_family import SpectrumFamily
from nkm_gpu.data.scan import Channel, air_profile
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import some_rows, some_views
from nkm_gpu.inspection.calibrated import DetectorLayout, hardening_of
from nkm_gpu.inspection.regression import photon_noise, robust_spread
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.measurement.variance import Variance
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

ROUNDS = 6
READOUT_SPREAD = Readout(air_level=0.03, floor=0.0005, gamma=0.002, saturation=0.005)
# The scatter kernel's Gaussians, as shares of the detector's width, and how large their amplitudes may be.
SCATTER_WIDTHS, SCATTER_SPREAD = np.array([0.025, 0.05, 0.12, 0.3, 0.8]), 0.03
# Lines of the detector in the fit, and as many again left out of it.
FITTED_LINES = 40
# The errors of neighbouring rays are far from independent, so all of a channel's rays count as only this many.
INDEPENDENT_RAYS = 3000
# A ray's error beside its photon noise: a floor, a share of the sinogram's change across a column, and a share of
# its path through unknown matter.
ERROR_FLOOR, EDGE_ERROR, UNKNOWN_ERROR = 0.001, 0.3, 0.3
# Pile-up shows only in the thin chords at the object's edge, so with it they count for more. Measured on two simulated
# counters that lose 20 and 29 %, and checked on others.
PILE_UP_EDGE_ERROR = 0.07
# How far a surface may be misplaced, in pixels.
SURFACE_ERROR = 0.3
# Residuals of more standard deviations than this are weighted down.
OUTLIER = 3.0


class ChannelWork:
    """One downsampled channel through the rounds. `band` are the rows imaged, and `rows` those of them fitted."""

    def __init__(
        self, channel: Channel, grid: Grid, band: slice, rows: slice, with_scatter: bool, threads: int | None
    ) -> None:
        self.whole, self.band = channel, band
        self.measured = channel.sinogram[:, band]
        beam, hardening = channel.geometry, hardening_of(channel)
        self.imager = Imager(some_rows(beam, band), grid, 1 if beam.rows else self.measured.shape[1], threads)
        self.family = SpectrumFamily(channel.spectrum, np.linspace(-1, 1, beam.columns), hardening)
        self.scatter_widths = SCATTER_WIDTHS[: SCATTER_WIDTHS.size * with_scatter] * beam.columns * beam.cell_size[1]
        self.scatter = DetectorLayout.of(channel).scatter(self.scatter_widths, 0 * self.scatter_widths, hardening)
        self.spectrum, self.readout = channel.spectrum, Readout()
        self.corrected = channel.sinogram

        candidates = np.arange(self.measured.shape[1])[rows]
        count = min(2 * FITTED_LINES, beam.views * candidates.size)
        views = np.linspace(0, beam.views, count, endpoint=False).astype(int)
        self.lines = views, candidates[np.arange(count) // 2 % candidates.size]
        distinct, self._view_of_line = np.unique(views, return_inverse=True)
        self._line_imager = Imager(some_views(self.imager.beam, distinct), grid, self.imager.slices, threads)
        air = air_profile(channel)
        relative_air = (
            1 if air is None else np.broadcast_to(air / air.mean(), channel.sinogram.shape[1:])[band][self.lines[1]]
        )
        lines = self.measured[self.lines]
        self._photon_factor, self._relative_air = photon_noise(lines, np.percentile(lines, 75)), relative_air
        slope = np.abs(np.gradient(lines, axis=-1))
        self.slope = np.maximum(slope, np.maximum(np.roll(slope, 1, -1), np.roll(slope, -1, -1)))

    def attenuation(self, materials: Sequence[Material]) -> Floats:
        """Each material's effective cm2/g, halfway through the object."""
        model = SpectralModel.of([self.spectrum], [*materials, "water"])
        paths = np.zeros(len(materials) + 1)
        paths[-1] = SpectralModel.of([self.spectrum], ["water"]).typical_paths(np.percentile(self.measured, 90) / 2)[0]
        return model.jacobian(paths)[0, :-1]

    def known_rays(
        self, estimate: ObjectEstimate, materials: tuple[Material, ...], levels: Floats, edge_error: float
    ) -> KnownRays:
        """The chosen lines. `levels` are the known materials' attenuations in 1/cm."""
        self.paths = self.imager.project(estimate.densities)
        views, rows = self.lines
        others = self._line_imager.project(np.array([*estimate.surfaces, estimate.unknown]))
        others = others[:, self._view_of_line, rows]
        fields = self.scatter.by_width(np.exp(-self.corrected[views]))[:, :, self.band][:, np.arange(views.size), rows]
        path_errors = others[:-1] * SURFACE_ERROR * levels[:, None, None]
        if estimate.unknown.any():
            path_errors = np.array([*path_errors, UNKNOWN_ERROR * others[-1]])
        variance = Variance(self._photon_factor, ERROR_FLOOR**2 + (UNKNOWN_ERROR * others[-1]) ** 2, edge_error**2)
        return KnownRays(
            readings=self.measured[self.lines].T,
            deviations=np.sqrt(variance.at(self.measured[self.lines], self._relative_air, self.slope)).T,
            materials=materials,
            paths=self.paths[:, *self.lines].T,
            scatter_fields=fields.T,
            path_errors=path_errors.T,
            rates=np.zeros((*self.measured[self.lines].T.shape, 0)),
        )

    def adopt(self, model: ChannelModel, parameters: Floats) -> None:
        self.spectrum = self.family.spectrum(parameters[model.spectral])
        self.readout = Readout(*map(float, parameters[model.readout]))
        self.scatter = replace(self.scatter, amplitudes=np.maximum(parameters[model.scatter], 0))

    def image_error(self, materials: tuple[Material, ...], attenuation: Floats) -> Floats:
        """By how much the data attenuate more than the last estimate of the object, in 1/cm."""
        model, predicted, slopes = SpectralModel.of([self.spectrum], materials), *np.zeros((2, *self.measured.shape))
        tables = model.attenuation.astype(np.float32), model.weights[0].astype(np.float32)
        # A phantom may have more parts than the kernels take materials.
        for view, paths in enumerate(np.moveaxis(self.paths, 0, -1).astype(np.float32)):
            passed = np.exp(-np.maximum(paths, 0) @ tables[0]) * tables[1] + 1e-30
            total = passed.sum(axis=-1)
            gradients = passed @ tables[0].T / total[..., None]
            predicted[view] = (gradients * np.minimum(paths, 0)).sum(axis=-1) - np.log(total)
            slopes[view] = gradients[..., 0]
        return self.imager.image((self.corrected[:, self.band] - predicted) * attenuation[0] / slopes)


def _weighted(rays: KnownRays, residuals: Floats | None) -> KnownRays:
    """With deviations that allow for outliers, for the misfit that remains, and for errors that rays share."""
    deviations = rays.deviations
    if residuals is not None:
        standard = np.abs(residuals) / deviations
        spread = max(1.0, robust_spread(standard[rays.readings >= np.median(rays.readings)]))
        deviations = deviations * spread * np.sqrt(1 + (standard / spread / OUTLIER) ** 2)
    return replace(rays, deviations=deviations * math.sqrt(max(1, deviations.size / INDEPENDENT_RAYS)))


class ScanFit(NamedTuple):
    fit: Fit
    held_out: list[ChannelModel]
    """The same models on the lines that were left out."""
    pile_up: PileUp | None


def _fit_lines(
    channels: Sequence[ChannelWork], known: Sequence[KnownRays], counter: PileUp | None, last: Fit | None
) -> ScanFit:
    """To every second line, going on from the `last` fit."""
    models = [
        ChannelModel(channel.family, READOUT_SPREAD, SCATTER_SPREAD, rays.some(slice(0, None, 2)))
        for channel, rays in zip(channels, known, strict=True)
    ]
    for _ in range(1 if last else 2):
        weighted = [
            model.with_rays(
                _weighted(model.rays, model.predicted(last.parameters(index)) - model.rays.readings if last else None)
            )
            for index, model in enumerate(models)
        ]
        last = Fit(weighted, last.unknowns if last else None)
        last.solve()
    assert last is not None
    held_out = [model.with_rays(rays.some(slice(1, None, 2))) for model, rays in zip(models, known, strict=True)]
    return ScanFit(last, held_out, fitted_pile_up(last, counter))


def _shows_pile_up(channels: Sequence[ChannelWork], known: Sequence[KnownRays], counter: PileUp) -> bool:
    """Whether it explains the lines that were left out better, and has every bin lose pulses, as a dead time does.

    The pixels' errors at the object's edge are also explained a little better, but only by gaining pulses.
    """

    def misfit(fit: Fit, held_out: Sequence[ChannelModel]) -> float:
        residuals = [each.predicted(fit.parameters(k)) - each.rays.readings for k, each in enumerate(held_out)]
        return float(
            np.minimum(np.square(np.divide(residuals, [each.rays.deviations for each in held_out])), OUTLIER**2).mean()
        )

    fit, held_out, fitted = _fit_lines(channels, with_rates(known, counter), counter, None)
    assert fitted is not None
    return bool(fitted.losses.min() > 0) and misfit(fit, held_out) < misfit(
        *_fit_lines(channels, known, None, None)[:2]
    )


def _in_rounds(
    channels: Sequence[ChannelWork], scanned: ScannedObject, near: Neighbourhood, counter: PileUp | None, progress: bool
) -> tuple[ScanFit, Callable[[float], list[KnownRays]]]:
    """The fit, and a function that gives the last round's rays with a share of the slope as their error at edges."""
    from tqdm import trange

    materials, known_densities = scanned.materials, np.array([material.density for material in scanned.known])

    def attenuations() -> Floats:
        return np.array([channel.attenuation(materials) for channel in channels]).T

    def known_rays(edge_error: float) -> list[KnownRays]:
        levels = known_densities[:, None] * attenuation[: known_densities.size]
        return [
            each.known_rays(estimate, materials, own, edge_error) for each, own in zip(channels, levels.T, strict=True)
        ]

    attenuation, fitted = attenuations(), None
    images = scanned.first_images([c.imager for c in channels], [c.measured for c in channels], attenuation)
    for round_number in trange(ROUNDS, desc="calibrate", unit="round", disable=None if progress else True):
        estimate = scanned.estimate(images, attenuation)
        # The edges are not yet in place in the first round, so pile-up is fitted from the second.
        known = with_rates(known_rays(PILE_UP_EDGE_ERROR if counter and round_number else EDGE_ERROR), counter)
        known = known if round_number else [replace(rays, summed_in_air=None) for rays in known]
        fitted = _fit_lines(channels, known, counter, fitted and fitted.fit)
        for index, channel in enumerate(channels):
            channel.adopt(fitted.held_out[index], fitted.fit.parameters(index))
        scatter = [each.scatter if each.scatter.amplitudes.any() else None for each in channels]
        corrected = undone([c.whole.sinogram for c in channels], [c.readout for c in channels], fitted.pile_up, scatter)
        for channel, own in zip(channels, corrected, strict=True):
            channel.corrected = np.where(np.isfinite(own), own, channel.whole.sinogram)
        if round_number + 1 < ROUNDS:
            attenuation = attenuations()
            errors = np.array([channel.image_error(materials, attenuation[:, p]) for p, channel in enumerate(channels)])
            images = np.tensordot(attenuation.T, estimate.densities, 1) + near.smoothed(errors, 0.6)
    assert fitted is not None
    return fitted, known_rays


def fit_scan(
    channels: Sequence[ChannelWork],
    scanned: ScannedObject,
    near: Neighbourhood,
    counter: Counter | None,
    progress: bool,
) -> ScanFit:
    if counter is None or not counter.is_stated:
        fitted, known_rays = _in_rounds(channels, scanned, near, None, progress)
        if counter is None or not _shows_pile_up(channels, known_rays(PILE_UP_EDGE_ERROR), counter.unfitted):
            return fitted
        log.info("The scan does not state its detector, but shows a counter's pile-up. That is fitted too.")
        for channel in channels:
            channel.spectrum, channel.corrected = channel.whole.spectrum, channel.whole.sinogram
    return _in_rounds(channels, scanned, near, counter.unfitted, progress)[0]
