"""Calibration from the readings of a step wedge."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.backends.arrays import accept, to_host
from nkm_gpu.calibration.assessment import judge, require_plausible, require_thick_enough, uncertainty
from nkm_gpu.calibration.fit import ChannelModel, Fit, KnownRays
from nkm_gpu.calibration.spectrum_family import SpectrumFamily
from nkm_gpu.data.calibration import Calibration
from nkm_gpu.data.calibration_record import ChannelFit
from nkm_gpu.data.scan import check_columns
from nkm_gpu.errors import InputError, frozen_array
from nkm_gpu.physics.material import MaterialLike, as_materials
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.readout import Readout, SmoothCorrection
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

# A wedge's air level and dark floor are unknown, and its detector may be a few percent from linear.
READOUT_SPREAD = Readout(air_level=1.0, floor=0.02, gamma=0.02, saturation=0.03)
FEWEST_STEPS = 6
FOLDS = 4
MOST_RAYS = 20_000
# The readings' relative precision is never taken to be better than this.
BEST_PRECISION = 1e-4
RIDGES = (1e-6, 1e-4, 1e-2, 1.0)


def _as_logarithms(readings: Floats, paths: Floats) -> tuple[Floats, bool]:
    """The readings as logarithms, and whether they came as intensities, which fall as the wedge thickens."""
    design = np.vstack([np.ones(paths[0].size), *paths.reshape(len(paths), -1)]).T
    slopes = np.linalg.lstsq(design, readings.reshape(len(readings), -1).T, rcond=None)[0][1:]
    trends = paths.reshape(len(paths), -1).std(axis=1) @ slopes
    if (trends > 0).all():
        return readings, False
    if (trends < 0).all() and (readings > 0).all():
        return -np.log(readings), True
    raise InputError(
        "The readings must all rise with the paths, as -ln(I/I0) does, or all be positive intensities that fall. Check "
        "their sign, and that readings and paths list the steps in one order."
    )


def _fitted(models: Sequence[ChannelModel], start: Floats | None = None) -> Fit:
    """The readings' noise is not known, so it is taken from the residuals, in a few rounds."""
    for _ in range(5):
        fit = Fit(models, start)
        fit.solve()
        start, rescaled = fit.unknowns, []
        for channel, model in enumerate(models):
            rays = model.rays
            residuals = (model.predicted(fit.parameters(channel)) - rays.readings) / rays.deviations
            # About six parameters are free to follow the noise.
            factor = math.sqrt(np.sum(residuals**2) / max(residuals.size - 6, 2))
            factor = max(factor, 0.2, BEST_PRECISION / rays.deviations.min())
            rescaled.append(model.with_rays(replace(rays, deviations=rays.deviations * factor)))
        models = rescaled
    return fit


def _smooth_correction(readings: Floats, residuals: Floats, held_out: Floats) -> tuple[SmoothCorrection | None, Floats]:
    """A cubic for what the model leaves, if it helps on steps that it has not seen; and their residuals then.

    Arrays are (channels, rays). `held_out` are the residuals of the model alone, on steps left out of its fit.
    """
    center = readings.mean(axis=1)
    _, sizes, directions = np.linalg.svd((readings - center[:, None]).T, full_matrices=False)
    rank = min(3, np.count_nonzero(sizes > 1e-3 * sizes[0]))
    axes = directions[:rank].T / sizes[:rank] * math.sqrt(readings.shape[1])
    whitened = (readings.T - center) @ axes
    correction = SmoothCorrection(center, axes, np.array([whitened.min(axis=0), whitened.max(axis=0)]), np.empty(0))
    terms = np.stack(list(correction.terms(readings)), axis=1)
    best, best_residuals = None, held_out
    for ridge in RIDGES:
        inverse = np.linalg.solve(terms.T @ terms + ridge * len(terms) * np.eye(terms.shape[1]), terms.T)
        coefficients, leverage = inverse @ residuals.T, (terms * inverse.T).sum(axis=1)
        left_out = (residuals - (terms @ coefficients).T) / np.maximum(1 - leverage, 1e-3)
        needed = 0.7 * np.linalg.norm(residuals) if best is None else np.linalg.norm(best_residuals)
        if np.linalg.norm(left_out) < needed:
            best, best_residuals = replace(correction, coefficients=coefficients), left_out
    return best, best_residuals


def calibrate_steps(
    readings: ArrayLike, paths: ArrayLike, spectra: Iterable[Spectrum], materials: Iterable[MaterialLike]
) -> Calibration:
    """Fits each channel's spectrum, air level, dark floor and nonlinearity to a step wedge.

    Parameters
    ----------
    readings
        (channels, ...) as -ln(I/I0) with any I0, or as plain intensities.
    paths
        (materials, ...) in g/cm2: each step's thickness times its density.
    spectra
        The nominal spectrum of each channel.
    materials
        What the steps are made of.

    Returns
    -------
    Calibration
        Its `correct` takes readings of the same kind. See `Calibration` for an example.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80, bin_width=4), nkm.Spectrum.tube(140, bin_width=4)]
    >>> paths = np.reshape(np.meshgrid(np.linspace(0, 20, 6), np.linspace(0, 6, 4)), (2, -1))
    >>> readings = nkm.forward_model(paths, [spectrum.filtered("Al", 1) for spectrum in spectra], ["water", "Al"])
    >>> len(nkm.calibrate_steps(readings, paths, spectra, ["water", "Al"]).spectra)
    2
    """
    spectra, basis = as_spectra(spectra), as_materials(materials)
    given, lengths = (
        frozen_array("readings", to_host(accept("readings", readings))),
        frozen_array("paths", to_host(accept("paths", paths))),
    )
    if given.ndim < 2 or given.shape != (len(spectra), *lengths.shape[1:]) or len(lengths) != len(basis):
        raise InputError(
            f"With {len(spectra)} spectra and {len(basis)} materials, readings must be ({len(spectra)}, ...) and paths "
            f"({len(basis)}, ...) over the same steps, not {given.shape} and {lengths.shape}."
        )
    if (lengths < 0).any():
        raise InputError("paths must not be negative.")
    if (steps := np.unique(lengths.reshape(len(basis), -1), axis=1).shape[1]) < FEWEST_STEPS:
        raise InputError(f"{steps} different steps cannot pin a spectrum. Measure at least {FEWEST_STEPS}.")
    for spectrum in spectra:
        check_columns(spectrum, given.shape[-1])
    logarithms, takes_intensities = _as_logarithms(given, lengths)

    columns = max(len(np.atleast_2d(spectrum.weights)) for spectrum in spectra)
    order = np.random.default_rng(0).permutation(lengths[0].size // columns)[: max(MOST_RAYS // columns, 24)]
    by_column = lengths.reshape(len(basis), -1, columns)[:, order].T
    models, air_levels = [], []
    for spectrum, values in zip(spectra, logarithms.reshape(len(spectra), -1, columns)[:, order], strict=True):
        nominal = SpectralModel.of([spectrum], basis).bin_shares(by_column)[0][..., 0]
        require_thick_enough(float(np.ptp(nominal)))
        air_levels.append(float((values.T - nominal).flat[nominal.argmin()]))
        shifted, nothing = values.T - air_levels[-1], np.zeros((*nominal.shape, 0))
        # Photon noise grows with the reading; errors in the thicknesses and the like do not.
        deviations = 0.01 * np.sqrt(1 + np.exp(shifted - np.percentile(shifted, 75)))
        rays = KnownRays(
            readings=shifted,
            deviations=deviations,
            materials=basis,
            paths=by_column,
            scatter_fields=nothing,
            path_errors=nothing,
        )
        models.append(ChannelModel(SpectrumFamily(spectrum), READOUT_SPREAD, 0.0, rays))
    fit = _fitted(models)

    held_out = np.zeros((len(spectra), columns, order.size))
    for fold in range(FOLDS):
        left_out = np.arange(order.size) % FOLDS == fold
        partial = Fit([model.with_rays(model.rays.some(~left_out)) for model in fit.models], fit.unknowns)
        partial.solve()
        for channel, model in enumerate(models):
            held_out[channel][:, left_out] = (model.rays.readings - model.predicted(partial.parameters(channel)))[
                :, left_out
            ]

    readouts = [Readout(*map(float, fit.parameters(channel)[model.readout])) for channel, model in enumerate(models)]

    def linearised(channel: int, values: Floats) -> Floats:
        return -np.log(np.maximum(readouts[channel].share(values.ravel()), 1e-30))

    measured = np.array([linearised(p, model.rays.readings) for p, model in enumerate(models)])
    predicted = np.array([linearised(p, model.predicted(fit.parameters(p))) for p, model in enumerate(models)])
    correction, after = _smooth_correction(measured, measured - predicted, held_out.reshape(len(spectra), -1))

    fits = []
    for channel, (model, readout) in enumerate(zip(models, readouts, strict=True)):
        deepest = float(predicted[channel].max())
        require_plausible(fit, channel, float(np.sqrt(np.mean(after[channel] ** 2))) / deepest)
        before = model.rays.readings - model.predicted(np.zeros(len(model.fitted)))
        fits.append(
            ChannelFit(
                nominal=spectra[channel],
                spectrum=model.family.spectrum(fit.parameters(channel)[model.spectral]),
                readout=replace(readout, air_level=readout.air_level + air_levels[channel]),
                scatter_widths=np.empty(0),
                scatter_amplitudes=np.empty(0),
                scatter_share=0.0,
                detector=np.empty(0),
                hardening=np.empty(0),
                deepest_reading=deepest,
                uncertainty=uncertainty(fit, channel, deepest),
                held_out=np.array([model.rays.readings.ravel(), before.ravel(), after[channel]]),
            )
        )
    calibration = Calibration(
        source="steps",
        channels=tuple(fits),
        covered_paths={material.name: float(length.max()) for material, length in zip(basis, lengths, strict=True)},
        takes_intensities=takes_intensities,
        correction=correction,
        warnings=tuple(judge(fits, "steps")),
    )
    for warning in calibration.warnings:
        log.warning("%s", warning)
    return calibration
