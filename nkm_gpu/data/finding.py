"""Something that was noticed about a scan or a result."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from nkm_gpu.errors import number, one_of

SEVERITIES = ("mended", "warning", "failure")
# A basis image that is off by this share of the object's attenuation is worth a warning: 0.3 mg/ml of iodine in water.
NOTABLE_SHIFT = 0.01
# What each cause also makes the data look like.
_DISAGREEMENT = ("changed-object", "spectra-or-scatter", "residual")
_DISPLACEMENT = (*_DISAGREEMENT, "channel-shift")
SYMPTOMS = {
    **dict.fromkeys(("channel-shift", "saturated", "counters"), _DISAGREEMENT),
    **dict.fromkeys(("axis", "direction", "short-arc", "partial-field", "outside-grid", "metal"), _DISPLACEMENT),
    "shifted-short-scan": (*_DISPLACEMENT, "metal"),
}


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One finding. docs/troubleshooting.md lists the codes.

    Attributes
    ----------
    code
        A name that stays the same in later releases, such as "axis".
    cause, remedy
        In words.
    size, unit
        How large it is, such as 4.1 "columns".
    severity
        "mended" was corrected and is only recorded; "warning" may spoil the images; after a "failure" they cannot be
        used, and the commands exit with status 1.

    Examples
    --------
    >>> print(nkm.Finding(code="axis", cause="The axis is off.", size=4.1, unit="columns", remedy="Run align."))
    The axis is off. Run align.
    """

    code: str
    cause: str
    size: float
    unit: str
    remedy: str = ""
    severity: str = "warning"

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", number("A finding's size", self.size))
        one_of("A finding's severity", self.severity, SEVERITIES)

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()


def mended(code: str, cause: str, size: float) -> Finding:
    """For a flaw of the flat field."""
    remedy = "A reconstruction with the default settings corrects this."
    return Finding(code=code, cause=cause, size=size, unit="of the flux", remedy=remedy, severity="mended")


def warnings_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(str(finding) for finding in findings if finding.severity != "mended")


def report_to(log: logging.Logger, findings: Iterable[Finding]) -> None:
    for finding in findings:
        log.log(logging.INFO if finding.severity == "mended" else logging.WARNING, "%s", finding)


def without_symptoms(findings: Iterable[Finding]) -> list[Finding]:
    """Drops what is only a sign of a cause that has been named."""
    findings = list(findings)
    warnings = [finding for finding in findings if finding.severity != "mended"]
    explained = {symptom for finding in warnings for symptom in SYMPTOMS.get(finding.code, ())}
    # Slices beyond all rays do not disturb the others, but missing directions do.
    if any(finding.code == "incomplete" and finding.unit != "slices" for finding in warnings):
        explained.update(_DISAGREEMENT)
    if any(
        finding.code != "residual" and finding.code in (*_DISAGREEMENT, "rings", "flux-drift", "incomplete")
        for finding in warnings
    ):
        explained.add("residual")
    return [finding for finding in findings if finding.code not in explained]
