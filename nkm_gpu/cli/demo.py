"""nkm-gpu demo"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Choices, Overwrite, say, summary, with_flags
from nkm_gpu.jobs import agent_demo
from nkm_gpu.jobs.lab_demo import FILES, lab_demo
from nkm_gpu.jobs.simulation import paper_scan
from nkm_gpu.reports import figures
from nkm_gpu.storage.atomic import check_destination


@with_flags(
    "projector",
    "device",
    "threads",
    projector="For the paper's scan: exact (the default), or astra-line for ASTRA's rows.",
)
def demo(
    choices: Choices,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path("nkm-demo"),
    lab: Annotated[
        bool, typer.Option("--lab", help="Also correct a flawed scan by alignment and calibration, in lab/.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Map the iodine in a simulated body, and solve the paper's scan with mismatched rays. Draw both."""
    paths = [check_destination(output / name, overwrite) for name in ("scan.h5", "result.h5", "demo.png")]
    lab_paths = [check_destination(output / "lab" / name, overwrite) for name in FILES] if lab else []
    agent_paths = [check_destination(output / name, overwrite) for name in ("iodine.h5", "iodine.png")]
    machine = choices.only("device", "threads")
    say("Simulating a kVp-switching scan of a body with vials of iodine.")
    body = agent_demo.agent_scan(**machine)
    mapped = nkm.reconstruct(body, agent_demo.MATERIALS, agent_demo.GRID, progress=True, **machine)
    mapped.save(agent_paths[0])
    figures.save_panels(agent_paths[1], [agent_demo.beside_fbp(body, mapped, **machine)])
    say(agent_demo.readings(mapped))

    options: dict[str, Any] = {"projector": "exact"} | choices.flags
    say(f"Simulating the FORBILD head at 80 and 140 kVp, with {options['projector']} rows.")
    scan, truth, grid = paper_scan(**options)
    scan.save(paths[0])
    result = nkm.reconstruct(
        scan, ["water", "bone"], grid, regularization=0, precision="float64", progress=True, **options
    )
    result.save(paths[1], vmis=(60, 100))
    panels = [figures.image_panels(images, result.materials, (60, 100)) for images in (truth, result.images)]
    figures.save_panels(paths[2], figures.comparison(*panels))
    say(
        f"{summary(result)}; relative error of the images "
        f"{np.linalg.norm(result.images - truth) / np.linalg.norm(truth):.1e}."
    )
    for line in lab_demo(output / "lab", **machine) if lab else ():
        say(line)
    say(f"Wrote {', '.join(map(str, agent_paths + paths + lab_paths))}.")
