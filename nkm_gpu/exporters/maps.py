"""What is exported of a result: its basis images, or a map made from them, a few slices at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.data.result import Result
from nkm_gpu.errors import InputError, number, one_of
from nkm_gpu.geometry.grid import Grid

SLAB_PIXELS = 2**22
DERIVED = ("vnc", "zeff", "electron-density")
VNC_ENERGY = 70.0


@dataclass(frozen=True)
class Maps:
    """`images` are the result's, as an array or an open dataset. `energy` is a VMI's, in keV."""

    result: Result
    images: Any
    names: tuple[str, ...]
    unit: str
    compute: Callable[[Result], Array]
    energy: float | None = None

    @property
    def grid(self) -> Grid:
        return self.result.grid

    def slabs(self) -> Iterator[NDArray[np.float32]]:
        """Each is (maps, slices, y, x)."""
        width, height, depth = self.grid.extent
        for first, end in pieces(0, depth, SLAB_PIXELS / (width * height)):
            images = to_host(self.images[:, first:end] if self.images.ndim == 4 else self.images[...])
            values = self.compute(replace(self.result, images=images))
            yield np.asarray(values, np.float32).reshape(len(self.names), -1, height, width)


def maps_of(result: Result, images: Any, vmi: float | None, quantity: str | None = None) -> Maps:
    """`quantity` is a basis material's name or one of DERIVED. `vmi` is the energy of a VMI, or of "vnc"."""
    basis = tuple(material.name for material in result.materials)
    if quantity is None and vmi is None:
        return Maps(result, images, basis, "g/cm3", lambda part: part.images)
    energy = VNC_ENERGY if vmi is None else number("vmi", vmi, above=0)
    if quantity is None:
        return Maps(result, images, (f"{energy:g} keV",), "HU", lambda part: part.vmi(energy, unit="HU"), energy)
    name = one_of("The map", quantity, (*basis, *DERIVED))
    if name == "vnc":
        return Maps(result, images, (f"VNC {energy:g} keV",), "HU", lambda part: part.virtual_non_contrast(energy))
    if vmi is not None:
        raise InputError(f"The map {name!r} has no energy. Ask for it or for a VMI, but not for both.")
    if name == "zeff":
        return Maps(result, images, ("effective atomic number",), "1", Result.effective_atomic_number)
    if name == "electron-density":
        return Maps(result, images, ("electron density",), "relative to water", Result.electron_density)
    return Maps(result, images, (name,), "mg/ml", lambda part: part.concentration(name))
