"""What to make of a scan file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np

from nkm_gpu.data.arguments import plane_or_volume
from nkm_gpu.data.calibration import Calibration, as_calibration
from nkm_gpu.data.options import Option, above, at_least, only, with_defaults
from nkm_gpu.data.settings import Settings
from nkm_gpu.errors import InputError, number, whole
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import covering_grid
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.material import Material, MaterialLike, as_materials
from nkm_gpu.storage.atomic import as_path
from nkm_gpu.storage.result_file import check_vmis


def _energies(name: str, value: object) -> tuple[float, ...]:
    listed = np.ravel(np.array(list(value) if isinstance(value, Iterable) else value, object))
    return tuple(dict.fromkeys(number("A VMI's energy", energy, above=0) for energy in listed))


def _calibration_or_path(name: str, value: object) -> Calibration | Path:
    return as_path(value) if isinstance(value, str | os.PathLike) else as_calibration(value)


class FileSettings(Settings, total=False):
    """Keyword options of `reconstruct_file` and `reconstruct_batch`."""

    size: Annotated[
        int | None,
        Option(None, whole, "Pixels along each side, in place of a grid. Enough for the field of view unless given."),
    ]
    pixel_size: Annotated[
        float | None,
        Option(
            None,
            above(0),
            "In cm, in place of a grid. The field of view over the size, or the spacing of the rays, unless given.",
        ),
    ]
    calibration: Annotated[
        Calibration | Path | str | None,
        Option(None, _calibration_or_path, "A calibration of this scanner, or its file."),
    ]
    vmis: Annotated[
        Sequence[float], Option((), _energies, "Energies in keV of VMIs to store. As a flag, such as 60,100.")
    ]
    checkpoint_seconds: Annotated[float, Option(10.0, at_least(0), "The least time between checkpoints.")]
    memory: Annotated[
        float | None,
        Option(None, above(0), "The GB that one part of a volume or a stack may take. What is free unless given."),
    ]


@dataclass(frozen=True)
class JobSettings:
    """Without a `grid`, one covers the field of view."""

    materials: tuple[Material, ...]
    grid: Grid | None
    options: FileSettings
    calibration: Calibration | None

    @classmethod
    def of(cls, materials: Iterable[MaterialLike], grid: Grid | None, given: Mapping[str, object]) -> JobSettings:
        basis, options = as_materials(materials), with_defaults(FileSettings, given)
        if grid is not None and not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid, not {type(grid).__name__}. Pass ASTRA's through from_astra.")
        if grid is not None and (options["size"] or options["pixel_size"]):
            raise InputError("Give a grid, or its size and pixel_size, but not both.")
        if callable(options["prior"]):
            raise InputError("A run on files is keyed on its settings, so its prior must be a name. Use reconstruct.")
        check_vmis(options["vmis"], basis)
        calibration = options["calibration"]
        return cls(
            basis, grid, options, Calibration.load(calibration) if isinstance(calibration, Path | str) else calibration
        )

    @property
    def files(self) -> list[Path]:
        """Inputs besides the scan."""
        return [path for path in [self.options["calibration"]] if isinstance(path, Path)]

    @property
    def settings(self) -> Settings:
        return only(Settings, self.options)

    def with_threads(self, threads: int | None) -> JobSettings:
        return replace(self, options=self.options | FileSettings(threads=threads))

    def plane(self, beams: Sequence[Beam], slices: int | None) -> Grid:
        grid = self.grid or covering_grid(beams, self.options["size"], self.options["pixel_size"])
        return plane_or_volume(grid, beams[0], slices)
