"""The convergence conditions for a set of spectra and materials, in numbers and in words."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.data.arguments import plane_or_volume
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import Scan, as_scan
from nkm_gpu.data.scan_source import InMemory, ScanSource, frames_shape
from nkm_gpu.errors import InputError, frozen_array, one_of
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.correct import examine
from nkm_gpu.inspection.inspect import inspect_corrected
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.physics.material import Material, MaterialLike, as_materials
from nkm_gpu.physics.model import WORST_CONDITION, SpectralModel
from nkm_gpu.physics.model_errors import CAUSES, ModelErrors
from nkm_gpu.physics.quantities import has_attenuation
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.pipeline.decompose import forward_model
from nkm_gpu.projection.rows import ROW_PROJECTORS, RowSet
from nkm_gpu.solvers import conditions

# Without a scan, paths run up to this reading in the least attenuating material, and a third of it in the others.
DEFAULT_LEVEL = 6.0
SAMPLED_PATHS = 400
# Verdicts by condition number, which is about how many times noisier the worst mixture is than the best.
SEPARATION = ((20, "well"), (60, "fairly well"), (1000, "poorly"), (WORST_CONDITION, "barely"))
VMI_ENERGY = 70

# For each cause, each map's name with its unit, and its shift.
Sensitivity = dict[str, dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Report:
    """`print` it for the summary. `kappa_f` is the least and the greatest over the paths.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.check(spectra).materials
    ('water', 'bone')
    """

    materials: tuple[str, ...]
    mean_energies: tuple[float, ...]
    gamma_b: float
    gamma_bound: float
    empirical_gamma: float
    kappa_f: tuple[float, float]
    sign_condition: conditions.SignCondition | None
    strictly_convex: bool
    least_curvature: float
    rate: float | None
    """The theorem's factor for each step of the maximum residual rule; None where it gives no guarantee."""
    condition: float
    """Of the Jacobian at a typical ray, each material scaled to unit attenuation."""
    findings: tuple[Finding, ...] = ()
    """What a scan's data show without being reconstructed."""
    sensitivity: Sensitivity | None = None
    """For a scan with no calibration: how far each map would move for 1 mm of aluminium, and for 1% of scatter."""
    is_of_a_scan: bool = False

    def __str__(self) -> str:
        sign, theta = self.sign_condition, 1 / math.sqrt(len(self.mean_energies))
        signs = "does not apply: it needs as many spectra as materials"
        if sign:
            signs = (
                f"{'holds' if sign.holds else 'fails'}: {sign.positive:,} products positive, {sign.negative:,} negative"
            )
            signs += "" if sign.exhaustive else ", in a random sample"
        curved = self.least_curvature > 1e-12
        rows = {
            "spectra (mean keV)": ", ".join(f"{energy:.1f}" for energy in self.mean_energies),
            "materials": ", ".join(self.materials),
            "gamma_B": (
                f"{'at least ' if self.gamma_b >= 1 else ''}{self.gamma_b:.3g}; simple bound {self.gamma_bound:.3g}"
            ),
            "gamma on these paths": f"{self.empirical_gamma:.3g}",
            "kappa_F per ray": f"{self.kappa_f[0]:.3g} to {self.kappa_f[1]:.3g}",
            "sign condition": signs,
            "strictly convex": "yes" if self.strictly_convex else "no",
            "level sets": f"mean curvature at least {self.least_curvature:.2g}"
            + (", which rules out the tangential cone condition" if curved else ""),
            "theorem's condition": (
                f"gamma_B kappa_F < {theta / (2 + theta):.3g}; here {self.gamma_b * self.kappa_f[1]:.3g}"
            ),
        }
        guarantee = (
            "The paper's guarantee does not hold. That is usual for real spectra: the condition is sufficient, not "
            "necessary, and NKM usually converges all the same."
            if self.rate is None
            else f"The paper's guarantee holds: each maximum-residual step leaves at most {self.rate:.6g} of the error."
        )
        how = next((word for limit, word in SEPARATION if self.condition <= limit), None)
        separation = (
            f"These spectra separate these materials {how}: the least visible mixture is about {self.condition:.0f} "
            "times noisier than the most visible."
            if how
            else "These spectra cannot separate these materials. Use fewer materials, or spectra that differ more."
        )
        table = "\n".join(f"{name:<22}{value}" for name, value in rows.items())
        noticed = [
            textwrap.fill(f"{finding.code}: {finding}", 100, subsequent_indent="  ") for finding in self.findings
        ]
        warnings = sum(finding.severity != "mended" for finding in self.findings)
        verdict = (
            f"The scan has {warnings} problem{'s' * (warnings > 1)} that may spoil the images."
            if warnings
            else "Nothing that would spoil the images shows in the scan's data. A reconstruction checks more."
        )
        paragraphs = [separation, *([statement(self.sensitivity)] if self.sensitivity else [])]
        listed = f"The paper's conditions for convergence:\n{table}"
        return "\n\n".join(
            [
                *[verdict] * self.is_of_a_scan,
                *noticed,
                *(textwrap.fill(each, 100) for each in paragraphs),
                listed,
                textwrap.fill(guarantee, 100),
            ]
        )


def _box_of_paths(model: SpectralModel, level: float) -> Any:
    longest = level / model.jacobian(model.typical_paths(np.array(level / 2))).mean(axis=0)
    longest[longest < longest.max()] /= 3
    steps = np.linspace(0, 1, max(2, min(20, round(SAMPLED_PATHS ** (1 / longest.size))))) ** 2
    return (np.array(list(itertools.product(steps, repeat=longest.size))) * longest).T


def check(
    scan_or_spectra: Scan | Iterable[Spectrum],
    materials: Iterable[MaterialLike] = ("water", "bone"),
    *,
    paths: ArrayLike | None = None,
) -> Report:
    """What a scan's data show to be wrong, how well the spectra separate the materials, and the paper's conditions.

    Parameters
    ----------
    scan_or_spectra, materials
        A scan, or only its channels' spectra; and the basis.
    paths
        (materials, ...) in g/cm2, over which the conditions are taken. As long as the scan's unless given.

    Returns
    -------
    diagnostics.Report
        Print it for a summary.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> report = nkm.check(spectra, ["water", "iodine"])
    >>> "separate these materials" in str(report)
    True
    """
    if isinstance(scan_or_spectra, Scan):
        return check_source(InMemory(scan_or_spectra), materials, paths)
    return _report(as_spectra(scan_or_spectra), as_materials(materials), paths, DEFAULT_LEVEL, ())


def check_source(source: ScanSource, materials: Iterable[MaterialLike], paths: ArrayLike | None = None) -> Report:
    basis = as_materials(materials)
    try:
        _, evidence, findings = examine(CpuBackend(), source, basis, None)
        findings += inspect_corrected(evidence)
    except InputError as error:
        evidence = ScanEvidence(source, [np.ones(frames_shape(source, k)[:2]) for k in range(len(source.beams))], basis)
        findings = [Finding(code="refused", cause=str(error), size=1, unit="scan", severity="failure")]
    spectra = [channel.spectrum for channel in evidence.views.channels]
    level = float(np.mean([np.percentile(sample, 99) for sample in evidence.samples]))
    report = _report(spectra, basis, paths, level, tuple(findings))
    is_open = evidence.views.calibration is None and report.condition <= WORST_CONDITION
    return replace(
        report, is_of_a_scan=True, sensitivity=sensitivity(evidence.model, min(level, 20)) if is_open else None
    )


def _report(
    spectra: Sequence[Spectrum],
    basis: Sequence[Material],
    paths: ArrayLike | None,
    level: float,
    findings: tuple[Finding, ...],
) -> Report:
    model = SpectralModel.of(spectra, basis)
    paths = _box_of_paths(model, float(np.clip(level, 0.01, 20))) if paths is None else paths
    kappa, gamma = conditions.kappa_f(spectra, basis, paths), conditions.gamma_b(spectra, basis)
    sign = conditions.sign_condition(spectra, basis) if model.channels == len(basis) else None
    rate = conditions.guaranteed_rate(gamma, float(kappa.max()), 1 / math.sqrt(model.channels))
    return Report(
        materials=tuple(material.name for material in basis),
        mean_energies=tuple(spectrum.mean_energy for spectrum in spectra),
        gamma_b=gamma,
        gamma_bound=conditions.gamma_bound(spectra, basis),
        empirical_gamma=conditions.empirical_gamma(spectra, basis, paths),
        kappa_f=(float(kappa.min()), float(kappa.max())),
        sign_condition=sign,
        strictly_convex=conditions.strictly_convex(spectra, basis),
        least_curvature=float(conditions.level_set_curvature(spectra, basis, paths).min()),
        rate=rate if sign is None or sign.holds else None,
        condition=model.condition(),
        findings=findings,
    )


def system_kappa_f(
    scan: Scan, materials: Iterable[MaterialLike], grid: Grid, images: ArrayLike, *, projector: str = "exact"
) -> float:
    """kappa_F of the whole system's Jacobian K' at `images`. It takes a dense SVD, so only for small systems.

    Examples
    --------
    >>> beam, grid, images = nkm.ParallelBeam(np.arange(9) / 3, 8, 0.7), nkm.Grid(3, 1), np.ones((2, 3, 3))
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(images, grid, ["water", "bone"], spectra, beam)
    >>> nkm.diagnostics.system_kappa_f(scan, ["water", "bone"], grid, images) > 1
    True
    """
    basis, channels = as_materials(materials), as_scan(scan).channels
    grid, values = plane_or_volume(grid, channels[0].geometry, None), frozen_array("images", images)
    if values.shape != (len(basis), *grid.shape):
        raise InputError(f"images has shape {values.shape}, but must be {(len(basis), *grid.shape)}.")
    entries = values.size * sum(math.prod(channel.geometry.shape) for channel in channels)
    require_memory("The dense Jacobian", 32 * entries, "Use a smaller grid and fewer rays.")
    blocks = []
    for channel in channels:
        rows = (
            RowSet([channel.geometry], grid, one_of("projector", projector, ROW_PROJECTORS), np.float64)
            .matrix()
            .toarray()
        )
        paths = (values.reshape(len(basis), -1) @ rows.T).reshape(len(basis), -1, channel.geometry.columns)
        gradients = forward_model(paths, [channel.spectrum], basis, gradient=True, device="cpu")[1]
        blocks.append(np.hstack([slopes.reshape(-1, 1) * rows for slopes in gradients[0]]))
    return float(conditions.scaled_condition(np.vstack(blocks)))


def sensitivity(model: SpectralModel, deepest_reading: float) -> Sensitivity:
    """The mean shifts in a cylinder of the background material that attenuates as much as the object."""
    thickest = float(
        np.mean(
            [model.background_paths(index, np.array(max(deepest_reading, 0.01))) for index in range(model.channels)]
        )
    )
    shifts = ModelErrors.of(model, thickest).in_a_cylinder(model.materials[model.background].density or 1.0)
    found = {}
    for cause, shift in zip(CAUSES, shifts, strict=True):
        found[cause] = {
            f"{each.name} (mg/ml)": 1000 * float(by) for each, by in zip(model.materials, shift, strict=True)
        }
        if has_attenuation(model.materials, VMI_ENERGY):
            change = shift @ [material.at(VMI_ENERGY) for material in model.materials]
            found[cause][f"{VMI_ENERGY} keV (HU)"] = float(1000 * change / Material.named("water").at(VMI_ENERGY))
    return found


def statement(shifts: Sensitivity) -> str:
    sentences = [
        f"{cause[0].upper()}{cause[1:]} would move "
        + ", ".join(f"{name} by {by:+.{2 if abs(by) < 10 else 0}f}" for name, by in maps.items())
        + "."
        for cause, maps in shifts.items()
    ]
    return " ".join(["The spectra are not calibrated, and the data may hold no sign of an error in them.", *sentences])
