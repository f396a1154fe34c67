"""Scans of known basis images, with what a real scanner adds to them."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nkm_gpu.backends.arrays import Array, accept, cuda_index, reshaped, to_host
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.arguments import per_channel, plane_or_volume, require_few_materials, require_finite
from nkm_gpu.data.scan import PART_SLICES, Channel, Scan, as_frames, check_columns, check_photons
from nkm_gpu.data.settings import PRECISIONS, check_seed, check_threads
from nkm_gpu.errors import InputError, number, one_of, warn_idle, whole
from nkm_gpu.geometry.beams import Beam, as_beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import with_cells
from nkm_gpu.inspection.calibrated import DetectorLayout
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.pile_up import DeadTime, PileUp
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.projection.line_integrals import PROJECTORS, LineIntegrals, footprint_obstacles
from nkm_gpu.reconstruction.memory import Workload
from nkm_gpu.reconstruction.method import Method
from nkm_gpu.solvers.per_ray.ray_model import RayModel

MOST_PHOTONS = 1e18
# The standard deviation of simulated scatter's spread, as a share of the detector's width.
SCATTER_WIDTH = 0.2

log = logging.getLogger(__name__)


def simulate(
    images: ArrayLike,
    grid: Grid,
    materials: Iterable[MaterialLike],
    spectra: Iterable[Spectrum],
    geometries: Beam | Sequence[Beam],
    *,
    photons: Any = None,
    scatter: float = 0.0,
    gain_spread: float = 0.0,
    pile_up: float = 0.0,
    cell_samples: int = 1,
    axis_error: float = 0.0,
    seed: int = 0,
    projector: str = "exact",
    precision: str = "float64",
    device: str = "auto",
    threads: int | None = None,
) -> Scan:
    """Scans known basis images with each spectrum.

    Parameters
    ----------
    images, grid, materials
        The object as (materials, [z,] y, x) in g/cm3, its grid, and what its images are of.
    spectra, geometries
        The detected spectrum of each channel, and one beam for all or a list of one each.
    photons
        The counts in air, one for all channels or a list of one each. They add Poisson noise from `seed`; a ray that
        counts nothing is stored as half a count.
    scatter
        The amplitude of scatter: each ray spreads this multiple of T (-ln T) over about a fifth of the detector, with T
        its transmission. 0.01 gives about a tenth of the primary behind 20 cm of water.
    gain_spread
        The relative standard deviation of the cells' gains, which makes rings.
    pile_up
        For the bins of one photon counter: the share of the pulses in air that it loses in its dead time. Some of them
        add to the height of another. The bins' `photons` give their shares of all pulses.
    cell_samples
        Rays along each side of a cell, whose intensities are averaged.
    axis_error
        How many columns the true rotation axis lies past where the scan's geometry has it.
    projector, precision, device, threads
        As in `reconstruct`, but the projector cannot be "auto".

    Returns
    -------
    Scan
        On the GPU if the images are.

    Examples
    --------
    >>> beam = nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.6)
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(nkm.forbild(32), nkm.Grid(32, 0.8), ["water", "bone"], spectra, beam, photons=1e5)
    >>> scan.channels[1].sinogram.shape
    (60, 48)
    """
    spectra = as_spectra(spectra)
    model = SpectralModel.of(spectra, materials)
    beams = [as_beam(beam) for beam in per_channel("geometries", geometries, len(spectra))]
    doses, random = per_channel("photons", photons, len(spectra)), np.random.default_rng(check_seed(seed))
    images, count = accept("images", images), len(model.materials)
    scatter, gain_spread = number("scatter", scatter, least=0), number("gain_spread", gain_spread, least=0)
    cell_samples, axis_error = whole("cell_samples", cell_samples, most=16), number("axis_error", axis_error)
    if (pile_up := number("pile_up", pile_up, least=0)) and (pile_up >= 1 or not all(map(beams[0].same_rays, beams))):
        raise InputError("pile_up is a share under 1, for the bins of one counter. They must share their geometry.")
    slices = images.shape[1] if images.ndim == 4 and beams[0].rows is None else None
    planes = {plane_or_volume(grid, beam, slices) for beam in beams}
    if len(planes) > 1:
        raise InputError("The geometries must be all 2D or all 3D.")
    plane = planes.pop()
    if images.shape != (wanted := (count, *([slices] if slices else []), *plane.shape)):
        raise InputError(f"images has shape {images.shape}, but {count} materials on this grid need {wanted}.")
    require_finite("images", images)
    require_few_materials(count)
    one_of("projector", projector, PROJECTORS)
    real = np.dtype(one_of("precision", precision, PRECISIONS))
    if projector == "footprint" and (obstacle := footprint_obstacles(beams, plane)):
        warn_idle("projector='footprint'", f"{obstacle}, so lines are traced")
    size = max(Workload([beam.shape], plane, count, real, projector, Method()).arrays(slices=0) for beam in beams)
    size += (
        sum(math.prod(beam.shape) for beam in beams)
        * real.itemsize
        * (3 * (slices or 1) + 2 * count * min(slices or 1, PART_SLICES))
    )
    require_memory("This simulation", size, "Use fewer rays or slices, or projector='exact'.")

    if seed and not gain_spread and all(dose is None for dose in doses):
        warn_idle("seed", "there is no noise without photons")
    stack, sinograms, channels = reshaped(images, count, slices or 1, *plane.shape), [], []
    with open_backend(device, check_threads(threads), near=images) as backend:
        integrals_of = functools.lru_cache(1)(lambda beam: LineIntegrals(beam, plane, projector, real, backend.threads))
        stays_on_gpu = cuda_index(images) is not None and backend.name != "cpu"
        for index, (spectrum, beam) in enumerate(zip(spectra, beams, strict=True)):
            check_columns(spectrum, beam.columns)
            rays = RayModel(backend, model.channel(index), real)
            samples = (
                _sinogram(backend, integrals_of(part), rays, stack)
                for part in sampling_beams(beam, axis_error, cell_samples)
            )
            sinogram = next(samples) if cell_samples == 1 else _mean_intensity(map(backend.download, samples))
            sinogram = sinogram.reshape((beam.views, slices, beam.columns) if slices else beam.shape)
            sinograms.append(sinogram)
        if scatter or pile_up or gain_spread:
            ideal = list(map(Channel, sinograms, spectra, beams, doses))
            sinograms = with_effects(ideal, random, scatter=scatter, pile_up=pile_up, gain_spread=gain_spread)
        for spectrum, beam, dose in zip(spectra, beams, doses, strict=True):
            sinogram = sinograms.pop(0)
            if dose is not None:
                sinogram = with_noise(backend.download(sinogram), check_photons(dose, sinogram.shape), random)
            sinogram = backend.upload(sinogram, real) if stays_on_gpu else np.asarray(backend.download(sinogram), real)
            channels.append(Channel(sinogram, spectrum, beam, dose, detector=spectrum._detector))
    return Scan(channels, slice_spacing=grid.slice_thickness if slices and len(grid.shape) == 3 else None)


def _mean_intensity(sinograms: Iterator[NDArray[Any]]) -> NDArray[Any]:
    log_total, count = -next(sinograms), 1
    for sinogram in sinograms:
        log_total, count = np.logaddexp(log_total, -sinogram), count + 1
    return math.log(count) - log_total


def _sinogram(backend: Backend, integrals: LineIntegrals, model: RayModel, images: Array) -> Array:
    (materials, slices), views = images.shape[:2], integrals.beam.views
    sinogram = backend.zeros((views, slices, math.prod(integrals.beam.shape[1:])), integrals.real)
    for first, end in pieces(0, slices, PART_SLICES):
        paths = integrals.forward(backend, images[:, first:end])
        sinogram[:, first:end] = model.values(paths.reshape(materials, -1)).reshape(views, end - first, -1)
    return sinogram


def sampling_beams(beam: Beam, axis_error: float, cell_samples: int) -> list[Beam]:
    """Beams whose rays sample each cell evenly, with the axis `axis_error` columns past where `beam` has it."""
    if not axis_error and cell_samples == 1:
        return [beam]
    shifts = (np.arange(cell_samples) + 0.5) / cell_samples - 0.5
    return [
        with_cells(beam, np.arange(beam.rows or 1) + row_shift, np.arange(beam.columns) + shift - axis_error)
        for row_shift in (shifts if beam.rows else [0.0])
        for shift in shifts
    ]


def with_effects(
    channels: Sequence[Channel],
    random: np.random.Generator,
    *,
    scatter: float = 0,
    pile_up: float = 0,
    gain_spread: float = 0,
) -> list[NDArray[Any]]:
    """The ideal channels' sinograms after these effects, which are those of `simulate`."""
    layouts = list(map(DetectorLayout.of, channels))
    photons = [np.mean(1 if c.photons is None else c.photons) for c in channels]
    chain = Chain(
        scatter=tuple(
            each.scatter(
                np.array([SCATTER_WIDTH * each.shape[1] * each.cell_size[1]]), np.array([scatter]), np.empty(0)
            )
            for each in (layouts if scatter else ())
        ),
        pile_up=DeadTime(PileUp.unfitted([c.spectrum for c in channels], np.array(photons)), pile_up)
        if pile_up
        else None,
        gains=tuple(Gains(-random.normal(0, gain_spread, each.shape)) for each in (layouts if gain_spread else ())),
    )
    recorded = chain.forward([np.exp(-as_frames(to_host(c.sinogram)), dtype=np.float64) for c in channels])
    return [
        -np.log(np.maximum(own, 1e-300)).reshape(c.sinogram.shape) for own, c in zip(recorded, channels, strict=True)
    ]


def with_noise(sinogram: NDArray[Any], photons: NDArray[Any], random: np.random.Generator) -> NDArray[Any]:
    air = np.where(photons > 0, photons, 1).astype(np.float64)
    with np.errstate(over="ignore"):
        mean = air * np.exp(-sinogram.astype(np.float64))
    if not mean.max() < MOST_PHOTONS:
        raise InputError(
            f"Poisson noise cannot be drawn for over {MOST_PHOTONS:g} photons. Leave photons out for no noise."
        )
    counts = random.poisson(mean)
    if empty := np.count_nonzero(counts == 0):
        log.warning("%d simulated rays counted nothing, and are stored as half a count.", empty)
    return np.log(air / np.maximum(counts, 0.5))
