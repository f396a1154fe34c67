"""What the solvers met on their way: rays whose small system was not solved, metal, and a bad end."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.data.finding import Finding
from nkm_gpu.evidence.result_evidence import ResultEvidence

# When more of the usable rays than this find no solution, the spectra or the data are wrong.
LARGE_SHARE = 0.2


def too_many_unsolved(counts: Mapping[Status, int]) -> bool:
    usable = sum(counts.values()) - counts[Status.INVALID_DATA]
    return not usable or counts[Status.ITERATION_LIMIT] + counts[Status.NO_SOLUTION] > LARGE_SHARE * usable


def unsolved_rays(counts: Mapping[Status, int], remedy: str) -> Iterator[Finding]:
    rays = sum(counts.values())
    if unsolved := rays - counts[Status.CONVERGED]:
        listed = [f"{counts[key]:,} {key.name.lower().replace('_', ' ')}" for key in list(Status)[1:] if counts[key]]
        failed = too_many_unsolved(counts)
        yield Finding(
            code="unsolved-rays",
            cause=f"{unsolved:,} of {rays:,} rays were not solved: {', '.join(listed)}.",
            size=unsolved / rays,
            unit="of the rays",
            remedy="So many point to wrong spectra or data: check them, or calibrate." if failed else remedy,
            severity="failure" if failed else "warning",
        )


def solver_outcome(evidence: ResultEvidence) -> Iterator[Finding]:
    counts = dict(evidence.statuses)
    # Masked rays have a finding of their own, unless they are all that there is.
    if counts[Status.INVALID_DATA] < sum(counts.values()):
        counts[Status.INVALID_DATA] = 0
    yield from unsolved_rays(counts, "They were down-weighted or left out; method='one-step' uses them in full.")
    if share := evidence.metal_share:
        cause = f"{share:.0%} of the rays cross metal, and were down-weighted."
        remedy = "Do not trust values in the metal or beside it."
        yield Finding(code="metal", cause=cause, size=share, unit="of the rays", remedy=remedy)
    if epochs := evidence.diverged_after:
        cause, remedy = "The iteration diverged; these are its last valid images.", "Lower the relaxation."
        yield Finding(code="divergence", cause=cause, size=epochs, unit="epochs", remedy=remedy, severity="failure")
    if evidence.distance_left > 1:
        yield Finding(
            code="not-converged",
            cause=f"The run reached max_epochs at {evidence.distance_left:.2g} times its tolerance from the minimum.",
            size=evidence.distance_left,
            unit="times the tolerance",
            remedy="Weakly seen materials may be off. Raise max_epochs.",
        )
