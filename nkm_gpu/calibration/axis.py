"""Where the rotation axis meets the detector, where opposing rays are too few or the geometry is not known."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.calibration.imaging import Imager
from nkm_gpu.data.scan import Channel, as_frames
from nkm_gpu.errors import InputError, frozen_array, real_array
from nkm_gpu.geometry.beams import CircularBeam, ConeBeam, FanBeam, ParallelBeam, unmistakable_radians
from nkm_gpu.geometry.field_of_view import covering_grid
from nkm_gpu.geometry.resampling import changed
from nkm_gpu.inspection.air import Air, air_at_ends
from nkm_gpu.inspection.opposing_rays import UNRELATED, OpposingRays, Pose, axis_column
from nkm_gpu.inspection.sampling import downsampled, sampled_rows
from nkm_gpu.measurement.validity import is_reading
from nkm_gpu.projection.inpainting import inpainted
from nkm_gpu.values import Floats

# The most views and columns of the small reconstructions.
RESIDUAL_LIMITS = (90, 128)
# Opposing rays that agree this well when taken for parallel are so.
AS_IF_PARALLEL = 0.03


def shows_an_object(frames: Floats) -> bool:
    """Noise alone changes more from one column to the next than it does overall."""
    return bool(frames.shape[-1] > 1 and np.std(np.diff(frames)) < frames.std())


def center_of_mass_axis(frames: Floats, beam: CircularBeam) -> float | None:
    """The axis's column, from the sinusoid that each view's center of mass follows. Exact for parallel beams.

    None unless there is air on both sides, whose level is taken off each view first.
    """
    if (ends := air_at_ends(frames)) is None or ends.are_air.all(axis=0).mean() < 0.8:
        return None
    profiles = frames.mean(axis=1) - ends.levels.mean(axis=0)[:, None]
    masses, design = profiles.sum(axis=1), np.stack([np.ones(beam.views), np.cos(beam.angles), np.sin(beam.angles)], 1)
    if np.linalg.cond(design) > 100 or not (masses > 0).all():
        return None
    return float(np.linalg.lstsq(design, profiles @ np.arange(beam.columns) / masses, rcond=None)[0][0])


def axis_by_residual(channel: Channel, pose: Pose) -> tuple[Pose, float]:
    """The offset at which a small reconstruction best explains the data, and the relative residual there."""
    from scipy.optimize import minimize_scalar

    small = downsampled(
        channel, np.array([channel.sinogram.shape[1] // 2]) if channel.geometry.rows is None else None, RESIDUAL_LIMITS
    )
    beam, frames = small.geometry, small.sinogram
    assert isinstance(beam, CircularBeam) and isinstance(channel.geometry, CircularBeam)
    if isinstance(beam, ConeBeam):
        frames = frames[:, [np.abs(beam.row_positions()).argmin()]]
        beam = FanBeam(
            beam.angles,
            beam.columns,
            beam.pitch,
            beam.source_to_axis,
            beam.source_to_detector,
            beam.offset,
            beam.curved,
        )
    frames = frames - Air.of(frames).level
    binning_shift = beam.offset - channel.geometry.offset
    plane = covering_grid([changed(beam, offset=0.0)], pixel_size=1.5 * beam.ray_spacing)

    def residual(offset: float) -> float:
        imager = Imager(changed(beam, offset=offset + binning_shift, angles=pose.direction * beam.angles), plane)
        return float(
            np.linalg.norm(imager.project(imager.iterated(frames, 8)[None])[0] - frames) / np.linalg.norm(frames)
        )

    step = 3 * beam.pitch
    best = min(np.arange(-8, 9) * step, key=residual)
    found = minimize_scalar(residual, bounds=(best - step, best + step), options={"xatol": 0.02 * beam.pitch})
    return pose._replace(offset=float(found.x)), float(found.fun)


def find_axis(sinogram: ArrayLike, angles: ArrayLike) -> float:
    """Finds the rotation axis from one sinogram, whatever its air level, and even if the object is truncated.

    It takes a half or full turn of parallel rays, or a full turn of a fan. `align` also uses the geometry.

    Parameters
    ----------
    sinogram
        -ln(I/I0) as (views, columns) or (views, rows, columns).
    angles
        In radians.

    Returns
    -------
    float
        The axis's column, counted from 0.

    Examples
    --------
    >>> beam = nkm.ParallelBeam(np.arange(90) * np.pi / 90, 81, 0.4, offset=0.8)
    >>> scan = nkm.simulate(nkm.forbild(64), nkm.Grid(64, 0.4), ["water", "bone"], [nkm.Spectrum.tube(80)], beam)
    >>> round(nkm.find_axis(scan.channels[0].sinogram + 0.02, beam.angles), 1)
    38.0
    """
    values, radians = real_array("The sinogram", sinogram), frozen_array("angles", angles, 1)
    if values.ndim not in (2, 3) or len(values) != radians.size or not values.size:
        raise InputError(f"The sinogram has shape {values.shape}, but must be ({radians.size}, [rows,] columns).")
    radians, reads = unmistakable_radians(radians), is_reading(frames := as_frames(values))
    views, rows = reads.any(axis=(1, 2)), sampled_rows(frames.shape[1], reads.mean(axis=(0, 2)))
    frames = np.where(reads[:, rows], frames[:, rows], np.nan)[views][:, reads[:, rows].any(axis=(0, 2))].astype(float)
    refusal = InputError(
        "The axis cannot be found: it takes about half a turn of views of an attenuating object. Give it instead."
    )
    if not frames.size or not np.nanstd(frames) > 0:
        raise refusal
    frames, beam = inpainted(frames[None])[0], changed(ParallelBeam([0], values.shape[-1], 1.0), angles=radians[views])
    rays = OpposingRays(frames, beam)
    if not shows_an_object(frames):
        raise refusal
    if not rays.full_turn and (column := center_of_mass_axis(frames, beam)) is not None:
        return column
    if not rays.can_tell:
        raise refusal
    pose = rays.refine(rays.search(Pose(0.0))).pose
    if rays.full_turn and rays.misfit(pose) > AS_IF_PARALLEL:
        # A fan's unknown angles confuse opposing rays, but the mean of a full turn is still symmetric about the axis.
        rays = OpposingRays(np.broadcast_to(frames.mean(axis=0), frames.shape), beam)
        pose = min((rays.refine(start).pose for start in (pose, rays.search(pose))), key=rays.misfit)
    if rays.misfit(pose) > UNRELATED:
        raise refusal
    return axis_column(beam, pose.offset)
