"""Readings that do not grow with the path as the spectra say: a wrong spectrum, or scatter."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nkm_gpu.data.finding import NOTABLE_SHIFT, Finding
from nkm_gpu.evidence.nonlinearity import Nonlinearity, nonlinearity
from nkm_gpu.evidence.result_evidence import ResultEvidence
from nkm_gpu.inspection.residual import large_residual
from nkm_gpu.physics.material import Material

# In standard errors, which here already allow for the worst that clean scans leave.
SHOWN = 3.0
# How near water's attenuation a filter must bring the bulk: this share of it, and of the change that the filter makes.
LIKE_WATER, OF_CHANGE = 0.008, 0.15


def _filter_that_leaves_water(evidence: ResultEvidence, found: Nonlinearity) -> float:
    """In mm, or 0. A thin sample hardly hardens the beam, so a filter leaves no trace in it but a negative agent.

    Fat and plastics read so too. But the filter that would remove their agent does not leave them with water's density.
    """
    model, attenuation = evidence.model, evidence.jacobian.mean(axis=0)
    if evidence.is_calibrated or model.materials[model.background] != Material.named("water"):
        return 0.0
    is_agent = np.arange(attenuation.size) != model.background
    excess, effect = (attenuation / attenuation[model.background] * each for each in (found.bulk, found.effects[0]))
    if not effect[is_agent].any():
        return 0.0
    thickness = float(excess[is_agent] @ effect[is_agent] / (effect[is_agent] @ effect[is_agent]))
    is_water = abs(excess.sum() - thickness * effect.sum() - 1) < LIKE_WATER + OF_CHANGE * abs(thickness * effect.sum())
    shown = found.estimates[0]
    return (
        thickness if is_water and thickness > 0 and (thickness - shown.size) < 3 * shown.error + thickness / 2 else 0.0
    )


def wrong_hardening(evidence: ResultEvidence) -> Iterator[Finding]:
    # On a few columns the pixels' own errors are as large.
    if evidence.outline.truncation or min(beam.columns for beam in evidence.beams) < 40:
        return
    if (found := nonlinearity(evidence)) is None:
        return
    attenuation = evidence.jacobian.mean(axis=0)

    def shift_by(cause: int, size: float) -> float:
        return float(np.abs(size * found.effects[cause] * attenuation).max() / (found.bulk @ attenuation))

    # Scatter only adds. Where both causes show, either may be the true one, so one that matters comes first.
    significances = [found.estimates[0].significance, found.estimates[1].size / found.estimates[1].error]
    shown = [(cause, each.size) for cause, each in enumerate(found.estimates) if significances[cause] > SHOWN]
    shown.sort(key=lambda each: (shift_by(*each) > NOTABLE_SHIFT, significances[each[0]]))
    cause, size = shown[-1] if shown else (0, _filter_that_leaves_water(evidence, found))
    shift = shift_by(cause, size)
    # If the images hardly move, it is still the name for a residual that would otherwise be unexplained.
    if shift <= NOTABLE_SHIFT and not (shown and any(large_residual(evidence))):
        return
    amount = (
        f"{abs(size):.2g} mm {'more' if size > 0 else 'less'} aluminium" if cause == 0 else f"{size:.2g}% of scatter"
    )
    sign = "The readings follow the path length" if shown else "Most of the object reads like water"
    remedy = (
        "The calibration does not suit this object. Use a phantom of its size and make-up, scanned with the same "
        "settings."
        if evidence.is_calibrated
        else "Run nkm-gpu calibrate (nkm.calibrate) on a phantom."
    )
    yield Finding(
        code="spectra-or-scatter",
        cause=(
            f"{sign} as with {amount} than the model has, which shifts a basis image by {shift:.1%} of the "
            "attenuation. "
            "The spectrum is off, or there is scatter."
        ).replace("scatter than the model has", "scatter"),
        size=shift,
        unit="of the readings",
        remedy=f"Values are shifted and cupped. {remedy}",
    )
