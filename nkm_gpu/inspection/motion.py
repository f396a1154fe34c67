"""An object that moved or changed between the channels.

No matter attenuates a harder spectrum more than a softer one, or only the softer one. With an absorption edge among the
materials the first need not hold, and nothing is said.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.data.finding import Finding
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.inspection.regression import MAD_TO_SIGMA, robust_spread
from nkm_gpu.inspection.result_evidence import ResultEvidence
from nkm_gpu.physics.material import Material
from nkm_gpu.values import Floats

# In shares of the object's typical attenuation.
LEAST_CONFLICT, LEAST_SPOT, LARGEST_STEP = 0.22, 0.1, 0.45
LEAST_PLACES = 3
# Across the image, for broad changes and for spots.
BLOCKS, FINE_BLOCKS = 64, 256
# In fine blocks: how near an edge a spot may be, and how far round it the image is looked at.
EDGE_REACH, SURROUNDINGS = 4, 12
MOST_CANDIDATES, MOST_PLAIN = 2000, 50


class Change(NamedTuple):
    share: float
    worst: NDArray[np.intp]
    """The block's (slice, y, x)."""


def _in_blocks(images: Floats, factor: int) -> Floats:
    return binned(binned(images, factor, -1), factor, -2)


def _dense_values(image: Floats) -> Floats:
    return image[image > 0.3 * np.percentile(image, 95)]


def _windows(images: Floats, centers: NDArray[np.intp], reach: int) -> Floats:
    """(centers, values): the square round each (slice, y, x)."""
    steps, (slices, y, x) = np.arange(-reach, reach + 1), centers.T[:, :, None, None]
    rows, columns = np.clip(y + steps[:, None], 0, images.shape[1] - 1), np.clip(x + steps, 0, images.shape[2] - 1)
    return images[slices, rows, columns].reshape(len(centers), steps.size**2)


def _broad_change(soft: Floats, hard: Floats, typical: float, largest_ratio: float) -> Change | None:
    # Mixtures beyond the basis materials are real, within these ratios.
    conflict = np.maximum(0.9 * hard - soft, soft / (1.3 * max(largest_ratio, 3)) - hard)
    conflict = np.where(np.maximum(soft, hard) > 0.3 * typical, conflict, 0) / typical
    noise = robust_spread(np.diff(soft - hard)) / typical
    places = int((conflict > LEAST_CONFLICT + 5 * noise).sum())
    worst = np.array(np.unravel_index(conflict.argmax(), conflict.shape))
    return Change(places / _dense_values(hard).size, worst) if places >= LEAST_PLACES else None


def _spot(soft: Floats, hard: Floats, typical: float, least_ratio: float) -> Change | None:
    """Holes in the softer image alone, deeper than the lightest plastic would be. The prior leaves them too shallow
    for the broad test. Edges, and wrong spectra, can push the ratio as low, so the surroundings must be plain.
    """
    conflict = (hard - soft / least_ratio) / typical
    candidates = np.argwhere((conflict > LEAST_SPOT) & (hard > 0.5 * typical))
    candidates = candidates[np.argsort(-conflict[tuple(candidates.T)])[:MOST_CANDIDATES]]
    plain = candidates[np.ptp(_windows(hard, candidates, EDGE_REACH), axis=1) < LARGEST_STEP * typical][:MOST_PLAIN]
    around = _windows(conflict, plain, SURROUNDINGS)
    usual = np.median(around, axis=1)
    noise = MAD_TO_SIGMA * np.median(np.abs(around - usual[:, None]), axis=1)
    holes = plain[conflict[tuple(plain.T)] > np.maximum(LEAST_SPOT + np.maximum(usual, 0), usual + 8 * noise)]
    return Change(len(holes) / np.count_nonzero(hard > 0.5 * typical), holes[0]) if len(holes) >= LEAST_PLACES else None


def _finding(change: Change, channels: tuple[int, int], grid: Grid, block: int) -> Finding:
    (x, y, _), (row, column) = grid.coordinates(), change.worst[1:] * block + block // 2
    return Finding(
        code="changed-object",
        cause=(
            f"In {100 * change.share:.2g}% of the object, most at x = {x[column]:.2f} and y = {y[row]:.2f} cm, "
            f"channels {channels[0]} and {channels[1]} disagree as no material can: it moved or changed between them."
        ),
        size=change.share,
        unit="of the object",
        remedy="Basis images are wrong there. Scan the channels closer in time, or hold the object still.",
    )


def changed_object(evidence: ResultEvidence) -> list[Finding]:
    jacobian, model, size = evidence.jacobian, evidence.model, min(evidence.images.shape[-2:])
    if size < 24:
        return []
    blocks = max(2, size // BLOCKS), max(1, size // FINE_BLOCKS)
    broad, fine = (_in_blocks(evidence.attenuations, n) for n in blocks)
    lightest = evidence.bin_shares @ Material.named("polyethylene").at(model.energies)
    for soft, hard in itertools.permutations(range(len(jacobian)), 2):
        ratios, dense = jacobian[soft] / jacobian[hard], _dense_values(broad[hard])
        if ratios.min() < 1.03 or not dense.size or (typical := float(np.median(dense))) <= 0:
            continue
        if change := _broad_change(broad[soft], broad[hard], typical, ratios.max()):
            return [_finding(change, (soft, hard), evidence.grid, blocks[0])]
        if change := _spot(fine[soft], fine[hard], typical, min(ratios.min(), lightest[soft] / lightest[hard])):
            return [_finding(change, (soft, hard), evidence.grid, blocks[1])]
    return []
