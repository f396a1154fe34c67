"""Counters of all photons over each threshold that are given as if they were the bins between thresholds.

Bins count different photons, so their noise is independent. Such counters share theirs.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from nkm_gpu.data.finding import Finding
from nkm_gpu.inspection.air import Air
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.values import Floats

# Shared charge correlates true bins by up to about 0.3, and counters of which one holds a fifth of the other's by 0.45.
LEAST_CORRELATION, FEWEST_RAYS = 0.4, 200


def _noise_in_air(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Differences across views and columns at once, which leave out the elements' gains and the views' flux."""
    is_air = Air.of(both := (first + second) / 2).rays(both)
    is_air = is_air[1:, :, 1:] & is_air[1:, :, :-1] & is_air[:-1, :, 1:] & is_air[:-1, :, :-1]
    one, other = (
        np.diff(np.diff(np.where(np.isfinite(lines), lines, 0), axis=0), axis=2)[is_air] for lines in (first, second)
    )
    return one, other


def threshold_counters(evidence: ScanEvidence) -> Iterable[Finding]:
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
                    "their "
                    "photons: they look like counters of all photons over each threshold, and not like bins."
                ),
                size=correlation,
                unit="correlation",
                remedy="All values are wrong if so. Import them with counters='thresholds' (--counters thresholds).",
            )
            return
