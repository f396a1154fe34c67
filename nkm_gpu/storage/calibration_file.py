"""Calibrations, as files of their own or as the record in another file. docs/files.md gives the layout."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import fields
from typing import Any

import numpy as np

from nkm_gpu.data.calibration import Calibration
from nkm_gpu.data.calibration_record import CalibrationRecord, ChannelFit
from nkm_gpu.errors import InputError, number
from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.elements import ElementCorrection
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.storage.writing import writing
from nkm_gpu.values import Floats

ARRAYS = ("scatter_widths", "scatter_amplitudes", "detector", "hardening", "held_out")
NUMBERS = ("scatter_share", "deepest_reading", "uncertainty")
SPECTRA = ("nominal", "spectrum")
PARTS: dict[str, type] = {"correction": SmoothCorrection, "pile_up": PileUp, "elements": ElementCorrection}


def _write(group: Any, record: CalibrationRecord) -> None:
    group.attrs.update(
        source=record.source,
        takes_intensities=record.takes_intensities,
        covered_paths=json.dumps(record.covered_paths),
        warnings=json.dumps(record.warnings),
    )
    for index, fit in enumerate(record.channels):
        channel = group.create_group(f"channels/{index}")
        channel.attrs.update({name: getattr(fit, name) for name in NUMBERS} | dataclasses.asdict(fit.readout))
        channel.update({name: getattr(fit, name) for name in ARRAYS})
        if fit.heel is not None:
            channel["heel"] = fit.heel
        for name in SPECTRA:
            channel.create_group(name).update(dataclasses.asdict(getattr(fit, name)))
    for name in PARTS:
        if part := getattr(record, name):
            _write_part(group.create_group(name), part)


def _write_part(group: Any, part: Any) -> None:
    for name, value in vars(part).items():
        if isinstance(value, SmoothCorrection):
            _write_part(group.create_group(name), value)
        elif value is not None:
            group[name] = value


def _array(group: Any, name: str) -> Floats:
    values = hdf5.load(hdf5.numeric(group, name)).astype(np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"{group.name}/{name} holds NaN or infinity. Calibrate again.")
    return values


def _read_fit(group: Any) -> ChannelFit:
    def attribute(name: str) -> float:
        return number(name, hdf5.attribute(group, name))

    values: dict[str, Any] = {name: _array(group, name) for name in ARRAYS} | {
        name: attribute(name) for name in NUMBERS
    }
    values |= {name: Spectrum(_array(group, f"{name}/energies"), _array(group, f"{name}/weights")) for name in SPECTRA}
    values["heel"] = _array(group, "heel") if "heel" in group else None
    fit = ChannelFit(readout=Readout(*(attribute(part.name) for part in fields(Readout))), **values)
    if (
        fit.detector.shape not in ((0,), (4,))
        or fit.scatter_widths.shape != fit.scatter_amplitudes.shape
        or fit.held_out.shape[:-1] != (3,)
    ):
        raise InputError(f"the arrays of {group.name} do not fit one another. Calibrate again.")
    return fit


def _read_part(group: Any, kind: type) -> Any:
    def value(name: str) -> Any:
        if name == "span":
            return _read_part(hdf5.member(group, name, "Group"), SmoothCorrection)
        # Dead elements are NaN.
        return hdf5.load(hdf5.numeric(group, name)) if name == "amounts" else _array(group, name)

    return kind(
        **{part.name: value(part.name) for part in fields(kind) if part.default is not None or part.name in group}
    )


def _read(group: Any) -> Calibration:
    parts = {name: _read_part(hdf5.member(group, name, "Group"), kind) for name, kind in PARTS.items() if name in group}
    covered = hdf5.json_attribute(group, "covered_paths", dict)
    return Calibration(
        source=hdf5.text(hdf5.attribute(group, "source")),
        channels=tuple(map(_read_fit, hdf5.numbered(hdf5.member(group, "channels", "Group")))),
        covered_paths={name: number("A covered path", path) for name, path in covered.items()},
        takes_intensities=bool(hdf5.attribute(group, "takes_intensities")),
        warnings=tuple(map(str, hdf5.json_attribute(group, "warnings", list))),
        **parts,
    )


def write_record(file: Any, record: CalibrationRecord | None) -> None:
    if record is not None:
        _write(file.create_group("calibration"), record)


def read_record(file: Any) -> Calibration | None:
    return _read(hdf5.member(file, "calibration", "Group")) if "calibration" in file else None


def write_calibration(path: PathLike, calibration: Calibration, overwrite: bool) -> None:
    with writing(path, "calibration", overwrite) as file:
        _write(file, calibration)


def read_calibration(path: PathLike) -> Calibration:
    with hdf5.open_file(path) as file, hdf5.reading(path):
        hdf5.require_format(file, "calibration")
        return _read(file)
