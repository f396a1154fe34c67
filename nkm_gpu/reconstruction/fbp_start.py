"""A first image for the iteration: blurred FBP, of views interpolated to one channel's rays."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, all_finite, to_host
from nkm_gpu.backends.protocol import Backend, copy_into
from nkm_gpu.data.scan import as_frames
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam
from nkm_gpu.geometry.resampling import with_cells
from nkm_gpu.inspection.outline import Outline, outer_edges, plane_rays
from nkm_gpu.physics.model import background_first, whitening
from nkm_gpu.physics.quantities import combined
from nkm_gpu.projection.fbp import MISSING_ARC, Filtered, fbp_obstacle
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.reconstruction.metal import FAINTEST_TRACE, find_metal, metal_paths
from nkm_gpu.reconstruction.problem import Problem
from nkm_gpu.solvers.per_ray.inverse_fit import fit_if_worthwhile, suits_a_fit
from nkm_gpu.solvers.per_ray.ray_model import RayModel, RayOptions
from nkm_gpu.values import Floats

# Gaussian blurs in ray spacings: of the best measured mixture of materials, and of the others.
STRONG_BLUR, WEAK_BLUR = 0.65, 1.25
START_BINS = 16


def can_start_from_fbp(beams: Sequence[Beam], widest: int) -> bool:
    """All channels must turn on one orbit, with the same rows, through enough angles."""

    def orbit(beam: Beam) -> list[float]:
        rows = beam.row_positions()[[0, -1]] / beam.source_to_detector if isinstance(beam, ConeBeam) else [0, 0]
        return [beam.rows or 0, beam.source_to_axis if isinstance(beam, FanBeam) else 0, *rows]

    return all(
        beam.columns > 1 and not fbp_obstacle(beam) and np.allclose(orbit(beam), orbit(beams[widest]), 1e-3, 1e-5)
        for beam in beams
    )


def _ray_distances(beam: CircularBeam) -> Floats:
    return beam.source_to_axis * np.sin(beam.fan_angles()) if isinstance(beam, FanBeam) else beam.positions()


def _at_angles(backend: Backend, data: Array, beam: CircularBeam, angles: Floats, target: Array) -> None:
    """Interpolates (views, rows, columns) between neighbouring views."""
    order = np.argsort(wrapped := np.mod(beam.angles, 2 * math.pi))
    known = np.concatenate([wrapped[order[-1:]] - 2 * math.pi, wrapped[order], wrapped[order[:1]] + 2 * math.pi])
    views, wanted = np.concatenate([order[-1:], order, order[:1]]), np.mod(angles, 2 * math.pi)
    after = np.clip(np.searchsorted(known, wanted), 1, known.size - 1)
    gaps = np.maximum(known[after] - known[after - 1], 1e-12)
    shares = (wanted - known[after - 1]) / gaps
    # Across a missing arc the nearer view is taken.
    shares = np.where(gaps > MISSING_ARC * np.median(gaps), shares.round(), shares)
    lower, upper = backend.upload(views[after - 1], np.int64), backend.upload(views[after], np.int64)
    weights = backend.upload(shares[:, None, None], data.dtype)

    def interpolate(part: slice) -> None:
        low = data[lower[part]]
        target[part] = low + weights[part] * (data[upper[part]] - low)

    backend.share(interpolate, target)


def _on_one_detector(problem: Problem, widest: int) -> Array:
    """(channels, views, rows, columns). Beyond a narrower channel's field the object is taken to be of one material."""
    backend, beams = problem.backend, problem.beams
    reference = beams[widest]
    assert isinstance(reference, CircularBeam)
    readings = backend.zeros((len(beams), *as_frames(problem.scan.channels[widest].sinogram).shape), problem.real)
    wanted = _ray_distances(reference)
    # The widest comes first, since the others may need it.
    for index in sorted(range(len(beams)), key=lambda index: index != widest):
        beam = beams[index]
        assert isinstance(beam, CircularBeam)
        data = filled_readings(problem, index)
        distances = _ray_distances(beam)
        if beam is reference or beam.same_rays(reference):
            copy_into(backend, readings[index], data)
        elif distances.shape == wanted.shape and np.abs(distances - wanted).max() < 0.1 * beam.ray_spacing:
            _at_angles(backend, data, beam, reference.angles, readings[index])
        else:
            turned = backend.zeros((reference.views, *data.shape[1:]), problem.real)
            _at_angles(backend, data, beam, reference.angles, turned)
            places, turned = np.interp(wanted, distances, np.arange(beam.columns)), backend.download(turned)
            low = np.minimum(places.astype(int), beam.columns - 2)
            inside = turned[..., low] + (places - low) * (turned[..., low + 1] - turned[..., low])
            curves = problem.model.background_curve(40)[1]
            guess = np.interp(backend.download(readings[widest]), curves[widest], curves[index])
            is_seen = (wanted > distances[0] - beam.ray_spacing) & (wanted < distances[-1] + beam.ray_spacing)
            readings[index] = backend.upload(np.where(is_seen, inside, guess), problem.real)
    return readings


def _rough_paths(problem: Problem, widest: int) -> Array:
    """Basis line integrals (materials, views, rows, columns) on the widest channel's rays; NaN where there are none."""
    readings, model = _on_one_detector(problem, widest), problem.model
    if any(len(weights) not in (1, readings.shape[-1]) for weights in model.weights):
        model = dataclasses.replace(model, weights=tuple(model.mean_weights[:, None]))
    flat, rays = readings.reshape(model.channels, -1), RayModel(problem.backend, model, problem.real)
    options = RayOptions(tolerance=1e-3, max_steps=8, restart=False, mask_failures=True)
    if fit := fit_if_worthwhile(rays, flat, options):
        return fit.solve(rays, flat, options)[0].reshape(-1, *readings.shape[1:])
    # Where a CPU would have had the fit, a GPU keeps every bin, so that the two start alike.
    if model.energies.size > 2 * START_BINS and not model.is_soft and not suits_a_fit(rays, flat, options):
        rays = RayModel(problem.backend, model.coarse(START_BINS), problem.real)
    return rays.solve(flat, RayOptions(tolerance=1e-3, restart=False, mask_failures=True))[0].reshape(
        -1, *readings.shape[1:]
    )


def _extended(paths: NDArray[np.floating], beam: CircularBeam, outline: Outline) -> tuple[NDArray[np.floating], Beam]:
    """Truncated lines, continued in the shape of the outline's ellipse."""
    assert outline.ellipse is not None
    more = min(beam.columns, math.ceil(1.3 * (outline.radius - beam.field_radius) / beam.ray_spacing) + 2)
    if isinstance(beam, FanBeam) and beam.curved:
        more = max(0, min(more, int((1.2 - np.abs(beam.fan_angles()).max()) * beam.source_to_detector / beam.pitch)))
    before, after = (more * (end in outer_edges(beam)) for end in (0, -1))
    wider = with_cells(beam, None, np.arange(-before, beam.columns + after, dtype=float))
    chords = outline.ellipse.chords(*plane_rays(wider, np.arange(wider.columns, dtype=float)))
    nearest = np.clip(np.arange(wider.columns), before, before + beam.columns - 1)
    # Where the ellipse ends within the field, what the edge reads dies away over a few columns.
    fading = np.exp(-np.abs(np.arange(wider.columns) - nearest) / max(2, 0.02 * beam.columns))
    floor = 0.02 * chords.max() + 1e-12
    shape = np.minimum((chords + floor * fading) / (chords[:, nearest] + floor), 1.5)
    return paths[..., nearest - before] * shape[:, None].astype(paths.dtype), wider


def _mixed(backend: Backend, matrix: NDArray[np.floating], source: Array, target: Array) -> None:
    """target = matrix . source along the first axis. They may be the same array."""

    def mix(part: slice) -> None:
        rows = [combined(source[:, :, part], row) for row in matrix]
        for index, row in enumerate(rows):
            target[index, :, part] = row

    backend.share(mix, target, axis=2)


def _blurred_fbp(problem: Problem, space: FootprintSpace, without: Array | None = None) -> Array | None:
    """A packed image, or None if too many rays are missing. The rays that `without` marks are inpainted."""
    backend, model, outline = problem.backend, problem.model, problem.outline
    beam, paths = problem.beams[outline.widest], _rough_paths(problem, outline.widest)
    if without is not None:
        paths = backend.upload(np.where(to_host(without), np.nan, to_host(paths)), space.real)
    assert isinstance(beam, CircularBeam)
    if not math.isfinite(float(paths[0].sum())):
        try:
            paths = backend.upload(inpainted(backend.download(paths).copy(), across_rows=bool(beam.rows)), space.real)
        except InputError:
            return None
    extended: Beam = beam
    if outline.ellipse:
        lines, extended = _extended(backend.download(paths), beam, outline)
        paths = backend.upload(lines, space.real)
    if fbp_obstacle(extended):
        # A short scan has too few views for the wider fan, and its edges matter little here.
        return None
    jacobian = model.usual_jacobian
    whiten = background_first(whitening(jacobian.T @ jacobian)[0], model.background)
    _mixed(backend, whiten, paths, paths)
    unit = beam.ray_spacing
    blurs = [STRONG_BLUR * unit] + [WEAK_BLUR * unit] * (space.materials - 1)
    filtered = Filtered(backend, space.real, paths, extended, blurs)
    del paths
    image = space.zeros()
    _mixed(
        backend,
        np.linalg.inv(whiten),
        filtered.backprojected(space.grid, rough=True, within=space),
        space.as_images(image),
    )
    space.fill_spare(image)
    return image


def fbp_start(problem: Problem, space: FootprintSpace) -> tuple[Array | None, Array | None]:
    """A packed image, and any metal that it shows."""
    image = _blurred_fbp(problem, space)
    if image is None or (metal := find_metal(problem.model, space, image)) is None:
        return image, None
    (paths,) = metal_paths(space, [problem.beams[problem.outline.widest]], metal)
    # Inpainting the metal's trace leaves the metal out, and its streaks with it.
    around = _blurred_fbp(problem, space, paths > FAINTEST_TRACE)
    return image if around is None else around + (image - around) * space.pack(metal > 0), metal


def filled_readings(problem: Problem, channel: int) -> Array:
    """(views, rows, columns). A count of zero is taken as a half, and masked rays are inpainted where they can be."""
    beam = problem.beams[channel]
    readings = problem.readings(channel).reshape(beam.views, -1, beam.columns)
    if all_finite(readings):
        return readings
    lines = to_host(readings)
    if (zeros := lines == np.inf).any():
        lines[zeros] = np.log(2 / to_host(problem.photon_variances(channel)).reshape(lines.shape)[zeros])
    with contextlib.suppress(InputError):
        inpainted(lines[None], across_rows=bool(beam.rows))
    return problem.backend.upload(lines, problem.real)
