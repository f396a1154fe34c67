"""Scans of known basis images."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nkm_gpu.backends.arrays import Array, accept, cuda_index
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.arguments import per_channel, plane_or_volume, require_few_materials, require_finite
from nkm_gpu.data.scan import PART_SLICES, Channel, Scan, check_columns, check_photons
from nkm_gpu.data.settings import PRECISIONS, check_seed, check_threads
from nkm_gpu.errors import InputError, one_of
from nkm_gpu.geometry.beams import Beam, as_beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.memory import memory_need
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.projection.images import ImageSpace
from nkm_gpu.projection.rows import PROJECTORS, RowSet
from nkm_gpu.projection.traced import project
from nkm_gpu.solvers.per_ray.ray_model import RayModel

log = logging.getLogger(__name__)

MOST_PHOTONS = 1e18


def simulate(
    images: Any,
    grid: Grid,
    materials: Iterable[MaterialLike],
    spectra: Iterable[Spectrum],
    geometries: Beam | Sequence[Beam],
    *,
    photons: Any = None,
    seed: int = 0,
    projector: str = "exact",
    precision: str = "float64",
    device: str = "auto",
    threads: int | None = None,
) -> Scan:
    """Scans basis `images` (materials, [z,] y, x) in g/cm3 with each spectrum.

    `geometries` and `photons` are one for all channels or a list of one each. With `photons`, the counts in air, the
    scan has Poisson noise from `seed`; a ray that counts nothing is stored as half a count.
    """
    spectra = as_spectra(spectra)
    model = SpectralModel.of(spectra, materials)
    beams = [as_beam(beam) for beam in per_channel("geometries", geometries, len(spectra))]
    doses, random = per_channel("photons", photons, len(spectra)), np.random.default_rng(check_seed(seed))
    images, count = accept("images", images), len(model.materials)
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
    size = max(memory_need([beam], plane, count, real, projector).shared for beam in beams)
    size += (
        sum(math.prod(beam.shape) for beam in beams)
        * real.itemsize
        * (3 * (slices or 1) + 2 * count * min(slices or 1, PART_SLICES))
    )
    require_memory("This simulation", size, "Use fewer rays or slices, or projector='exact'.")

    channels, rows = [], None
    with open_backend(device, check_threads(threads), near=images) as backend:
        for index, (spectrum, beam, dose) in enumerate(zip(spectra, beams, doses, strict=True)):
            check_columns(spectrum, beam.columns)
            if rows is None or rows.beams[0] != beam:
                rows = RowSet([beam], plane, projector, real, backend.threads)
            stack = images.reshape(count, slices or 1, *plane.shape)
            sinogram = _sinogram(backend, rows, RayModel(backend, model.channel(index), real), stack)
            sinogram = sinogram.reshape((beam.views, slices, beam.columns) if slices else beam.shape)
            if dose is not None:
                sinogram = _with_noise(backend.download(sinogram), check_photons(dose, sinogram.shape), random).astype(
                    real
                )
            sinogram = (
                backend.download(sinogram)
                if cuda_index(images) is None or backend.name == "cpu"
                else backend.upload(sinogram, real)
            )
            channels.append(Channel(sinogram, spectrum, beam, dose))
    return Scan(channels)


def _sinogram(backend: Backend, rows: RowSet, model: RayModel, images: Array) -> Array:
    materials, slices = images.shape[:2]
    sinogram = backend.zeros((rows.views, slices, rows.count // rows.views), rows.real)
    for first, end in pieces(0, slices, PART_SLICES):
        paths = project(ImageSpace(backend, rows.real, rows.grid, materials, end - first), rows, images[:, first:end])
        sinogram[:, first:end] = model.values(paths.reshape(materials, -1)).reshape(paths.shape[1:])
    return sinogram


def _with_noise(sinogram: Any, photons: Any, random: np.random.Generator) -> Any:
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
