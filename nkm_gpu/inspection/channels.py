"""Channels that are not what they are said to be: swapped with one another, or thresholds' counters given as bins."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.errors import InputError
from nkm_gpu.inspection.air import Air, end_readings
from nkm_gpu.inspection.regression import photon_noise
from nkm_gpu.inspection.scan_evidence import BYPASS, ScanEvidence, column_distances
from nkm_gpu.physics.material import as_materials
from nkm_gpu.values import Floats

# Any of these may be in the object, whatever the basis is. Across their K-edges the harder bin is attenuated more.
AGENTS = ("iodine", "gadolinium", "W", "Au", "Bi")
CLEARLY = 1.03
# Shared charge correlates true bins by up to about 0.3, and counters of which one holds a fifth of the other's by 0.45.
LEAST_CORRELATION, FEWEST_RAYS = 0.4, 200


def _above_air(evidence: ScanEvidence, channel: int, radius: float) -> Floats:
    """Readings within a radius, less what each view's brighter end reads. Masked rays are NaN."""
    lines = evidence.samples[channel] - end_readings(evidence.samples[channel]).min(axis=1)[:, None, None]
    lines[np.isnan(evidence.lines[channel])] = np.nan
    return lines[..., np.abs(column_distances(evidence.beams[channel])) <= radius]


def _levels(first: Floats, second: Floats) -> tuple[float, float]:
    """On the rays that both measured, or where their rays differ, on as many of the brightest as both have."""
    if first.shape == second.shape:
        both = np.isfinite(first + second)
        first, second = first[both], second[both]
    share = min(np.isfinite(lines).mean() if lines.size else 0 for lines in (first, second))
    kept = [np.sort(lines.ravel())[: int(share * lines.size)] for lines in (first, second)]
    return (float(kept[0].mean()), float(kept[1].mean())) if kept[0].size and kept[1].size else (0.0, 0.0)


def _air_error(evidence: ScanEvidence, *channels: int) -> float:
    """The brighter of two noisy ends is too bright, by up to about half of one ray's noise."""
    return 0.7 * max(photon_noise(evidence.lines[index], -np.inf) for index in channels) ** 0.5


def swapped_channels(evidence: ScanEvidence) -> Iterable[Finding]:
    """A spectrum that every material attenuates more must read higher, over the field that all channels see."""
    beams, model = evidence.beams, evidence.model
    if any(beam.views < 8 or beam.columns < 4 or beam.rows != beams[0].rows for beam in beams):
        return ()
    radius = min(np.abs(column_distances(beam)).max() for beam in beams)
    samples = [_above_air(evidence, index, radius) for index in range(len(beams))]
    shares = model.bin_shares(model.typical_paths(np.array(np.clip(np.mean(evidence.samples[0]), 0, 10))))[1]
    jacobian = shares @ model.attenuation.T
    for soft, hard in itertools.permutations(range(len(beams)), 2):
        if (jacobian[soft] / jacobian[hard]).min() < CLEARLY:
            continue
        soft_level, hard_level = _levels(samples[soft], samples[hard])
        if not (
            hard_level > CLEARLY * soft_level > 0.01 and hard_level - soft_level > _air_error(evidence, soft, hard)
        ):
            continue
        # An agent can turn the order round only if it stands out against the matter that it is in.
        agents = shares @ np.transpose([each.at(model.energies) for each in as_materials(AGENTS)])
        if (agents[soft] / agents[hard]).min() >= 0.7:
            raise InputError(
                f"Channel {soft} has the softer spectrum but attenuates less than channel {hard} (mean "
                f"{soft_level:.3g} against {hard_level:.3g}). The channels look swapped: pair each sinogram with its "
                f"own spectrum. {BYPASS}"
            )
    return ()


def _noise_in_air(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Differences across views and columns at once, which leave out the elements' gains and the views' flux."""
    is_air = Air.of(both := (first + second) / 2).rays(both)
    is_air = is_air[1:, :, 1:] & is_air[1:, :, :-1] & is_air[:-1, :, 1:] & is_air[:-1, :, :-1]
    one, other = (
        np.diff(np.diff(np.where(np.isfinite(lines), lines, 0), axis=0), axis=2)[is_air] for lines in (first, second)
    )
    return one, other


def threshold_counters(evidence: ScanEvidence) -> Iterable[Finding]:
    """Bins count different photons, so their noise is independent. Counters of all over each threshold share theirs."""
    weights, beams = evidence.model.mean_weights, evidence.beams
    for pair in itertools.pairwise(range(len(beams))):
        lower, upper = sorted(pair, key=lambda index: weights[index] @ evidence.model.energies)
        detector = evidence.views.channels[lower].detector
        if not beams[lower].same_rays(beams[upper]) or (detector and detector.integrating):
            continue
        one, other = _noise_in_air(evidence.lines[lower], evidence.lines[upper])
        # Without noise, air reads all alike.
        if one.size < FEWEST_RAYS or not np.median(np.abs(one)) > 1e-6:
            continue
        correlation = float(np.sin(np.pi / 2 * np.mean(np.sign(one) * np.sign(other))))
        # If the spectra are those of the counters, the upper one's photons are so much of the lower one's.
        held = weights[upper] > 0.2 * weights[upper].max()
        stated = np.sqrt(np.min(weights[lower, held] / weights[upper, held]))
        if LEAST_CORRELATION + stated / 2 + 3 / np.sqrt(one.size) < correlation < 0.98:
            yield Finding(
                code="counters",
                cause=(
                    f"The noise of channels {lower} and {upper} is correlated by {correlation:.2f}, so they share "
                    "their photons: they look like counters of all photons over each threshold, and not like bins."
                ),
                size=correlation,
                unit="correlation",
                remedy="All values are wrong if so. Import them with counters='thresholds' (--counters thresholds).",
            )
            return
