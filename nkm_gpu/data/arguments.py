"""Checks of arguments that several public functions take."""

from __future__ import annotations

import math
from typing import Any

from nkm_gpu.backends.arrays import Array, all_finite
from nkm_gpu.backends.kernels.common import MostMaterials
from nkm_gpu.errors import InputError, warn_idle
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid


def per_channel(name: str, value: Any, channels: int) -> list[Any]:
    """A list or tuple has an entry for each channel, as has an array of just that many numbers."""
    listed = isinstance(value, list | tuple) or getattr(value, "shape", None) == (channels,) or isinstance(value, range)
    if listed and len(value) != channels:
        raise InputError(f"There are {channels} spectra but {len(value)} {name}. Give one for all, or one for each.")
    return list(value) if listed else [value] * channels


def require_finite(name: str, array: Array) -> None:
    if not all_finite(array):
        raise InputError(f"{name} must be finite. Replace its NaN and infinite values.")


def plane_or_volume(grid: Any, beam: Beam, slices: int | None) -> Grid:
    """The grid that one system of equations covers."""
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, not {type(grid).__name__}. Pass ASTRA's through from_astra.")
    if beam.rows is not None:
        if len(grid.shape) != 3:
            raise InputError("A 3D beam needs a grid of shape (z, y, x).")
        return grid
    if len(grid.shape) == 3 and grid.shape[0] != slices:
        raise InputError(
            f"The grid has {grid.shape[0]} slices but the data have {slices or 'one'}. Give a grid of shape (y, x)."
        )
    return grid.with_slices(None)


def require_few_materials(count: int) -> None:
    if count > (most := MostMaterials.ANY_MATERIALS.value):
        raise InputError(f"At most {most} basis materials are supported, not {count}.")


def stack_grid(plane: Grid, slices: int, spacing: float | None) -> Grid:
    """The grid of a stack's images. The scan's slice spacing holds unless the grid was given a thickness of its own."""
    has_own = plane.slice_thickness != plane.pixel_size
    if spacing and has_own and not math.isclose(spacing, plane.slice_thickness, rel_tol=1e-4):
        warn_idle(f"The scan's slice spacing of {spacing:g} cm", "the grid has a slice_thickness of its own")
    thickness = plane.slice_thickness if has_own or not spacing else spacing
    return Grid((slices, *plane.shape), plane.pixel_size, slice_thickness=thickness, center=plane.center)
