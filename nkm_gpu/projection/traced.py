"""Sweeps over traced or stored rows, and projection and back-projection along them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.projection import Backproject, Project, Sweep
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet

# Rays in one wave of a sweep whose rays need not keep apart.
RUN = 8192


def sweep_of(
    space: TracedSpace, rows: RowSet, spans: NDArray[np.int32], order: Array | None, *, serial: bool = False
) -> Sweep:
    """`spans` is (waves, 2) on the host, and `order` is on the device."""
    return Sweep(
        layout=space.layout,
        rows=rows.on(space.backend),
        serial=serial,
        wave_count=len(spans),
        widest_wave=int(np.diff(spans).max()),
        order_size=0 if order is None else order.size,
        waves=space.backend.upload(spans, np.int32),
        order=order,
    )


def _runs(count: int) -> NDArray[np.int32]:
    return np.array(list(pieces(0, count, RUN)), np.int32)


def every_ray(space: TracedSpace, rows: RowSet) -> Sweep:
    """For kernels that leave the image alone."""
    return sweep_of(space, rows, _runs(rows.count), None)


def one_by_one(space: TracedSpace, rows: RowSet, rays: NDArray[Any]) -> Sweep:
    """These rays, each after the one before."""
    return sweep_of(space, rows, _runs(rays.size), space.backend.upload(rays, np.int32), serial=True)


def by_ray(space: TracedSpace, parts: Sequence[Array], per_ray: int = 1) -> Array:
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


def project_rays(space: TracedSpace, rows: RowSet, images: Array) -> Array:
    """Line integrals (rays, materials, count) of (materials, count, *grid.shape)."""
    paths = space.backend.zeros((rows.count, space.materials, space.slices), space.real)
    space.run(Project(sweep=every_ray(space, rows), image=space.pack(images), paths=paths))
    return paths[..., : space.count]


def project(space: TracedSpace, rows: RowSet, images: Array) -> Array:
    """The same as (materials, views, count, cells), for one beam."""
    by_view = project_rays(space, rows, images).reshape(rows.views, -1, space.materials, space.count)
    return by_view.transpose(2, 0, 3, 1).copy()


def backproject(space: TracedSpace, rows: RowSet, values: Array) -> Array:
    """The adjoint of `project`."""
    backend, image = space.backend, space.zeros()
    sweep = sweep_of(space, rows, rows.waves.spans, backend.upload(rows.waves.order, np.int32))
    packed = by_ray(space, [backend.upload(values, space.real)], space.materials)
    space.run(Backproject(sweep=sweep, values=packed, image=image))
    return space.unpack(image)
