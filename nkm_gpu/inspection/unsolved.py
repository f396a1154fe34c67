"""Rays whose small system was not solved."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.data.finding import Finding

# When more of the usable rays than this find no solution, the spectra or the data are wrong.
LARGE_SHARE = 0.2


def too_many_unsolved(counts: Mapping[Status, int]) -> bool:
    usable = sum(counts.values()) - counts[Status.INVALID_DATA]
    return not usable or counts[Status.ITERATION_LIMIT] + counts[Status.NO_SOLUTION] > LARGE_SHARE * usable


def unsolved_rays(status: Array, remedy: str, unmeasured: int = 0) -> Iterator[Finding]:
    """`unmeasured` rays were known to hold no data, and are not counted."""
    if not status.size or not int(status.max()):
        return
    counts = {reason: int((status == int(reason)).sum()) for reason in list(Status)[1:]}
    counts[Status.INVALID_DATA] -= unmeasured
    if not any(counts.values()):
        return
    listed = ", ".join(
        f"{count:,} {reason.name.lower().replace('_', ' ')}" for reason, count in counts.items() if count
    )
    failed = too_many_unsolved({Status.CONVERGED: status.size - sum(counts.values()), **counts})
    yield Finding(
        code="unsolved-rays",
        cause=f"{sum(counts.values()):,} of {status.size:,} rays were not solved: {listed}.",
        size=sum(counts.values()) / status.size,
        unit="of the rays",
        remedy="So many point to wrong spectra or data: check them, or calibrate." if failed else remedy,
        severity="failure" if failed else "warning",
    )
