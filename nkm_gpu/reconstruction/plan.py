"""The plan stage: the method, the projector, the domain, and parts that fit in memory. It is made once."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.cuda_launches import QUAD
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.scan import PART_SLICES
from nkm_gpu.data.scan_source import Window, share_rays
from nkm_gpu.data.settings import Settings
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import turns_about_z
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.corrections import CorrectedScan
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.projection.line_integrals import footprint_obstacles
from nkm_gpu.reconstruction.domain import Domain
from nkm_gpu.reconstruction.memory import Peak, Room, Workload
from nkm_gpu.reconstruction.method import Method
from nkm_gpu.reconstruction.slabs import OVERLAP, Slabs

# Thinner slabs would be mostly overlap.
THINNEST_SLAB = 4


@dataclass(frozen=True)
class Part:
    """Some slices of a stack or a volume, or the only one, with the rays that they need."""

    slices: range
    windows: tuple[Window, ...]
    domain: Domain
    peak: Peak


@dataclass(frozen=True, kw_only=True)
class Plan:
    """`whole` is the part that would hold everything. Slices of a volume that lie beyond it are zero."""

    settings: Settings
    device: str
    projector: str
    beams: Sequence[Beam]
    materials: int
    grid: Grid
    stack: int | None
    whole: Part
    parts: tuple[Part, ...] = ()
    distinct_beams: int
    """One if the solver takes all channels of a ray together, and otherwise as many as there are channels."""
    holds_object: bool
    """Whether the grid that was asked for does."""
    findings: tuple[Finding, ...]
    reviewed: tuple[NDArray[np.intp], ...]
    """The views of each channel that the review looks at."""
    uncounted_rays: int
    """What must be added to the parts' masked rays to give the scan's."""

    @property
    def method(self) -> Method:
        return Method.of(self.settings)

    @property
    def depth(self) -> int:
        return self.stack or self.grid.extent[2]

    @property
    def is_whole(self) -> bool:
        return len(self.parts[0].slices) == self.depth

    @property
    def pixel_sizes(self) -> tuple[float, float]:
        return self.grid.pixel_size, self.whole.domain.widest.pixel_size

    def __str__(self) -> str:
        def told(grid: Grid) -> str:
            return f"{' x '.join(map(str, grid.shape))}, with pixels of {grid.pixel_size:.4g} cm"

        domain, peak = self.whole.domain, Peak(*np.max([part.peak for part in self.parts], axis=0))
        second = (
            "FBP" if self.method.by_fbp else f"prior {self.settings['prior']}" if self.method.has_prior else "no prior"
        )
        lines = {
            "method": f"{self.settings['method']}, {second}, {self.settings['precision']}",
            "projector": self.projector,
            "device": self.device,
            "grid": told(self.grid) + (f"; a stack of {self.stack}" if self.stack else ""),
            "solved on": told(domain.solved.grid()),
            "surroundings": told(domain.widest) if domain.surroundings else "none",
            "parts": f"{len(self.parts)}, of up to {len(self.parts[0].slices)} of {self.depth} slices",
            "memory": f"{peak.host / 1e9:.3g} GB"
            + (f", and {peak.device / 1e9:.3g} GB on the GPU" if peak.device else ""),
        }
        return "\n".join(f"{name:<14}{value}" for name, value in lines.items())


def _part(plan: Plan, slabs: Slabs | None, slices: range, room: Room) -> Part:
    windows, domain, count = plan.whole.windows, plan.whole.domain, 1
    if slabs and slices != plan.whole.slices:
        windows = slabs.windows(slices)
        domain = (
            Domain.only(plan.grid, slices)
            if plan.method.by_fbp
            else domain.slab(slices, slabs.object_heights(windows), OVERLAP)
        )
    elif plan.stack:
        windows = tuple(Window(slice(None), slice(slices.start, slices.stop)) for _ in windows)
        # Lines are padded to whole vectors.
        count = 1 if len(slices) == 1 else -(-len(slices) // QUAD) * QUAD if room.device is not None else PART_SLICES
    shapes = [
        (
            np.arange(beam.views)[views].size,
            len(range(beam.rows or 1)[rows if beam.rows and rows else slice(None)]),
            beam.columns,
        )
        for beam, (views, rows) in zip(plan.beams, windows, strict=True)
    ]
    job = Workload(
        shapes,
        domain.solved.grid(),
        plan.materials,
        plan.settings["precision"],
        plan.projector,
        plan.method,
        plan.distinct_beams == 1,
    )
    peak = job.peak(count, room, domain.widest if domain.surroundings else None, is_part=len(slices) < plan.depth)
    return Part(slices, windows, domain, peak)


def _part_sizes(plan: Plan, room: Room) -> Iterator[int]:
    """From the largest down."""
    if plan.stack and not plan.method.one_slice_at_a_time:
        yield from (PART_SLICES,) if room.device is None else (PART_SLICES, 8, QUAD)
    size, count = 1 if plan.stack else len(plan.whole.slices), 1
    yield size
    while plan.method.adapts and turns_about_z(plan.beams) and size > THINNEST_SLAB:
        count = math.ceil(1.2 * count)
        yield (size := math.ceil(len(plan.whole.slices) / count))


def _with_parts(plan: Plan, slabs: Slabs | None, room: Room, part_size: int | None) -> Plan:
    for size in [part_size] if part_size else _part_sizes(plan, room):
        ranges = [range(*ends) for ends in pieces(plan.whole.slices.start, plan.whole.slices.stop, size)]
        plan = replace(plan, parts=tuple(_part(plan, slabs, slices, room) for slices in ranges))
        result = (
            plan.materials
            * plan.depth
            * math.prod(plan.grid.shape[-2:])
            * np.dtype(plan.settings["precision"]).itemsize
        )
        left = room if plan.is_whole else room.beside_result(result)
        peak = Peak(*np.max([part.peak for part in plan.parts], axis=0))
        if peak.fits(left):
            return plan
    peak.require(
        "Even a thin slab of this reconstruction" if slabs and len(ranges) > 1 else "This reconstruction", left
    )
    return plan


def make_plan(evidence: ScanEvidence, grid: Grid, settings: Settings, room: Room, part_size: int | None = None) -> Plan:
    """For the corrected scan. A `part_size` is that of a run to be resumed. Refuses what cannot fit."""
    method, beams, findings = Method.of(settings), evidence.beams, []
    slices, windows = range(evidence.source.slices or grid.extent[2]), (Window(slice(None)),) * len(beams)
    slabs = Slabs(grid, evidence.outline) if method.adapts and beams[0].rows and turns_about_z(beams) else None
    if slabs:
        slices, windows = slabs.measured, slabs.windows(slabs.measured)
        if unmeasured := grid.shape[0] - len(slices):
            cause = f"{unmeasured} of the grid's {grid.shape[0]} slices lie beyond all rays, and are zero."
            findings.append(Finding(code="incomplete", cause=cause, size=unmeasured, unit="slices"))
    domain = as_asked = Domain.only(grid, slices if slabs else None)
    if method.adapts:
        domain = as_asked.around(evidence.outline, slabs.object_heights(windows) if slabs else None)
    holds_object = domain.widest.shape == as_asked.widest.shape and not domain.surroundings
    if method.by_fbp or domain.holds_source_of(beams):
        domain = as_asked

    projector = settings["projector"]
    if method.wants_footprints and (obstacle := footprint_obstacles(beams, domain.widest)):
        # Traced lines take one grid, and no coarse one round it.
        projector, domain = "exact", as_asked if domain.surroundings else domain
        cause = f"Footprints cannot take this geometry, since {obstacle}. Single lines were traced, which is slower."
        findings += [] if method.by_fbp else [Finding(code="traced", cause=cause, size=1, unit="geometry")]
    corrected = evidence.source if isinstance(evidence.source, CorrectedScan) else None
    is_joint = projector == "footprint" and method.has_prior and share_rays(beams)
    plan = Plan(
        settings=settings,
        device=room.name,
        projector=projector,
        beams=beams,
        materials=len(evidence.materials),
        grid=grid,
        stack=evidence.source.slices,
        whole=Part(slices, windows, domain, Peak(0, 0)),
        distinct_beams=1 if method.two_step or is_joint else len(beams),
        holds_object=holds_object,
        findings=tuple(findings),
        reviewed=tuple(evidence.views_within(index, cast(slice, own.views)) for index, own in enumerate(windows)),
        uncounted_rays=corrected.uncounted_rays(windows) if corrected else 0,
    )
    if corrected:
        room = room._replace(corrected_copies=1 + 2 * any(corrected.corrections.chain.scatter))
    return _with_parts(plan, slabs, room, part_size)
