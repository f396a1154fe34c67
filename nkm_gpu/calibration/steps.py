"""Calibration from the readings of a step wedge."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.backends.arrays import accept, to_host
from nkm_gpu.calibration.assessment import (
    Counter,
    counter_model,
    judge,
    require_plausible,
    require_thick_enough,
    uncertainty,
)
from nkm_gpu.calibration.elements import element_correction, obliquities, working_elements
from nkm_gpu.calibration.fit import ChannelModel, Fit, KnownRays, explained_failures, fitted_pile_up, undone, with_rates
from nkm_gpu.calibration.spectrum_family import SpectrumFamily
from nkm_gpu.data.arguments import per_channel
from nkm_gpu.data.calibration import Calibration
from nkm_gpu.data.calibration_record import ChannelFit
from nkm_gpu.data.scan import check_columns
from nkm_gpu.errors import InputError, frozen_array, real_array
from nkm_gpu.geometry.beams import Beam, as_beam
from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.measurement.variance import Variance
from nkm_gpu.physics.material import Material, MaterialLike, as_materials
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

# A wedge's air level and dark floor are unknown, and its detector may be a few percent from linear.
READOUT_SPREAD = Readout(air_level=1.0, floor=0.02, gamma=0.02, saturation=0.03)
# A counter has no dark signal, and its pile-up is fitted as such.
COUNTER_SPREAD = Readout(air_level=0.03, floor=1e-4, gamma=0.002, saturation=0.01)
FEWEST_STEPS = 6
FOLDS = 4
MOST_RAYS = 20_000
# The readings' relative precision is never taken to be better than this.
BEST_PRECISION = 1e-4
RIDGES = (1e-9, 1e-6, 1e-4, 1e-2, 1.0)
# The cubic, or pile-up that nobody stated, must leave less than this share of the errors on steps that it has not seen.
WORTH_A_MODEL = 0.9
# No filter or voltage changes how fast readings grow by more than these factors. Base-10 logarithms give 0.43.
LIKELY_SLOPES = (0.52, 2.2)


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


def _require_likely_slopes(measured: Floats, nominal: Floats) -> None:
    """For (channels, steps) as measured and as the nominal spectra predict."""
    own, expected = (values.std(axis=1) for values in (measured, nominal))
    slopes = own / expected
    if slopes.max() < LIKELY_SLOPES[0] or slopes.min() > LIKELY_SLOPES[1]:
        raise InputError(
            f"The readings grow {np.median(slopes):.3g} times as fast as these spectra and paths predict. They must be "
            "natural logarithms, unscaled (multiply base-10 ones by 2.303), and the paths must be in g/cm2."
        )
    for soft, hard in itertools.permutations(range(len(own)), 2):
        if expected[soft] > 1.08 * expected[hard] and own[hard] > 1.04 * own[soft]:
            raise InputError(
                f"Channel {soft} has the softer spectrum, but its readings grow more slowly than those of channel "
                f"{hard}. The channels look swapped: list the readings in the order of the spectra."
            )


def _smooth_correction(
    readings: Floats, residuals: Floats, held_out: Floats, to_paths: Floats
) -> tuple[SmoothCorrection | None, Floats]:
    """A cubic for what the model leaves, if it helps on steps that it has not seen; and their residuals then.

    Arrays are (channels, rays), and `held_out` are the residuals of the model alone, on steps left out of its fit. They
    are judged by the errors that `to_paths`, (rays, materials, channels), makes of them. The cubic has an axis for each
    material and no more, so it cannot act on what sets a K-edge agent apart.
    """
    correction = SmoothCorrection.spanning(readings, min(3, to_paths.shape[1]))
    pairs = np.random.default_rng(0).integers(readings.shape[1], size=(2, 500))
    terms, between = (np.stack(list(correction.terms(each)), 1) for each in (readings, readings[:, pairs].mean(axis=1)))

    def path_error(left: Floats) -> float:
        return float(np.linalg.norm(np.einsum("rdp,pr->dr", to_paths, left)))

    best, best_residuals, least = None, held_out, WORTH_A_MODEL * path_error(held_out)
    for ridge in RIDGES:
        inverse = np.linalg.solve(terms.T @ terms + ridge * len(terms) * np.eye(terms.shape[1]), terms.T)
        coefficients, leverage = inverse @ residuals.T, (terms * inverse.T).sum(axis=1)
        left_out = (residuals - (terms @ coefficients).T) / np.maximum(1 - leverage, 1e-3)
        # Where steps are few, a cubic can pass through them all and swing wide between them.
        swings = np.abs(between @ coefficients).max(axis=0) > 2 * np.abs(residuals).max(axis=1)
        if not swings.any() and path_error(left_out) < min(least, path_error(residuals)):
            best, best_residuals, least = replace(correction, coefficients=coefficients), left_out, path_error(left_out)
    return best, best_residuals


def calibrate_steps(
    readings: ArrayLike,
    paths: ArrayLike,
    spectra: Iterable[Spectrum],
    materials: Iterable[MaterialLike],
    *,
    geometry: Beam | None = None,
    pile_up: bool | None = None,
    photons: Sequence[Any] | None = None,
) -> Calibration:
    """Fits each channel's spectrum, air level, dark floor and nonlinearity to a step wedge or to slabs.

    Parameters
    ----------
    readings
        (channels, ...) as -ln(I/I0) with any I0, or as plain intensities. With paths of (materials, steps), they may be
        (channels, steps, [rows,] columns) against each element's own flat field, and then every element is calibrated.
    paths
        (materials, ...) in g/cm2: each step's thickness times its density.
    spectra
        The nominal spectrum of each channel.
    materials
        What the steps are made of.
    geometry
        For each element's readings of flat slabs: the beam, whose outer rays cross them at a slant. Without it, all
        elements are taken to see the same paths.
    pile_up, photons
        Whether to fit a photon counter's lost and summed pulses. By default they are if the spectra came from a
        counter's `Detector.spectra`, and for others only if steps that were left out of the fit show them. And the
        bins' counts in air, if they are known.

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
    given = real_array("readings", to_host(accept("readings", readings)))
    lengths = frozen_array("paths", to_host(accept("paths", paths)))
    by_element = lengths.ndim == 2 and given.ndim in (3, 4)
    if (
        given.ndim < 2
        or given.shape[: 2 if by_element else None] != (len(spectra), *lengths.shape[1:])
        or len(lengths) != len(basis)
    ):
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
    if geometry is not None and (
        not by_element or as_beam(geometry).shape[1:] != given.shape[2 + (given.ndim > len(geometry.shape) + 1) :]
    ):
        raise InputError("geometry goes with readings for each element, and must have their rows and columns.")
    counter = counter_model(
        spectra, [each._detector for each in spectra], per_channel("photons", photons, len(spectra)), True, pile_up
    )
    with explained_failures():
        if by_element:
            calibration = _by_element(given, lengths, spectra, basis, counter, geometry)
        else:
            calibration = _of_one_element(frozen_array("readings", given), lengths, spectra, basis, counter)
    for warning in calibration.warnings:
        log.warning("%s", warning)
    return calibration


def _by_element(
    readings: NDArray[Any],
    lengths: Floats,
    spectra: Sequence[Spectrum],
    basis: tuple[Material, ...],
    counter: Counter | None,
    beam: Beam | None,
) -> Calibration:
    """The physical model is that of the mean element."""
    frames = readings.reshape(*readings.shape[:2], -1, readings.shape[-1])
    flat = frames.reshape(*frames.shape[:2], -1)
    is_working = working_elements(flat)
    slants = np.broadcast_to(1.0 if beam is None else obliquities(beam), frames.shape[2:])
    slant, mean = slants.ravel()[is_working].mean(), flat.mean(axis=-1, dtype=np.float64, where=is_working)
    spectra = [Spectrum(each.energies, np.atleast_2d(each.weights).mean(axis=0)) for each in spectra]
    calibration = _of_one_element(mean, lengths * slant, spectra, basis, counter)
    if calibration.takes_intensities:
        raise InputError("Readings for each element must be -ln(I/I0) against its own flat field, not intensities.")
    model = SpectralModel.of(calibration.spectra, basis)
    lengthening = np.einsum("spd,ds->ps", model.jacobian(lengths.T * slant), lengths * slant)
    elements = element_correction(frames, is_working, mean, lengthening, slants / slant - 1, min(2, len(basis)))
    return replace(calibration, elements=elements)


def _known_steps(
    logarithms: Floats, lengths: Floats, spectra: Sequence[Spectrum], basis: tuple[Material, ...]
) -> tuple[list[KnownRays], list[float]]:
    """Each channel's rays in a random order, less the rough air level that is returned beside them."""
    columns = max(len(np.atleast_2d(spectrum.weights)) for spectrum in spectra)
    order = np.random.default_rng(0).permutation(lengths[0].size // columns)[: max(MOST_RAYS // columns, 24)]
    by_column, known, air_levels = lengths.reshape(len(basis), -1, columns)[:, order].T, [], []
    for spectrum, values in zip(spectra, logarithms.reshape(len(spectra), -1, columns)[:, order], strict=True):
        nominal = SpectralModel.of([spectrum], basis).bin_shares(by_column)[0][..., 0]
        air_levels.append(float((values.T - nominal).flat[nominal.argmin()]))
        shifted = values.T - air_levels[-1]
        # Photon noise grows with the reading; errors in the thicknesses and the like do not.
        deviations = 0.01 * np.sqrt(Variance(1.0, 1.0).at(shifted - np.percentile(shifted, 75)))
        absent: dict[str, Any] = dict.fromkeys(
            ("scatter_fields", "path_errors", "rates"), np.zeros((*nominal.shape, 0))
        )
        known.append(KnownRays(readings=shifted, deviations=deviations, materials=basis, paths=by_column, **absent))
    return known, air_levels


class _StepFit(NamedTuple):
    fit: Fit
    pile_up: PileUp | None
    held_out: Floats
    """(channels, columns, steps): each step's residual in a fit that left it out."""

    @classmethod
    def of(
        cls, known: Sequence[KnownRays], spectra: Sequence[Spectrum], counter: PileUp | None, spread: Readout
    ) -> _StepFit:
        pairs = zip(spectra, with_rates(known, counter), strict=True)
        fit = _fitted([ChannelModel(SpectrumFamily(spectrum), spread, 0.0, rays) for spectrum, rays in pairs])
        held_out = np.zeros((len(known), *known[0].readings.shape))
        for fold in range(FOLDS):
            left_out = np.arange(held_out.shape[-1]) % FOLDS == fold
            partial = Fit([model.with_rays(model.rays.some(~left_out)) for model in fit.models], fit.unknowns)
            partial.solve()
            for channel, model in enumerate(fit.models):
                residuals = model.rays.readings - model.predicted(partial.parameters(channel))
                held_out[channel][:, left_out] = residuals[:, left_out]
        return cls(fit, fitted_pile_up(fit, counter), held_out)


def _best_fit(known: Sequence[KnownRays], spectra: Sequence[Spectrum], counter: Counter | None) -> _StepFit:
    if counter and counter.is_stated:
        return _StepFit.of(known, spectra, counter.unfitted, COUNTER_SPREAD)
    plain = _StepFit.of(known, spectra, None, READOUT_SPREAD)
    if counter is None:
        return plain
    counted = _StepFit.of(known, spectra, counter.unfitted, COUNTER_SPREAD)
    without, with_it = (
        np.linalg.norm(each.held_out / [rays.deviations for rays in known]) for each in (plain, counted)
    )
    return counted if with_it < WORTH_A_MODEL * without else plain


def _of_one_element(
    given: Floats, lengths: Floats, spectra: Sequence[Spectrum], basis: tuple[Material, ...], counter: Counter | None
) -> Calibration:
    logarithms, takes_intensities = _as_logarithms(given, lengths)
    nominal_model, all_paths = SpectralModel.of(spectra, basis), lengths.reshape(len(basis), -1).T[:MOST_RAYS]
    predicted = nominal_model.bin_shares(all_paths)[0].T
    require_thick_enough(float(np.ptp(predicted, axis=1).min()))
    _require_likely_slopes(logarithms.reshape(len(spectra), -1)[:, :MOST_RAYS], predicted)
    known, air_levels = _known_steps(logarithms, lengths, spectra, basis)
    fit, pile_up, held_out = _best_fit(known, spectra, counter)

    readouts = [Readout(*map(float, fit.parameters(k)[model.readout])) for k, model in enumerate(fit.models)]
    linear = undone([rays.readings.reshape(1, 1, -1) for rays in known], readouts, pile_up)
    measured = np.minimum(np.reshape(linear, (len(spectra), -1)), 70)
    predicted = -np.log([model.primary(fit.parameters(k)).ravel() for k, model in enumerate(fit.models)])
    to_paths = np.linalg.pinv(nominal_model.jacobian(known[0].paths.reshape(-1, len(basis)))).astype(np.float64)
    correction, after = _smooth_correction(measured, measured - predicted, held_out.reshape(len(spectra), -1), to_paths)

    fits = []
    for channel, (model, readout) in enumerate(zip(fit.models, readouts, strict=True)):
        deepest = float(predicted[channel].max())
        require_plausible(fit, channel, float(np.sqrt(np.mean(after[channel] ** 2))) / deepest)
        before = model.rays.readings - model.predicted(np.zeros(len(model.fitted)))
        absent: dict[str, Any] = dict.fromkeys(
            ("scatter_widths", "scatter_amplitudes", "detector", "hardening"), np.empty(0)
        )
        fits.append(
            ChannelFit(
                nominal=spectra[channel],
                spectrum=model.family.spectrum(fit.parameters(channel)[model.spectral]),
                readout=replace(readout, air_level=readout.air_level + air_levels[channel]),
                scatter_share=0.0,
                deepest_reading=deepest,
                uncertainty=uncertainty(fit, channel, deepest),
                held_out=np.array([model.rays.readings.ravel(), before.ravel(), after[channel]]),
                **absent,
            )
        )
    return Calibration(
        source="steps",
        channels=tuple(fits),
        covered_paths={material.name: float(length.max()) for material, length in zip(basis, lengths, strict=True)},
        takes_intensities=takes_intensities,
        correction=correction,
        warnings=tuple(judge(fits, "steps")),
        pile_up=pile_up,
    )
