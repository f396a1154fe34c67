"""Repeats the paper's two experiments and draws their figures."""

from __future__ import annotations

import argparse
import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import nkm_gpu as nkm
from benchmarks.report import DOCS, ROOT, publish, relative_error, table
from benchmarks.scenes import EXACTLY, MATERIALS, Scene, paper_scan
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.jobs.config import GeometryConfig, Section, SpectrumConfig, read_config
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import project
from nkm_gpu.reports import figures

# Errors between these are past the start and short of rounding, so a rate is fitted there.
LINEAR_RANGE = (1e-11, 1e-2)
# Written by paper_run.py.
EXACT_ERRORS = ROOT / "benchmarks" / "paper_run.csv"
EXACT = "exact maximum residual"


class Experiments(Section):
    projector: str
    low: SpectrumConfig
    high: dict[str, SpectrumConfig]
    size: int
    matched: GeometryConfig
    steps: int
    epochs: int
    reduced_size: int
    reduced_epochs: int

    def pair(self, name: str) -> list[nkm.Spectrum]:
        return [self.low.build(), self.high[name].build()]


class Run(NamedTuple):
    image_errors: list[float]
    data_errors: list[float]


def line_integrals(rows: RowSet, images: np.ndarray) -> np.ndarray:
    return project(TracedSpace(CpuBackend(), np.float64, rows.grid, 2, 1), rows, images[:, None])[:, :, 0]


def straightness(x: Any, errors: Any) -> tuple[str, str]:
    """The steps or epochs for each factor of ten, and how straight the curve is on a log scale."""
    x, errors = np.asarray(x), np.asarray(errors)
    kept = (errors > LINEAR_RANGE[0]) & (errors < LINEAR_RANGE[1])
    if kept.sum() < 4:
        return "", ""
    return (
        f"{-1 / np.polyfit(x[kept], np.log10(errors[kept]), 1)[0]:.3g}",
        f"{np.corrcoef(x[kept], np.log(errors[kept]))[0, 1] ** 2:.4f}",
    )


def test_1(setup: Experiments, folder: Path) -> str:
    rows = RowSet([setup.matched.build()], nkm.Grid(setup.size, 2 / setup.size), setup.projector, np.float64)
    truth = line_integrals(rows, nkm.forbild(setup.size))
    marks = np.unique(
        np.concatenate([np.geomspace(1, setup.steps, 60), np.linspace(1, setup.steps, 60)]).round().astype(int)
    )
    figure, lines, kappas = Figure(figsize=(14, 3.8), layout="constrained"), [], {}
    spectra_axis, error_axis, kappa_axis = figure.subplots(1, 3)
    spectra_axis.plot(setup.low.build().energies, setup.low.build().weights, color="C3", label="80 kVp")
    panels = [[figures.Panel(f"truth: {name} (g/cm2)", paths)] for name, paths in zip(MATERIALS, truth, strict=True)]
    for name in setup.high:
        spectra, paths, errors = setup.pair(name), np.zeros_like(truth), []
        data = nkm.forward_model(truth, spectra, MATERIALS, device="cpu")
        for steps in np.diff(marks, prepend=0):
            options = {"strategy": "max-residual", "tolerance": 0, "max_steps": steps, "precision": "float64"}
            paths = nkm.decompose(data, spectra, MATERIALS, initial=paths, **options).sinograms
            errors.append(relative_error(paths, truth))
        block = [
            relative_error(nkm.decompose(data, spectra, MATERIALS, max_steps=k, precision="float64").sinograms, truth)
            for k in range(1, 8)
        ]
        kappas[name], sign = (
            nkm.diagnostics.kappa_f(spectra, MATERIALS, truth).ravel(),
            nkm.diagnostics.sign_condition(spectra, MATERIALS),
        )
        (curve,) = spectra_axis.plot(spectra[1].energies, spectra[1].weights, label=f"140 kVp, pair {name}")
        error_axis.semilogy(marks, errors, color=curve.get_color(), label=f"maximum residual, pair {name}")
        error_axis.semilogy(
            range(1, 8), block, "o:", color=curve.get_color(), markersize=3, label=f"our block step, pair {name}"
        )
        kappa_axis.plot(kappas[name], ".", markersize=1, label=f"pair {name}")
        for row, found, true in zip(panels, paths, truth, strict=True):
            row.append(figures.Panel(f"pair {name}", found, figures.window_of(true)))
        spread, signs = (
            f"{kappas[name].min():.1f} to {kappas[name].max():.1f}",
            f"{sign.positive:,} and {sign.negative:,}",
        )
        gamma = f"{nkm.diagnostics.gamma_b(spectra, MATERIALS):.0f}"
        lines.append(
            [name, f"{errors[-1]:.1e}", *straightness(marks, errors), spread, signs, gamma, f"{block[-1]:.1e}"]
        )
    spectra_axis.set(xlabel="keV", ylabel="weight")
    error_axis.set(xlabel="steps", ylabel="RE_z")
    kappa_axis.set(xlabel="ray", ylabel="kappa_F", ylim=(0, None))
    for axis in figure.axes:
        axis.legend(markerscale=6 if axis is kappa_axis else 1)
    figure.savefig(folder / "paper-test1.png", dpi=80)
    figures.save_panels(folder / "paper-sinograms.png", panels)
    header = [
        "pair",
        f"RE_z after {setup.steps:,} steps",
        "steps a decade",
        "R² of the line",
        "kappa_F",
        "positive and negative products",
    ]
    first, second = kappas.values()
    better = f"Pair II has the smaller kappa_F on {np.count_nonzero(second < first):,} of {first.size:,} rays."
    return f"{table([*header, 'gamma_B, at least', 'block step: RE_z after 7'], lines)}\n\n{better}"


def mismatched_scene(setup: Experiments, size: int) -> tuple[Scene, RowSet]:
    scene = paper_scan(size, spectra=setup.pair("II"), projector=setup.projector)
    return scene, RowSet([channel.geometry for channel in scene.scan.channels], scene.grid, setup.projector, np.float64)


def data_error(scene: Scene, rows: RowSet, images: np.ndarray) -> float:
    """RE_g"""
    channels, parts = scene.scan.channels, np.split(line_integrals(rows, images), 2, axis=1)
    predicted = [
        nkm.forward_model(paths, [channel.spectrum], MATERIALS, device="cpu")[0]
        for paths, channel in zip(parts, channels, strict=True)
    ]
    return relative_error(np.ravel(predicted), np.ravel([channel.sinogram for channel in channels]))


def solve(scene: Scene, rows: RowSet, epochs: int, **options: Any) -> Run:
    run = Run([], [])

    def record(progress: nkm.Progress) -> None:
        run.image_errors.append(relative_error(progress.images, scene.truth))
        run.data_errors.append(data_error(scene, rows, progress.images))

    nkm.reconstruct(
        scene.scan, MATERIALS, scene.grid, max_epochs=epochs, progress=True, callback=record, **EXACTLY | options
    )
    return run


def draw_images(folder: Path, truth: np.ndarray, images: np.ndarray) -> None:
    basis = [nkm.Material.named(name) for name in MATERIALS]
    panels = [figures.image_panels(each, basis, (60, 100)) for each in (truth, images)]
    figures.save_panels(folder / "paper-images.png", figures.comparison(*panels))


def test_2(setup: Experiments, folder: Path) -> str:
    figure, lines = Figure(figsize=(14, 3.8), layout="constrained"), []
    image_axis, data_axis, reduced_axis = figure.subplots(1, 3)
    for size, epochs in ((setup.size, setup.epochs), (setup.reduced_size, setup.reduced_epochs)):
        scene, rows = mismatched_scene(setup, size)
        common = {"projector": setup.projector, "tolerance": 1e-13}
        if size == setup.size:
            exact = Run(*np.loadtxt(EXACT_ERRORS, delimiter=",", usecols=(2, 3)).T.tolist())
        else:
            exact = solve(scene, rows, epochs, strategy="max-residual", **common)
        runs = {
            EXACT: exact,
            "greedy variant": solve(scene, rows, epochs, solver="plain", strategy="greedy", **common),
            "random rows": solve(scene, rows, epochs, solver="plain", strategy="random", **common),
            "our default solver": solve(scene, rows, epochs, **common),
        }
        for name, run in runs.items():
            counted, style = np.arange(1, len(run.image_errors) + 1), {"label": name, "lw": 2.5 if name == EXACT else 1}
            if size == setup.size:
                image_axis.semilogy(counted * rows.tracing.waves.order.size, run.image_errors, **style)
                data_axis.semilogy(counted, run.data_errors, **style)
            else:
                reduced_axis.semilogy(counted, run.image_errors, **style)
            first, last = f"{run.image_errors[0]:.3f}", [f"{errors[-1]:.1e}" for errors in run]
            lines.append([size, name, first, counted[-1], *last, *straightness(counted, run.image_errors)])
    labels = [
        ("iterations", "RE_f", setup.size),
        ("epochs", "RE_g", setup.size),
        ("epochs", "RE_f", setup.reduced_size),
    ]
    for axis, (along, error, size) in zip(figure.axes, labels, strict=True):
        axis.set(xlabel=along, ylabel=error, title=f"{size} x {size}")
        axis.legend()
    figure.savefig(folder / "paper-test2.png", dpi=80)
    header = [
        "size",
        "method",
        "RE_f after 1 epoch",
        "epochs",
        "RE_f",
        "RE_g",
        "epochs a decade",
        "R² of the line",
    ]
    return table(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, nargs="?", default=ROOT / "configs" / "paper.yaml")
    parser.add_argument("--write", action="store_true", help="rewrite docs/paper.md and its figures")
    parser.add_argument("--output", type=Path, default=Path("out"), help="where the figures go otherwise")
    arguments = parser.parse_args()
    setup = read_config(arguments.config, Experiments)[0]
    folder = DOCS / "images" if arguments.write else arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    # Every piece of Test 1 ends at its step limit, on purpose.
    logging.disable(logging.WARNING)
    publish("paper.md", "test1", test_1(setup, folder), arguments.write)
    publish("paper.md", "test2", test_2(setup, folder), arguments.write)


if __name__ == "__main__":
    main()
