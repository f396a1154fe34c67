"""nkm-gpu simulate"""

from __future__ import annotations

from typing import Annotated

import typer

from nkm_gpu.cli.options import Choices, Output, Overwrite, say, with_flags
from nkm_gpu.jobs.simulation import paper_scan
from nkm_gpu.storage.atomic import check_destination


@with_flags(
    "config",
    "seed",
    "projector",
    "device",
    "threads",
    seed="For the noise.",
    projector="exact (the default), footprint, astra-line, astra-strip or astra-linear.",
)
def simulate(
    choices: Choices,
    output: Output,
    photons: Annotated[float | None, typer.Option(help="Counts in air for every ray, for Poisson noise.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate the scan that a config describes; without one, the paper's Test 2."""
    from nkm_gpu.jobs.simulation import simulate_config

    check_destination(output, overwrite, choices.files)
    options = choices.flags | ({} if photons is None else {"photons": photons})
    scan = simulate_config(choices.config, **options)[0] if choices.config else paper_scan(**options)[0]
    scan.save(output, overwrite=overwrite)
    say(f"Wrote {output}: {len(scan.channels)} channels, {sum(c.sinogram.size for c in scan.channels):,} rays.")
