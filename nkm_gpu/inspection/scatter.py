"""How much scatter, or how much of an unstated filter, a result shows.

Either makes the readings grow with the path otherwise than the model says. That leaves three traces, each with its own
estimate: views that disagree, channels that disagree, and slopes within regions that should be flat.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data.finding import NOTABLE_SHIFT, Finding
from nkm_gpu.geometry.beams import ParallelBeam
from nkm_gpu.geometry.field_of_view import is_helical
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.inspection.outcome import large_residual
from nkm_gpu.inspection.regression import UNKNOWN, Estimate, pooled, regress
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model_errors import CAUSES, ModelErrors
from nkm_gpu.projection.fbp import filtered_backprojection
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.values import Floats

BLOCKS, SECTORS = 48, 12
# What pixels, the prior and matter outside the basis leave of each trace in clean scans, as shares of a typical reading
# or of the object's attenuation. They were measured on the surveys' seeds under 100 and on three CT slices.
VIEW_FLOOR, CHANNEL_FLOOR, SLOPE_FLOOR = 2e-4, 4e-4, 1.5e-3
# The prior rounds an object off toward its skin, by this share of a typical ray's relative noise.
ROUNDING = 0.3
# A trace that the others do not bear out must be this many times as clear.
ALONE = 1.3
# The images take up part of the views' trace, but leave at least one part in this many.
MOST_DILUTION = 10
# A helix leaves no trace between its views, and each plane has streaks of its own, so the median of so many counts.
HELIX_PLANES = 5
# In standard errors, which here already allow for the worst that clean scans leave.
SHOWN = 3.0
# How near water's attenuation a filter must bring the bulk: this share of it, and of the change that the filter makes.
LIKE_WATER, OF_CHANGE = 0.008, 0.15


class Nonlinearity(NamedTuple):
    """For each of the CAUSES."""

    estimates: list[Estimate]
    effects: Floats
    """(causes, materials): what one unit adds to the basis images of the object's bulk, in g/cm3."""
    bulk: Floats
    """(materials,): what the commonest matter reads."""


def _fitted(misfit: Floats, signature: Floats, floor: float) -> Estimate:
    """With an error of `floor` in every value of the misfit, all of the worst sign."""
    size = math.sqrt(np.sum(signature**2) / max(int(np.count_nonzero(signature)), 1))
    return regress(misfit, signature[None])[0].with_floor(floor / size) if size > 0 else UNKNOWN


def _between_views(evidence: ResultEvidence, errors: ModelErrors, thicknesses: list[Floats]) -> list[Estimate]:
    """Every view holds the same mass, so no image explains a view's mean error beyond what its mean path does."""
    found = []
    for index, (paths, residuals) in enumerate(zip(thicknesses, evidence.central_residuals, strict=True)):
        explained = np.stack([np.ones(len(paths)), paths.mean(axis=(1, 2))], axis=1)
        means = np.array([residuals, *errors.at(errors.readings[:, index], paths)]).mean(axis=(2, 3))
        misfit, *signatures = (means - (explained @ np.linalg.lstsq(explained, means.T)[0]).T)[..., None]
        floor = VIEW_FLOOR * float(evidence.noise[index].level.mean())
        # A helix's views hold different parts of the object.
        is_fair = not is_helical(evidence.beams[index])
        found.append([_fitted(misfit, signature, floor) if is_fair else UNKNOWN for signature in signatures])
    return [pooled(each) for each in zip(*found, strict=True)]


def _between_channels(evidence: ResultEvidence, errors: ModelErrors, thicknesses: list[Floats]) -> list[Estimate]:
    if evidence.model.channels <= len(evidence.model.materials):
        return [UNKNOWN] * len(CAUSES)
    views, misfits, signatures = min(map(len, thicknesses)), [], []
    precisions = np.array([noise.variance.mean() ** -0.5 for noise in evidence.noise])
    for index, (paths, residuals) in enumerate(zip(thicknesses, evidence.central_residuals, strict=True)):
        weight = precisions[index] / np.sqrt(np.mean(precisions**2))
        misfits.append(weight * residuals[:views].reshape(views, -1))
        signatures.append(weight * errors.at(errors.unexplained[:, index], paths[:views].reshape(views, -1)))
    floor = CHANNEL_FLOOR * float(np.mean([noise.level for noise in evidence.noise]))
    return [_fitted(np.hstack(misfits), signature, floor) for signature in np.concatenate(signatures, axis=-1)]


def _signature_images(errors: ModelErrors, density: Floats, pixel_size: float) -> Floats:
    """(causes, materials, y, x).

    What images make of an error that depends on the path alone is the same for any scan.
    """
    grid, backend, width = Grid(density.shape, pixel_size), CpuBackend(1), math.ceil(math.hypot(*density.shape))
    beam = ParallelBeam(np.arange(BLOCKS) * math.pi / BLOCKS, width, pixel_size)
    views = ViewSet(FootprintSpace(backend, np.float32, grid, 1, 1), [beam])
    paths = views.unpack(views.project(views.space.pack(density[None, None].astype(np.float32))))[0]
    changes = errors.at(errors.paths, paths).reshape(-1, *paths.shape).astype(np.float32)
    return filtered_backprojection(backend, np.float32, changes, beam, grid).reshape(len(CAUSES), -1, *density.shape)


def _within_regions(
    images: Floats, signatures: Floats, inner: NDArray[np.bool_], attenuation: Floats, floor: float
) -> list[Estimate]:
    """Steps between tissues are few and steep, and are weighted out. `inner` marks the blocks to look at."""
    slopes, *expected = (
        np.moveaxis(np.array(np.gradient(each, axis=(1, 2))), 0, -1)[:, inner] for each in (images, *signatures)
    )
    typical = float(np.median(attenuation @ images[:, inner]))
    weights = np.ones(slopes.shape[1])
    for _ in range(6):
        covariance = np.einsum("ink,n,jnk->ij", slopes, weights, slopes) / weights.sum() / 2
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + np.diag((1e-5 * typical / attenuation) ** 2)))
        weights = (1 + (np.tensordot(whiten, slopes, 1) ** 2).mean(axis=(0, 2)) / 4) ** -2
    places = (np.argwhere(inner) - np.argwhere(inner).mean(axis=0)) @ [1, 1j]
    sectors = ((np.angle(places) / (2 * math.pi) % 1) * SECTORS).astype(int) == np.arange(SECTORS)[:, None]

    def by_sector(values: Floats) -> Floats:
        return (sectors[:, None, :, None] * np.tensordot(whiten, values, 1) * np.sqrt(weights)[:, None]).reshape(
            SECTORS, -1
        )

    found = []
    for signature, own in zip(signatures, expected, strict=True):
        cupping = float(np.linalg.norm(attenuation * signature[:, inner].std(axis=1)))
        fit = regress(by_sector(slopes), by_sector(own)[None])[0]
        found.append(fit.with_floor(floor * typical / max(cupping, 1e-30)))
    return found


def _clearest(views: Estimate, channels: Estimate, regions: Estimate) -> Estimate:
    """All traces together, or one alone if it is far clearer: the images can take up another, and so dilute it."""
    # Anatomy has slopes of its own, as from fat under the skin to enhanced organs, which the views do not bear out.
    is_anatomy = abs(regions.size) - 2 * regions.error > MOST_DILUTION * (abs(views.size) + views.error)
    traces = [views, channels, UNKNOWN if is_anatomy else regions]
    alone = [trace._replace(error=ALONE * trace.error) for trace in traces]
    return max([pooled(traces), *alone], key=lambda estimate: estimate.significance)


class _Plane(NamedTuple):
    """A slice in blocks."""

    images: Floats
    density: Floats
    """Level within the bulk, since with its own noise in them the signatures would seem to explain that noise."""
    inner: NDArray[np.bool_]
    block_size: float


def _middle_planes(evidence: ResultEvidence) -> NDArray[np.intp]:
    """Of those that hold most of the object. Those at a volume's ends are the least well measured."""
    masses = np.tensordot(evidence.jacobian.mean(axis=0), evidence.images, 1).sum(axis=(1, 2))
    full = np.flatnonzero(masses >= min(0.8 * np.percentile(masses, 75), masses.max()))
    reach = HELIX_PLANES // 2 * is_helical(evidence.beams[0])
    return full[max(full.size // 2 - reach, 0) : full.size // 2 + reach + 1]


def _in_blocks(evidence: ResultEvidence, index: int) -> _Plane | None:
    """None if the object is too small in it to have a bulk."""
    from scipy.ndimage import binary_erosion

    plane, attenuation = evidence.images[:, index], evidence.jacobian.mean(axis=0)
    factor = max(1, round(2 * evidence.outline.radius / evidence.grid.pixel_size / BLOCKS))
    if min(plane.shape[1:]) < 8 * factor:
        return None
    images = binned(binned(plane, factor, 1), factor, 2).astype(np.float64)
    density = np.tensordot(attenuation / attenuation[evidence.model.background], images, 1)
    typical = np.median(density[density > 0.3 * np.percentile(density, 98)]) if density.max() > 0 else 0.0
    is_bulk = np.abs(density - typical) < 0.25 * typical
    inner = binary_erosion(is_bulk, np.ones((3, 3)), iterations=2)
    if inner.sum() < 6 * SECTORS:
        return None
    return _Plane(images, np.where(is_bulk, typical, density), inner, factor * evidence.grid.pixel_size)


def nonlinearity(evidence: ResultEvidence) -> Nonlinearity | None:
    """None if the object is too small in the images to have a bulk."""
    planes = [plane for index in _middle_planes(evidence) if (plane := _in_blocks(evidence, index))]
    if not planes:
        return None
    thicknesses, attenuation = evidence.central_thicknesses, evidence.jacobian.mean(axis=0)
    photons = np.array([np.mean(np.exp(noise.level) / noise.variance) for noise in evidence.noise])
    errors = ModelErrors.of(evidence.model, max(float(np.percentile(thicknesses[0], 99.9)), 1e-6), photons)
    noise = sum(float(np.mean(each.level**2 / each.variance)) for each in evidence.noise) ** -0.5
    in_rays = _between_views(evidence, errors, thicknesses), _between_channels(evidence, errors, thicknesses)
    found = []
    for images, density, inner, block_size in planes:
        signatures = _signature_images(errors, density, block_size)
        in_regions = _within_regions(images, signatures, inner, attenuation, math.hypot(SLOPE_FLOOR, ROUNDING * noise))
        estimates = [_clearest(*each) for each in zip(*in_rays, in_regions, strict=True)]
        effects, bulk = np.median(signatures[..., inner], axis=-1), np.median(images[:, inner], axis=1)
        found.append(Nonlinearity(estimates, effects, bulk))
    return sorted(found, key=lambda each: each.estimates[0].size)[len(found) // 2]


def _filter_that_leaves_water(evidence: ResultEvidence, found: Nonlinearity) -> float:
    """In mm, or 0. A thin sample hardly hardens the beam, so a filter leaves no trace in it but a negative agent.

    Fat and plastics read so too. But the filter that would remove their agent does not leave them with water's density.
    """
    model, attenuation = evidence.model, evidence.jacobian.mean(axis=0)
    if evidence.is_calibrated or model.materials[model.background] != Material.named("water"):
        return 0.0
    is_agent = np.arange(attenuation.size) != model.background
    excess, effect = (attenuation / attenuation[model.background] * each for each in (found.bulk, found.effects[0]))
    if not effect[is_agent].any():
        return 0.0
    thickness = float(excess[is_agent] @ effect[is_agent] / (effect[is_agent] @ effect[is_agent]))
    is_water = abs(excess.sum() - thickness * effect.sum() - 1) < LIKE_WATER + OF_CHANGE * abs(thickness * effect.sum())
    shown = found.estimates[0]
    return (
        thickness if is_water and thickness > 0 and (thickness - shown.size) < 3 * shown.error + thickness / 2 else 0.0
    )


def wrong_hardening(evidence: ResultEvidence) -> Iterator[Finding]:
    # On a few columns the pixels' own errors are as large.
    if evidence.outline.truncation or min(beam.columns for beam in evidence.beams) < 40:
        return
    if (found := nonlinearity(evidence)) is None:
        return
    attenuation = evidence.jacobian.mean(axis=0)

    def shift_by(cause: int, size: float) -> float:
        return float(np.abs(size * found.effects[cause] * attenuation).max() / (found.bulk @ attenuation))

    # Scatter only adds. Where both causes show, either may be the true one, so one that matters comes first.
    significances = [found.estimates[0].significance, found.estimates[1].size / found.estimates[1].error]
    shown = [(cause, each.size) for cause, each in enumerate(found.estimates) if significances[cause] > SHOWN]
    shown.sort(key=lambda each: (shift_by(*each) > NOTABLE_SHIFT, significances[each[0]]))
    cause, size = shown[-1] if shown else (0, _filter_that_leaves_water(evidence, found))
    shift = shift_by(cause, size)
    # If the images hardly move, it is still the name for a residual that would otherwise be unexplained.
    if shift <= NOTABLE_SHIFT and not (shown and any(large_residual(evidence))):
        return
    amount = (
        f"{abs(size):.2g} mm {'more' if size > 0 else 'less'} aluminium" if cause == 0 else f"{size:.2g}% of scatter"
    )
    sign = "The readings follow the path length" if shown else "Most of the object reads like water"
    remedy = (
        "The calibration does not suit this object. Use a phantom of its size and make-up, scanned with the same "
        "settings."
        if evidence.is_calibrated
        else "Run nkm-gpu calibrate (nkm.calibrate) on a phantom."
    )
    yield Finding(
        code="spectra-or-scatter",
        cause=(
            f"{sign} as with {amount} than the model has, which shifts a basis image by {shift:.1%} of the "
            "attenuation. The spectrum is off, or there is scatter."
        ).replace("scatter than the model has", "scatter"),
        size=shift,
        unit="of the readings",
        remedy=f"Values are shifted and cupped. {remedy}",
    )
