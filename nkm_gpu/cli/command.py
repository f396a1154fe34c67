"""What all commands share: repeated flags are refused, and the help lists the flags in groups."""

from __future__ import annotations

import collections
from typing import Any

from typer.core import TyperCommand

from nkm_gpu.errors import InputError

# In the order of the help. Flags that are in none come first.
GROUPS = {
    "Spectra": "spectrum detector",
    "Data": "kind flats darks scatter photons axes counters bins rows bin check_data",
    "Geometry": "geometry pitch row_pitch source_to_axis source_to_detector table_feed curved "
    "length_unit axis angles angle_unit",
    "Images": "materials size pixel_size vmis calibration bounds",
    "Method": "method inversion regularization prior postprocess skip_air noise projector",
    "Solver": "max_epochs tolerance solver strategy theta relaxation seed max_steps",
    "Resources": "device precision threads memory workers scheduler checkpoint_seconds",
}
# Commands with fewer flags than this list them as they come.
WORTH_GROUPING = 12


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = collections.Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        for flag, count in given.items():
            if count > 1 and not flag.multiple and not ctx.resilient_parsing:
                raise InputError(f"{flag.opts[0]} is given {count} times, and takes one value. Give it once.")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", "Options", *GROUPS)}
        for flag in self.get_params(ctx):
            group = next((title for title, names in GROUPS.items() if flag.name in names.split()), "Options")
            title = (
                "Arguments"
                if flag.param_type_name == "argument"
                else group
                if len(self.params) >= WORTH_GROUPING
                else "Options"
            )
            sections[title] += filter(None, [flag.get_help_record(ctx)])
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
