"""The DataExchange layout of APS."""

from __future__ import annotations

from typing import Any

from nkm_gpu.importers.projections.recording import ORDER, Frames, Recording
from nkm_gpu.importers.stored import Stored
from nkm_gpu.storage import hdf5

AXIS_NAMES = {"theta": "views", "theta_white": "views", "theta_dark": "views", "y": "rows", "x": "columns"}


def _axes(dataset: Any) -> tuple[str, ...] | None:
    names = tuple(AXIS_NAMES.get(name, "") for name in hdf5.text(dataset.attrs.get("axes", "")).split(":"))
    return names if sorted(names) == sorted(ORDER) and dataset.ndim == 3 else None


def unit_of(dataset: Any) -> str | None:
    return hdf5.text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip() or None


def read_data_exchange(group: Any) -> Recording:
    def frames(name: str) -> Frames | Stored:
        dataset = hdf5.numeric(group, name)
        return Frames(dataset, axes) if (axes := _axes(dataset)) else dataset

    data = hdf5.numeric(group, "data")
    recording = Recording(
        data=data, axes=_axes(data), darks=frames("data_dark") if hdf5.has(group, "data_dark") else None
    )
    if hdf5.has(group, "data_white"):
        recording.flats.append((0, frames("data_white")))
    if hdf5.has(group, "theta"):
        theta = hdf5.numeric(group, "theta")
        recording.angles, recording.angle_unit = hdf5.load(theta).ravel(), unit_of(theta)
    return recording
