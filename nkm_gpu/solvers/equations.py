"""A system of equations on a device: rows, data and spectra, ready for the row-action kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.protocol import Array, Launch, pieces
from nkm_gpu.backends.signatures import constant
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.solvers.images import ImageSpace
from nkm_gpu.solvers.rows import RowSet

NO_SPECTRA = {"materials": 0, "bins": 0, "count": 0, "channels": 0, "rays": 0}
# Rays in one item of a launch that needs no waves.
RUN = 8192


class Sums(NamedTuple):
    """Over the rays of each slice."""

    squares: NDArray[np.float64]
    positive_squares: NDArray[np.float64]
    large: NDArray[np.float64]


def runs(count: int) -> NDArray[np.int32]:
    return np.array(list(pieces(0, count, RUN)), np.int32)


def by_ray(space: ImageSpace, parts: Sequence[Array], per_ray: int = 1) -> Array:
    """Joins arrays of shape (per_ray, views, count, cells) into the kernels' (rays, per_ray, slices)."""
    joined = space.backend.zeros(
        (sum(part.size for part in parts) // (per_ray * space.count), per_ray, space.slices), space.real
    )
    start = 0
    for part in parts:
        _, views, _, cells = part.shape
        target = joined[start : start + views * cells].reshape(views, cells, per_ray, space.slices)
        target[..., : space.count] = part.transpose(1, 3, 0, 2)
        if space.slices > space.count:
            target[..., space.count :] = part[:, :, -1:].transpose(1, 3, 0, 2)
        start += views * cells
    return joined


def spectra_arguments(space: ImageSpace, rows: RowSet, model: SpectralModel) -> dict[str, Any]:
    """`Spectra` of arguments.h."""
    backend, block = space.backend, constant("WIDEST")
    padding = (0, -model.energies.size % block)
    weights = np.pad(np.concatenate(model.weights), ((0, 0), padding))
    used = weights > 0
    first, end = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    # Loads need no alignment, so a whole number of vectors may begin at any bin.
    length = -(-(end - first) // block) * block
    first = np.maximum(0, end - length)
    counts = [len(table) for table in model.weights]
    starts = np.cumsum([0, *counts[:-1]])
    partners, of_ray = [], []
    for channel, beam in enumerate(rows.beams):
        place = (np.arange(counts[channel]) + 0.5) / counts[channel]
        others = np.roll(np.arange(model.channels), -channel)
        partners.append(np.stack([starts[other] + (place * counts[other]).astype(int) for other in others], axis=1))
        of_column = (starts[channel] + np.arange(beam.columns) % counts[channel]).astype(np.int32)
        of_ray.append(np.tile(of_column, beam.views * (beam.rows or 1)))
    return {
        "materials": space.materials,
        "bins": weights.shape[1],
        "count": len(weights),
        "channels": model.channels,
        "rays": rows.count,
        "attenuation": backend.upload(np.pad(model.attenuation, ((0, 0), padding), mode="edge"), space.real),
        "weights": backend.upload(weights, space.real),
        "extents": backend.upload(np.stack([first, first + length], axis=1), np.int32),
        "partners": backend.upload(np.concatenate(partners), np.int32),
        "of_ray": backend.upload(np.concatenate(of_ray), np.int32),
    }


class Equations:
    """With a `model`, one spectral equation a ray; without, a linear one for each material.

    `data` and `variance` are laid out by `by_ray`.
    """

    def __init__(
        self, space: ImageSpace, rows: RowSet, data: Array, model: SpectralModel | None = None, variance: Array = None
    ) -> None:
        self.space, self.rows, self.data, self.model, self.variance = space, rows, data, model, variance
        self.spectra = spectra_arguments(space, rows, model) if model else NO_SPECTRA
        self.ray_cost = (rows.ray_cost * space.materials + 30 * self.spectra["bins"]) * space.slices

    def bind(self, image: Array, waves: Array, widest: int, **options: Any) -> Launch:
        """The row-action kernel over `waves`, none longer than `widest`. Options are fields of `RowAction`."""
        space, order = self.space, options.get("order")
        arguments = {
            "action": constant("SPECTRAL" if self.model else "LINEAR"),
            "metric": constant("FIXED_METRIC"),
            "filter": constant("EVERY_ROW"),
            "serial": False,
            "least_norm": 0.0,
            "obliquity": 1.0,
            "outlier": 1e15,
            "per_ray": 1 if self.model else space.materials,
            "wave_count": waves.shape[0],
            "order_size": 0 if order is None else order.size,
            "widest_wave": widest,
            "layout": space.layout,
            "rows": self.rows.on(space.backend),
            "spectra": self.spectra,
            "waves": waves,
            "data": self.data,
            "image": image,
        }
        return space.backend.bind("RowAction", space.real, self.ray_cost * widest, **arguments | options)

    def over_all_rays(self, image: Array, **options: Any) -> None:
        """For actions that leave the image alone."""
        self.bind(
            image, self.space.backend.upload(runs(self.rows.count), np.int32), min(RUN, self.rows.count), **options
        )()

    def measure(self, image: Array, residuals: Array, **options: Any) -> None:
        self.over_all_rays(image, filter=constant("MEASURE_ONLY"), residuals=residuals, **options)

    def per_ray(self, count: int = 1) -> Array:
        return self.space.backend.zeros((self.rows.count, count, self.space.slices), self.space.real)

    def sums(self, values: Array, threshold: Array = None) -> Sums:
        """Over an array whose last axis is slices."""
        space, slices, count = self.space, values.shape[-1], values.size // values.shape[-1]
        chunks = -(-count // constant("CHUNK"))
        partial = space.backend.zeros((chunks, constant("STATISTICS"), slices), space.real)
        arrays = {"values": values, "threshold": threshold, "partial": partial}
        cost = 8 * constant("CHUNK") * slices
        space.backend.bind("Reduce", space.real, cost, count=count, chunks=chunks, slices=slices, **arrays)()
        # Summed along a contiguous axis, so that a slice's total does not depend on how many others there are.
        return Sums(*np.ascontiguousarray(np.moveaxis(space.backend.download(partial), 0, -1), np.float64).sum(axis=-1))

    def data_norm(self) -> NDArray[np.float64]:
        """Of the positive data, which leaves out the masked."""
        return np.sqrt(self.sums(self.data).positive_squares)


def project(space: ImageSpace, rows: RowSet, images: Array) -> Array:
    """Line integrals (materials, views, count, cells) of (materials, count, *grid.shape), for one beam."""
    paths = space.backend.zeros((rows.count, space.materials, space.slices), space.real)
    Equations(space, rows, paths).over_all_rays(space.pack(images), action=constant("PROJECT"))
    return paths.reshape(rows.views, -1, space.materials, space.slices)[..., : space.count].transpose(2, 0, 3, 1).copy()


def backproject(space: ImageSpace, rows: RowSet, values: Array) -> Array:
    """The adjoint of `project`."""
    backend, waves, image = space.backend, rows.waves, space.zeros()
    equations = Equations(space, rows, by_ray(space, [backend.upload(values, space.real)], space.materials))
    spans, order = backend.upload(waves.spans, np.int32), backend.upload(waves.order, np.int32)
    equations.bind(image, spans, int(np.diff(waves.spans).max()), order=order, action=constant("BACKPROJECT"))()
    return space.unpack(image)
