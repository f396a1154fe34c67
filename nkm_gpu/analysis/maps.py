"""What is exported of a result: its basis images, or a map made from them, a few slices at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.data.basis_change import Matching, change_of_basis
from nkm_gpu.data.result import Result
from nkm_gpu.errors import InputError, number, one_of
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.material import MaterialLike, as_materials
from nkm_gpu.values import Floats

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
    kind: str = ""
    """DICOM's word for it."""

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
        return Maps(result, images, (f"{energy:g} keV",), "HU", lambda part: part.vmi(energy, unit="HU"), energy, "VMI")
    name = one_of("The map", quantity, (*basis, *DERIVED))
    if name == "vnc":
        return Maps(
            result,
            images,
            (f"VNC {energy:g} keV",),
            "HU",
            lambda part: part.virtual_non_contrast(energy),
            energy,
            "MAT_REMOVED",
        )
    if vmi is not None:
        raise InputError(f"The map {name!r} has no energy. Ask for it or for a VMI, but not for both.")
    if name == "zeff":
        return Maps(
            result, images, ("effective atomic number",), "1", Result.effective_atomic_number, kind="EFF_ATOMIC_NUM"
        )
    if name == "electron-density":
        return Maps(
            result, images, ("electron density",), "relative to water", Result.electron_density, kind="ELECTRON_DENSITY"
        )
    return Maps(result, images, (name,), "mg/ml", lambda part: part.concentration(name), kind="MAT_SPECIFIC")


def several_maps(result: Result, images: Any, energies: Sequence[float], quantities: Sequence[str]) -> list[Maps]:
    """A VMI at each energy and each other map; or with "vnc" among them, that at each energy in place of the VMI."""
    at_energies = [maps_of(result, images, energy, "vnc" if "vnc" in quantities else None) for energy in energies]
    others = [maps_of(result, images, None, name) for name in quantities if name != "vnc" or not energies]
    return [*at_energies, *others] or [maps_of(result, images, None)]


@dataclass(frozen=True)
class _InBasis:
    in_first_basis: Any
    matrix: Floats

    @property
    def ndim(self) -> int:
        return int(self.in_first_basis.ndim)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return np.tensordot(self.matrix.astype(np.float32), to_host(self.in_first_basis[index]), 1)


def in_basis(result: Result, images: Any, materials: Sequence[MaterialLike]) -> tuple[Result, Any]:
    """For a result whose images stay in their file."""
    changed = result.in_basis(materials)
    return changed, _InBasis(
        images, change_of_basis(result.materials, changed.materials, Matching.of(result.acquisition, None))
    )


def fractions_of(result: Result, images: Any, materials: Sequence[MaterialLike]) -> Maps:
    parts = as_materials(materials)
    return Maps(result, images, tuple(part.name for part in parts), "of the volume", lambda part: part.fractions(parts))
