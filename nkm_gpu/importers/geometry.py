"""The beam of an imported channel, from what its files say and what the user does."""

from __future__ import annotations

import dataclasses
import logging
from dataclasses import dataclass
from typing import cast

from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam, CircularBeam, ConeBeam, FanBeam, circular_beam
from nkm_gpu.geometry.resampling import changed, with_cells
from nkm_gpu.importers.projections.sinogram import SinogramReader

log = logging.getLogger(__name__)

GEOMETRIES = ("parallel", "fan", "cone")


@dataclass(frozen=True, kw_only=True)
class GivenGeometry:
    """What the user says, in cm. It overrides the files."""

    kind: str | None
    pitch: float | None
    row_pitch: float | None
    source_to_axis: float | None
    source_to_detector: float | None
    curved: bool
    table_feed: float = 0.0


def _whole_detector(reader: SinogramReader, given: GivenGeometry, new_angles: bool) -> tuple[Beam, float]:
    """The beam for all of the detector's cells, and the distance between its rows."""
    recording, (rows, columns) = reader.recording, reader.detector_shape
    own = recording.beam
    overridden = new_angles or given.kind not in (None, "cone") or any(dataclasses.astuple(given)[1:])
    if own is not None and not overridden:
        return own, own.cell_size[0]
    if own is not None and not isinstance(own, ConeBeam):
        raise InputError(
            f"{reader.source} places every view by itself, so its geometry cannot be overridden in part. Leave the "
            f"geometry's options out."
        )
    if reader.angles is None and own is None:
        raise InputError(f"{reader.source} holds no angles. Give angles (--angles): a file, or a range such as 0:180.")
    angles = reader.angles if reader.angles is not None else cast(ConeBeam, own).angles
    kind = given.kind or ("cone" if own else "parallel")
    # Parallel rays see the pixel as it is at the object.
    at_object = kind == "parallel" and recording.sample_pixel[1]
    height, width = own.cell_size if own else recording.sample_pixel if at_object else recording.pixel
    if at_object and not height and all(recording.pixel):
        height = cast(float, width) * cast(float, recording.pixel[0]) / cast(float, recording.pixel[1])
    if (pitch := given.pitch or width) is None:
        raise InputError(f"{reader.source} does not say how wide a detector column is. Give pitch (--pitch).")
    row_pitch = given.row_pitch or pitch * (height / width if height and width else 1)
    inherited = own if kind != "parallel" else None
    beam = circular_beam(
        kind,
        angles,
        columns,
        pitch,
        offset=own.offset / own.pitch * pitch if own else 0.0,
        source_to_axis=given.source_to_axis or (inherited.source_to_axis if inherited else None),
        source_to_detector=given.source_to_detector or (inherited.source_to_detector if inherited else None),
        curved=given.curved or bool(inherited and inherited.curved),
        rows=rows if rows > 1 else None,
        row_pitch=row_pitch,
        table_feed=given.table_feed,
    )
    if own and kind == "cone":
        beam = changed(beam, row_offset=own.row_offset / own.row_pitch * row_pitch, roll=own.roll)
    return beam, row_pitch


def imported_beam(
    reader: SinogramReader, given: GivenGeometry, axis: float | None, new_angles: bool
) -> tuple[Beam, float | None]:
    """The beam of the kept cells, and a stack's slice spacing at the axis. `axis` is a column of the stored frames."""
    beam, row_pitch = _whole_detector(reader, given, new_angles)
    if axis is not None:
        if not isinstance(beam, CircularBeam):
            raise InputError(f"{reader.source} places every view by itself, so it takes no axis. Leave it out.")
        from_middle = axis - (beam.columns - 1) / 2
        beam = changed(beam, offset=(from_middle if reader.recording.flips[1] else -from_middle) * beam.pitch)
    rows = reader.row_indices
    beam = with_cells(beam, rows, reader.column_indices)
    if beam.rows is not None:
        return beam, None
    if rows.size == 1:
        if given.row_pitch:
            log.warning("%s gives a single row, to which row_pitch does not apply.", reader.source)
        return beam, None
    magnification = beam.source_to_detector / beam.source_to_axis if isinstance(beam, FanBeam) else 1
    return beam, row_pitch * float(rows[1] - rows[0]) / magnification
