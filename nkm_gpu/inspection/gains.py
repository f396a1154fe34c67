"""Cells whose gains differ from their flat field's, which makes rings.

Over all views a cell's error stays, and the object's shadow is smooth but for a few edges. So the errors are what a
smooth curve that may break at edges leaves of the mean view.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nkm_gpu.backends.arrays import Array, all_finite, to_host
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.finding import Finding, mended
from nkm_gpu.data.scan import Channel, as_frames, host_floats
from nkm_gpu.data.scan_source import ScanSource, row_blocks
from nkm_gpu.geometry.beams import Beam, CircularBeam
from nkm_gpu.inspection.regression import robust_spread
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.inspection.rings import RingFit, can_fit_rings
from nkm_gpu.inspection.sampling import filled
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.values import Floats

# In -ln(I/I0), under which rings do not show.
LEAST_SPREAD = 0.002
ORDER = 3
# The curve's stiffness, and the bend past which it may break, in units of the gains' spread.
STIFFNESS, BREAK = 300.0, 0.09
# What a correction leaves of the gains' errors counts as noise, for the prior: this many times their spread.
LEFT_BY_SMOOTHING, LEFT_BY_FIT = 1.5, 0.75
# Their broad part cannot be told from the object. It left about 1300 HU times their spread over a typical reading, on
# six of the surveys' scans. So past this ratio it is worth a warning.
LEAVES_RINGS = 0.005
# As a share of a typical reading. Gains that are off by this make rings of about 8 HU.
NOTABLE_GAINS = 0.0012


def _bridged(frames: Array) -> Array:
    """With stray masked rays inpainted, since a mean over other views would differ. Mostly masked cells stay NaN.

    Views with many more are left out if enough remain, since inpainting would repeat their neighbours' noise.
    """
    if all_finite(frames):
        return frames
    frames = host_floats(frames)
    is_lost = np.isnan(frames).mean(axis=0) > 0.5
    is_whole = (np.isnan(frames) & ~is_lost).mean(axis=(1, 2)) < 0.1
    frames = frames[is_whole] if is_whole.mean() > 0.4 else frames
    return np.where((frames == np.inf) | is_lost, np.nan, filled(frames))


def _mean_view(frames: Array) -> Floats:
    return to_host(frames.mean(axis=0, dtype=np.result_type(frames.dtype, np.float32))).astype(np.float64)


def _roughness(lines: Floats) -> float:
    """The standard deviation of white noise that would give the smoothest third of these fourth differences."""
    bends = np.abs(np.diff(lines, 4))
    bends = bends[np.isfinite(bends)]
    return float(np.percentile(bends, 33)) / 0.426 / math.sqrt(70) if bends.size > 16 else 0.0


def _mirror_shift(beam: Beam) -> float:
    """Twice the columns from the axis to the detector's middle."""
    if isinstance(beam, CircularBeam):
        return 2 * beam.offset / beam.pitch
    first, last = beam.axis_distances().mean(axis=0)
    return float((first + last) / (last - first) * (beam.columns - 1)) if last != first else math.inf


def gain_spread(channel: Channel) -> float:
    """The standard deviation of the part of the readings that stays with a cell; 0 if it is too small to matter."""
    beam, frames = channel.geometry, as_frames(channel.sinogram)
    if beam.views < 16 or beam.columns < 32:
        return 0.0
    frames = _bridged(frames)
    early, late = _mean_view(frames[: len(frames) // 2]), _mean_view(frames[len(frames) // 2 :])
    even, odd = _mean_view(frames[::2]), _mean_view(frames[1::2])
    changing = max(_roughness((early - late) / 2) / 2, _roughness((even - odd) / 2))
    spread = _roughness((early + late) / 2)
    if abs(shift := _mirror_shift(beam)) < beam.columns / 2:
        # Rings in the object itself are mirrored about the axis, and gains are not.
        mirrored = np.roll((early + late)[:, ::-1], -round(shift), axis=1)
        spread = min(spread, _roughness((early + late - mirrored) / 2) / math.sqrt(2))
    return spread if spread > max(LEAST_SPREAD, 3 * changing) else 0.0


def _smooth_curves(lines: Floats, spread: float) -> Floats:
    """Whittaker's smoother on all rows at once, with the stiffness let go where the curve must bend sharply."""
    from scipy.linalg import solveh_banded

    rows, columns = lines.shape
    known, stencil = np.isfinite(lines), np.diff(np.eye(ORDER + 1), ORDER)[:, 0]
    targets, curves = np.where(known, lines, 0.0), np.where(known, lines, 0.0)
    stiffness = np.full((rows, columns - ORDER), 0.3)
    for most in np.geomspace(1, STIFFNESS, 9):
        bands = np.zeros((ORDER + 1, rows, columns))
        bands[0] = known + 1e-9
        for first, second in itertools.combinations_with_replacement(range(ORDER + 1), 2):
            bands[second - first, :, first : first + columns - ORDER] += stiffness * stencil[first] * stencil[second]
        curves = solveh_banded(bands.reshape(ORDER + 1, -1), targets.ravel(), lower=True).reshape(rows, columns)
        bends = np.diff(curves, ORDER) / spread
        stiffness = most / (1 + most * bends**2 / (STIFFNESS * BREAK**2)) ** 1.5
    return curves


def fitted_gains(
    backend: Backend, recorded: ScanSource, evidence: ScanEvidence, spreads: Sequence[float]
) -> list[Gains | None]:
    """`recorded` is the scan as the gains left it, and `evidence` is of it with any calibration applied."""
    found: list[list[Floats]] = [[] for _ in spreads]
    fits = [
        RingFit(beam, spread) if spread and can_fit_rings(beam) else None
        for beam, spread in zip(evidence.beams, spreads, strict=True)
    ]
    for block in row_blocks(recorded):
        scan = recorded.read_windows(block)
        calibrated = scan if recorded is evidence.source else evidence.source.read_windows(block)
        for index in np.flatnonzero(spreads).tolist():
            frames, spread = as_frames(scan.channels[index].sinogram), spreads[index]
            mean = _mean_view(frames)
            if not np.isfinite(mean).all():
                mean = _mean_view(_bridged(frames))
            errors = np.clip(np.nan_to_num(mean - _smooth_curves(mean, spread)), -6 * spread, 6 * spread)
            if fit := fits[index]:
                errors = fit.refined(
                    backend, as_frames(calibrated.channels[index].sinogram), evidence.model.channel(index), errors
                )
            found[index].append(errors)
    return [
        Gains(np.concatenate(blocks), None, spread * (LEFT_BY_FIT if fit else LEFT_BY_SMOOTHING)) if spread else None
        for blocks, spread, fit in zip(found, spreads, fits, strict=True)
    ]


def ring_findings(evidence: ScanEvidence, spreads: Sequence[float]) -> Iterator[Finding]:
    for index in np.flatnonzero(spreads).tolist():
        cause = f"The gains of channel {index}'s cells are off by {spreads[index]:.1%}, which makes rings."
        finding = mended("rings", cause, spreads[index])
        level = np.mean([np.average(each, weights=np.maximum(each, 1e-9)) for each in evidence.samples])
        remedy = "The sharp ones are corrected, but in so thin an object broad ones remain. Take a new flat field."
        yield (
            replace(finding, remedy=remedy, severity="warning") if np.mean(spreads) > LEAVES_RINGS * level else finding
        )


def rings_left(evidence: ResultEvidence) -> Iterator[Finding]:
    """In the object's shadow, where errors of a counter's thresholds show too."""
    for index, (readings, residuals) in enumerate(
        zip(evidence.central_readings, evidence.central_residuals, strict=True)
    ):
        level = float(evidence.noise[index].level.mean())
        in_shadow = np.fmax(readings, 0).mean(axis=0)[:, 1:-1] > level / 2
        if len(residuals) < 16 or in_shadow.sum() < 24:
            continue
        rough = np.diff(residuals, 2)[:, in_shadow] / np.sqrt(6)
        even, odd = rough[::2].mean(axis=0), rough[1::2].mean(axis=0)
        steady, changing = robust_spread((even + odd) / 2), robust_spread((even - odd) / 2)
        if steady > max(NOTABLE_GAINS * level, 3 * changing):
            yield Finding(
                code="rings",
                cause=(
                    f"Behind the object, the elements of channel {index} still differ by {steady:.2%}, which makes "
                    "rings. Their thresholds or their linearity differ, and no flat field corrects that."
                ),
                size=steady,
                unit="of the flux",
                remedy="Calibrate each element on slabs, with nkm-gpu calibrate --steps (nkm.calibrate_steps).",
            )
            return
