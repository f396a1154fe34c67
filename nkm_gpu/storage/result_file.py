"""Result and decomposition files. docs/files.md gives the layouts."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.data.acquisition import ChannelRecord
from nkm_gpu.data.decomposition import Decomposition
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.result import NO_IMAGES, Result
from nkm_gpu.errors import InputError, number, one_of
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.quantities import monochromatic
from nkm_gpu.solvers.iteration import REASONS, Epoch
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.storage.calibration_file import read_record, write_record
from nkm_gpu.storage.writing import allow_interrupt, writing
from nkm_gpu.version import VERSION


def check_vmis(energies: Iterable[float], materials: Sequence[Material]) -> tuple[float, ...]:
    checked = tuple(
        dict.fromkeys(
            number("A VMI's energy", energy, above=0)
            for energy in np.ravel(np.array(list(energies) if isinstance(energies, Iterable) else energies, object))
        )
    )
    for material in materials:
        material.at(checked)
    return checked


def _write_materials(file: Any, materials: Sequence[Material]) -> None:
    for index, material in enumerate(materials):
        group = file.create_group(f"materials/{index}")
        group.attrs.update(name=hdf5.text(material.name), composition=json.dumps(dict(material.composition)))
        if material.density is not None:
            group.attrs["density"] = material.density
        group.create_dataset("energies", data=material.energies).attrs["units"] = "keV"
        group.create_dataset("attenuation", data=material.attenuation).attrs["units"] = "cm2/g"


def _read_materials(file: Any) -> tuple[Material, ...]:
    return tuple(
        Material(
            hdf5.text(hdf5.attribute(group, "name")),
            *(hdf5.load(hdf5.numeric(group, name)) for name in ("energies", "attenuation")),
            density=group.attrs.get("density"),
            composition=hdf5.json_attribute(group, "composition", dict),
        )
        for group in hdf5.numbered(hdf5.member(file, "materials", "Group"))
    )


def _function_name(function: object) -> str:
    return f"function {getattr(function, '__name__', type(function).__name__)}"


def write_result(
    path: PathLike,
    result: Result,
    vmis: Iterable[float],
    overwrite: bool,
    *,
    parts_images: Iterable[Array] | None = None,
    key: str = "",
) -> None:
    """A stack's images may come as `parts_images`, one in memory at a time. `key` identifies the input and settings."""
    materials, grid, energies = result.materials, result.grid, check_vmis(vmis, result.materials)
    with writing(path, "result", overwrite) as file:
        file.attrs.update(
            software=f"nkm-gpu {VERSION}", run_key=key, settings=json.dumps(result.settings, default=_function_name)
        )
        file.attrs.update(
            stop_reason=result.stop_reason, residual=result.residual, warnings=json.dumps(result.warnings)
        )
        file.attrs["findings"] = json.dumps([dataclasses.asdict(finding) for finding in result.findings])
        _write_materials(file, materials)
        write_record(file, result.calibration)
        file["acquisition"] = json.dumps([dataclasses.asdict(record) for record in result.acquisition])
        file.create_group("grid").attrs.update(dataclasses.asdict(grid))
        for place, name in enumerate(Epoch._fields):
            file[f"history/{name}"] = np.array(
                [line[place] for line in result.history], int if name == "epoch" else float
            )

        real = result.settings["precision"] if parts_images else result.images.dtype
        images = file.create_dataset("images", (len(materials), *grid.shape), real)
        images.attrs["units"] = "g/cm3"
        stored = [file.create_dataset(f"vmi/{energy:.15g}", grid.shape, real) for energy in energies]
        first = 0
        for part_images in parts_images or [to_host(result.images)]:
            part = slice(first, first := first + part_images.shape[1])
            images[:, part] = part_images
            allow_interrupt()
            for dataset, energy in zip(stored, energies, strict=True):
                dataset[part] = monochromatic(part_images, materials, energy, "1/cm")
                dataset.attrs.update(energy_kev=energy, units="1/cm")


@contextlib.contextmanager
def open_result(path: PathLike) -> Iterator[tuple[Result, Any]]:
    """The result without its images, and their dataset."""
    with hdf5.open_file(path) as file:
        with hdf5.reading(path):
            hdf5.require_format(file, "result")
            stored = hdf5.member(file, "grid", "Group")
            grid = Grid(**{field.name: hdf5.attribute(stored, field.name) for field in dataclasses.fields(Grid)})
            materials, images = _read_materials(file), hdf5.numeric(file, "images")
            if images.shape != (len(materials), *grid.shape):
                raise InputError(f"/images has shape {images.shape}, which does not fit its materials and grid.")
            columns = [hdf5.load(hdf5.numeric(file, f"history/{name}")).tolist() for name in Epoch._fields]
            findings = hdf5.json_attribute(file, "findings", list) if "findings" in file.attrs else []
            records = json.loads(hdf5.member(file, "acquisition", "Dataset")[()]) if "acquisition" in file else []
            result = Result(
                images=NO_IMAGES,
                materials=materials,
                grid=grid,
                stop_reason=one_of("stop_reason", hdf5.text(hdf5.attribute(file, "stop_reason")), REASONS),
                residual=number("residual", hdf5.attribute(file, "residual")),
                history=tuple(Epoch(*line) for line in zip(*columns, strict=True)),
                settings=hdf5.json_attribute(file, "settings", dict),
                warnings=tuple(map(str, hdf5.json_attribute(file, "warnings", list))),
                findings=tuple(Finding(**entry) for entry in findings),
                acquisition=tuple(ChannelRecord(**entry) for entry in records),
                calibration=read_record(file),
            )
            one_of("The settings' method", result.settings.get("method"), ("one-step", "two-step"))
        yield result, images


def read_result(path: PathLike, *, middle_slice: bool = False) -> Result:
    with open_result(path) as (result, images), hdf5.reading(path):
        if middle_slice and images.ndim == 4:
            middle = images.shape[1] // 2
            return dataclasses.replace(result, images=hdf5.load(images, (slice(None), slice(middle, middle + 1)))[:, 0])
        return dataclasses.replace(result, images=hdf5.load(images))


def finished_as(path: PathLike, key: str) -> Result | None:
    """The result at `path`, without images, if it is whole and was made from this input and these settings."""
    try:
        with open_result(path) as (result, images):
            return result if hdf5.text(images.file.attrs.get("run_key", "")) == key else None
    except InputError:
        return None


def write_decomposition(
    path: PathLike, blocks: Iterable[Decomposition], overwrite: bool, views: int | None = None
) -> None:
    """The blocks are runs of `views` views, one in memory at a time; without that count there is just one."""
    with writing(path, "decomposition", overwrite) as file:
        first = 0
        for block in blocks:
            paths, status = to_host(block.sinograms), to_host(block.status)
            if not first:
                shape = status.shape if views is None else (views, *status.shape[1:])
                file.create_dataset("sinograms", (len(paths), *shape), paths.dtype).attrs["units"] = "g/cm2"
                file.create_dataset("status", shape, status.dtype)
                _write_materials(file, block.materials)
                write_record(file, block.calibration)
            part: Any = ... if views is None else slice(first, first := first + len(status))
            file["sinograms"][:, part], file["status"][part] = paths, status
            allow_interrupt()


def read_decomposition(path: PathLike) -> Decomposition:
    with hdf5.open_file(path) as file, hdf5.reading(path):
        hdf5.require_format(file, "decomposition")
        materials = _read_materials(file)
        sinograms = hdf5.numeric(file, "sinograms")
        status = hdf5.numeric(file, "status")
        if sinograms.shape != (len(materials), *status.shape):
            raise InputError(f"/sinograms has shape {sinograms.shape}, which does not fit its materials and /status.")
        return Decomposition(hdf5.load(sinograms), hdf5.load(status), materials, calibration=read_record(file))
