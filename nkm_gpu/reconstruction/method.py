"""What the settings ask for, and whether this geometry can have it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from nkm_gpu.data.arguments import require_few_materials
from nkm_gpu.data.scan_source import share_rays
from nkm_gpu.data.settings import Settings, idle_options, resolved
from nkm_gpu.errors import warn_idle
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import require_source_outside
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.astra_rows import require_astra_rows
from nkm_gpu.projection.fbp import view_weights
from nkm_gpu.projection.nearest_circle import nearest_circle
from nkm_gpu.solvers.row_action.strategies import BLIND, EXACT_RULES
from nkm_gpu.solvers.selection import check_theta


class Method(NamedTuple):
    two_step: bool = False
    by_fbp: bool = False
    has_prior: bool = True
    has_bounds: bool = False
    wants_footprints: bool = True
    stores_columns: bool = False
    one_slice_at_a_time: bool = False

    @classmethod
    def of(cls, settings: Settings) -> Method:
        two_step = settings["method"] == "two-step"
        return cls(
            two_step=two_step,
            by_fbp=settings["inversion"] == "fbp",
            has_prior=bool(settings["regularization"]),
            has_bounds=settings["bounds"] is not None,
            wants_footprints=settings["projector"] == "footprint",
            stores_columns=not two_step and settings["strategy"] in EXACT_RULES,
            one_slice_at_a_time=not two_step and settings["strategy"] not in BLIND,
        )

    @property
    def adapts(self) -> bool:
        """Whether the data are corrected and the grid is widened. Otherwise the equations are solved as they stand."""
        return self.wants_footprints and (self.by_fbp or self.has_prior)


def fits_counts(settings: Settings) -> bool:
    """Two steps decompose the logarithms, and a stated `noise` is theirs."""
    return settings["method"] == "one-step" and bool(settings["regularization"]) and settings["noise"] is None


def checked_settings(options: Settings, beams: Sequence[Beam], grid: Grid, materials: int) -> Settings:
    """Resolved for these beams. Refuses what they cannot do, and warns of options that would do nothing."""
    require_few_materials(materials)
    settings = resolved(options, share_rays(beams), materials)
    for name, reason in idle_options(settings):
        warn_idle(name, reason)
    rays = sum(math.prod(beam.shape) for beam in beams)
    check_theta(settings["theta"], rays if settings["method"] == "one-step" else len(beams))
    for beam in beams:
        if settings["projector"].startswith("astra-"):
            require_astra_rows(beam, grid, settings["projector"].removeprefix("astra-"))
        require_source_outside(beam, grid)
    if settings["inversion"] == "fbp":
        view_weights(nearest_circle(beams[0]) or beams[0])
    return settings
