"""The commands that compute: reconstruct, batch, decompose, simulate and demo."""

from __future__ import annotations

import math
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Choices, Output, Overwrite, Resume, say, with_flags
from nkm_gpu.errors import InputError
from nkm_gpu.io import figures, job
from nkm_gpu.io.atomic import check_destination
from nkm_gpu.io.scan_file import open_scan

ScanFile = Annotated[Path, typer.Argument(help="A scan file.")]


def verdict(result: nkm.Result) -> str:
    how = (
        "by FBP" if result.stop_reason == "direct" else f"{len(result.history)} epochs, stopped by {result.stop_reason}"
    )
    return f"{result.method} on {result.settings.get('device')}, {how}, residual {result.residual:.2e}"


@with_flags()
def reconstruct(
    choices: Choices, scan: ScanFile, output: Output, overwrite: Overwrite = False, resume: Resume = False
) -> None:
    """Reconstruct basis images from a scan file."""
    started, recipe = time.perf_counter(), job.Recipe.of(choices.materials, None, **choices.options)
    check_destination(output, True, choices.files)
    result = job.run(scan, output, recipe, overwrite=overwrite, resume=resume, progress=True)
    say(f"Wrote {output}: {verdict(result)}, {time.perf_counter() - started:.1f} s.")
    if result.stop_reason == "divergence":
        raise typer.Exit(1)


@with_flags()
def batch(
    choices: Choices,
    scans: Annotated[list[Path], typer.Argument(help="Scan files.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results and summary.json.")],
    workers: Annotated[
        int | None, typer.Option(help="Local workers. Default: one for each GPU, or for each core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to join.")] = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Reconstruct many scans, skipping those that are finished."""
    outcomes = nkm.reconstruct_batch(
        scans,
        output,
        choices.materials,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        resume=resume,
        **choices.options,
    )
    say(f"{'outcome':<9}{'residual':>9}{'seconds':>9}  scan")
    for outcome in outcomes:
        residual = "" if outcome.residual is None else f"{outcome.residual:.2e}"
        say(f"{outcome.status:<9}{residual:>9}{outcome.seconds:>9.1f}  {outcome.scan}")
        for note in filter(None, [outcome.error, *outcome.warnings]):
            say(f"{'':<29}{note}")
    if any(outcome.status == "failed" for outcome in outcomes):
        raise typer.Exit(1)


@with_flags("config", "materials", "strategy", "theta", "tolerance", "precision", "device", "threads", "seed")
def decompose(
    choices: Choices,
    scan: ScanFile,
    output: Output,
    max_steps: Annotated[int | None, typer.Option(help="For each ray. Default: 60 block or 20,000 row steps.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Decompose a scan with matched rays into basis sinograms."""
    with open_scan(scan) as stored:
        check_destination(output, overwrite, [*stored.files, *choices.files])
        loaded = stored.read()
    if not loaded.matched:
        raise InputError(
            f"The channels of {scan} do not share their rays, so they cannot be decomposed. Use nkm-gpu reconstruct."
        )
    doses = [channel.photons for channel in loaded.channels]
    # A config's tolerance is the reconstruction's, and means something else.
    options = choices.only("strategy", "theta", "precision", "device", "threads", "seed")
    basis = nkm.decompose(
        [channel.sinogram for channel in loaded.channels],
        [channel.spectrum for channel in loaded.channels],
        choices.materials,
        photons=None if any(dose is None for dose in doses) else doses,
        tolerance=choices.flags.get("tolerance"),
        max_steps=max_steps,
        **{name: value for name, value in options.items() if (name, value) != ("strategy", "auto")},
    )
    basis.save(output, overwrite=overwrite)
    say(f"Wrote {output}: {int(basis.converged.sum()):,} of {basis.status.size:,} rays converged.")


@with_flags("config", "seed", "projector", "device", "threads")
def simulate(
    choices: Choices,
    output: Output,
    photons: Annotated[float | None, typer.Option(help="Counts in air for every ray, for Poisson noise.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate the scan that a config describes; without one, the paper's Test 2."""
    from nkm_gpu.io.simulation import simulate_config

    check_destination(output, overwrite, choices.files)
    options = choices.flags | ({} if photons is None else {"photons": photons})
    scan = simulate_config(choices.config, **options)[0] if choices.config else _paper_scan(**options)[0]
    scan.save(output, overwrite=overwrite)
    say(f"Wrote {output}: {len(scan.channels)} channels, {sum(c.sinogram.size for c in scan.channels):,} rays.")


def _paper_scan(**options: Any) -> tuple[nkm.Scan, np.ndarray, nkm.Grid]:
    truth, grid, angles = nkm.forbild(128), nkm.Grid(128, 2 / 128), np.arange(384) * math.pi / 384
    spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140, {"Al": 2.5, "Cu": 1.0})]
    beams = [nkm.ParallelBeam(angles + shift, 384, 3 / 384) for shift in (0, math.pi / 512)]
    return nkm.simulate(truth, grid, ["water", "bone"], spectra, beams, **options), truth, grid


@with_flags("projector", "device", "threads")
def demo(
    choices: Choices,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path("nkm-demo"),
    overwrite: Overwrite = False,
) -> None:
    """Simulate and reconstruct the paper's scan with mismatched rays, and draw the result."""
    import importlib.util

    paths = [check_destination(output / name, overwrite) for name in ("scan.h5", "result.h5", "demo.png")]
    options: dict[str, Any] = {
        "projector": "astra-line" if importlib.util.find_spec("astra") else "exact"
    } | choices.flags
    say(f"Simulating the FORBILD head at 80 and 140 kVp, with {options['projector']} rows.")
    scan, truth, grid = _paper_scan(**options)
    scan.save(paths[0])
    result = nkm.reconstruct(
        scan, ["water", "bone"], grid, regularization=0, precision="float64", progress=True, **options
    )
    result.save(paths[1], vmis=(60, 100))
    panels = [figures.image_panels(images, result.materials, (60, 100)) for images in (truth, result.images)]
    figures.save_panels(paths[2], figures.comparison(*panels))
    say(
        f"{verdict(result)}; relative error of the images "
        f"{np.linalg.norm(result.images - truth) / np.linalg.norm(truth):.1e}."
    )
    say(f"Wrote {', '.join(map(str, paths))}.")
