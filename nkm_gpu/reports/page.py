"""A result as one HTML page that needs nothing else, and an index of such pages."""

from __future__ import annotations

import base64
import html
import json
import math
import os
from collections.abc import Iterable, Sequence
from importlib import resources
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np

from nkm_gpu.backends.arrays import Array, to_host
from nkm_gpu.data.finding import SEVERITIES
from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_source import Window, channel_part
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.geometry.resampling import binned
from nkm_gpu.inspection.air import Air
from nkm_gpu.inspection.sampling import sampled_views
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.model import WORST_CONDITION, SpectralModel
from nkm_gpu.physics.quantities import EMPTY, EXPONENT, electron_moments, has_attenuation, monochromatic
from nkm_gpu.pipeline.check import sensitivity, statement
from nkm_gpu.projection.line_integrals import footprint_obstacles
from nkm_gpu.projection.upright import is_rolled
from nkm_gpu.reconstruction.domain import Region
from nkm_gpu.reports import figures
from nkm_gpu.reports.figures import calibration_figure
from nkm_gpu.simulation.simulate import simulate
from nkm_gpu.version import VERSION

# Larger images are binned, which keeps a page under about 30 MB.
MOST_VALUES = 5_000_000
ENERGIES = range(20, 201, 5)
MOST_VIEWS = 400
SCRIPTS = ("maps.js", "region.js", "viewer.js")
GENERATOR = '<meta name="generator" content="nkm-gpu">'


def _asset(name: str) -> str:
    return (resources.files("nkm_gpu.reports") / "assets" / name).read_text(encoding="utf-8")


def _text(value: object) -> str:
    return html.escape(figures.printable(str(value)))


def _table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """The cells are HTML."""
    head = "<tr>" + "".join(f"<th>{name}</th>" for name in header) + "</tr>" if header else ""
    return (
        f"<table>{head}"
        + "".join("<tr>" + "".join(f"<td>{c}</td>" for c in row) + "</tr>" for row in rows)
        + "</table>"
    )


def _page(title: str, body: str, script: str = "") -> str:
    parts = {"title": _text(title), "generator": GENERATOR, "style": _asset("page.css"), "body": body, "script": script}
    return Template(_asset("page.html")).substitute(parts)


def _shown(result: Result, images: Any) -> tuple[Array, Grid]:
    """The images as (materials, z, y, x), binned if need be, and their grid. Only a volume's slices are averaged."""
    grid, extent, count = result.grid, np.array(result.grid.extent), len(result.materials)
    factor = 1
    while count * np.maximum(extent // factor, 1).prod() > MOST_VALUES:
        factor += 1
    factors = np.minimum(factor, extent)
    slabs = []
    for first in range(0, extent[2] - factors[2] + 1, factors[2]):
        slab = to_host(images[:, first : first + factors[2]] if images.ndim == 4 else images[...])
        mean = slab.reshape(count, -1, extent[1], extent[0]).mean(axis=1)
        slabs.append(binned(binned(mean, factors[1], 1), factors[0], 2).astype(np.float32))
    return np.stack(slabs, axis=1), Region(grid, 0 * extent, extent // factors * factors).grid(factors)


def _findings(result: Result) -> str:
    rows = [
        [
            f'<span class="{f.severity}">{f.severity}</span>',
            f"<code>{_text(f.code)}</code>",
            _text(f.cause),
            _text(f.remedy),
        ]
        for f in sorted(result.findings, key=lambda finding: -SEVERITIES.index(finding.severity))
    ]
    rows = rows or [['<span class="warning">warning</span>', "", _text(warning), ""] for warning in result.warnings]
    return _table(rows, ["", "Code", "Cause", "Remedy"]) if rows else "<p>Nothing was found wrong.</p>"


def _viewer_data(result: Result, shown: Array, grid: Grid) -> str:
    from matplotlib import colormaps

    materials, water = result.materials, Material.named("water")
    energies = [energy for energy in ENERGIES if has_attenuation(materials, energy)]
    start = min(energies, key=lambda energy: abs(energy - 70), default=None)
    middle = shown[:, shown.shape[1] // 2]
    data = {
        "materials": [figures.printable(material.name) for material in materials],
        "extent": grid.extent,
        "steps": grid.steps.tolist(),
        "origin": [float(axis[0]) for axis in grid.coordinates()],
        "energies": energies,
        "energy": energies.index(start) if start else 0,
        "factors": [[float(material.at(energy) / water.at(energy)) for material in materials] for energy in energies],
        "windows": [figures.window_of(image) for image in shown]
        + [figures.narrow_window(monochromatic(middle, materials, start, "HU")) if start else (0, 1)],
        "markedRadius": next((f.size for f in result.findings if (f.code, f.unit) == ("partial-field", "cm")), None),
        "agents": figures.agents_of(materials),
        "scales": [figures.agent_scale(1000 * image) for image in shown],
        "colors": (255 * colormaps[figures.OVERLAY_COLORS](np.linspace(0, 1, 64))[:, :3]).round().tolist(),
        "fading": [figures.CLEAR_BELOW, figures.OPAQUE_FROM],
        "electrons": electron_moments(materials) if all(material.composition for material in materials) else None,
        "atomicNumber": {"exponent": EXPONENT, "empty": EMPTY},
        "values": base64.b64encode(np.nan_to_num(shown).astype("<f4").tobytes()).decode(),
    }
    # No name may close the script that holds it.
    return json.dumps(data).replace("<", "\\u003c")


def _residuals(scan: Scan, result: Result, shown: Array, grid: Grid) -> str:
    """Of each channel's middle row."""
    if scan.channels[0].geometry.rows:
        images = shown
    else:
        images, grid = shown[:, shown.shape[1] // 2], grid.with_slices(None)
    panels = []
    for index, channel in enumerate(scan.channels):
        row = slice(middle := channel.sinogram.shape[1] // 2, middle + 1) if channel.sinogram.ndim == 3 else None
        channel = channel_part(channel, Window(slice(None, None, math.ceil(channel.geometry.views / MOST_VIEWS)), row))
        beam = channel.geometry
        projector = "exact" if footprint_obstacles([beam], grid) or is_rolled(beam) else "footprint"
        predicted = simulate(
            images, grid, result.materials, [channel.spectrum], beam, projector=projector, device="cpu"
        )
        residual = channel.sinogram.reshape(beam.views, -1) - predicted.channels[0].sinogram.reshape(beam.views, -1)
        reach = max(map(abs, figures.window_of(residual))) or 1.0
        panels.append(figures.Panel(channel.name or f"channel {index}", residual, (-reach, reach), "RdBu_r"))
    picture = figures.inline_picture(figures.panel_figure([panels], square=False), "Residual sinograms")
    return (
        "<p>The data less what the images above predict, for the middle detector row; views run down. Noise and thin "
        f"lines along edges are normal, as is whatever lies outside the grid. Broad patterns are not.</p>{picture}"
    )


def _convergence(result: Result) -> str:
    summary = (
        f"<p>Stopped by: {_text(result.stop_reason)}, after {len(result.history)} epochs. The final residual is "
        f"{result.residual:.2%} of the data.</p>"
    )
    if not result.history:
        return summary
    figure = figures.new_figure(7, 2.4)
    has_prior = bool(result.settings.get("regularization"))
    titles = (
        ["residual (standard deviations)", "distance from the minimum (noise)"]
        if has_prior
        else ["residual (share of the data)"]
    )
    for axes, name, title in zip(
        figure.subplots(1, len(titles), squeeze=False)[0], ("residual", "change"), titles, strict=False
    ):
        axes.plot([line.epoch for line in result.history], [getattr(line, name) for line in result.history], "o-")
        axes.set(
            xlabel="epoch",
            title=title,
            yscale="log" if all(getattr(line, name) > 0 for line in result.history) else "linear",
        )
        axes.locator_params(axis="x", integer=True)
    return summary + figures.inline_picture(figure, "Convergence")


def _spectra(result: Result, scan: Scan | None) -> str:
    if result.calibration:
        picture = figures.inline_picture(calibration_figure(result.calibration), "The calibration")
        return f"<p>The spectra were calibrated.</p><pre>{_text(result.calibration)}</pre>{picture}"
    remark = "<p>The spectra were <b>not calibrated</b>. Measured values may be 100 HU off.</p>"
    if scan is None:
        return remark
    model = SpectralModel.of([channel.spectrum for channel in scan.channels], result.materials)
    if model.condition() <= WORST_CONDITION:
        deepest = np.mean(
            [Air.of(channel.sinogram[sampled_views(channel.geometry)]).deepest for channel in scan.channels]
        )
        remark += f"<p>{_text(statement(sensitivity(model, min(float(deepest), 20))))}</p>"
    figure = figures.new_figure(7, 2.6)
    axes = figure.subplots()
    for index, channel in enumerate(scan.channels):
        figures.draw_spectrum(axes, channel.spectrum, f"channel {index}", f"C{index % 10}")
    axes.set(xlabel="keV", yticks=[])
    axes.legend()
    return remark + figures.inline_picture(figure, "The spectra")


def report_page(
    title: str, result: Result, images: Any, scan: Scan | None, missing: str = "", software: str = ""
) -> str:
    """`images` are the result's, as an array or an open dataset. `missing` says why there are no residuals."""
    shown, grid = _shown(result, images)
    size = f"{result.grid.shape} pixels of {result.grid.pixel_size:g} cm."
    binning = "" if grid.shape == result.grid.shape else f" They are binned here to {grid.shape}."
    facts = {"this page": f"nkm-gpu {VERSION}", "reconstructed by": software or None}
    facts |= {f"channel {index} {record.name}": record.geometry for index, record in enumerate(result.acquisition)}
    settings = [[_text(name), _text(value)] for name, value in (facts | result.settings).items() if value is not None]
    sections = {
        "Findings": _findings(result),
        "Images": f"<p>{size}{binning}</p>{_asset('viewer.html')}",
        "Residuals": f"<p>{_text(missing)}</p>" if missing or not scan else _residuals(scan, result, shown, grid),
        "Convergence": _convergence(result),
        "Spectra": _spectra(result, scan),
        "Settings": _table(settings),
    }
    body = "".join(f"<h2>{name}</h2>{section}" for name, section in sections.items())
    return _page(title, body, "\n".join([f"const data = {_viewer_data(result, shown, grid)};", *map(_asset, SCRIPTS)]))


def index_page(rows: Iterable[tuple[str, str | None, str, Sequence[str]]]) -> str:
    """Each row is a scan's name, its page if it has one, its outcome, and what was said of it."""
    cells = [
        [
            f'<a href="{quote(os.fsencode(page))}">{_text(name)}</a>' if page else _text(name),
            _text(outcome),
            "<br>".join(map(_text, notes)),
        ]
        for name, page, outcome, notes in rows
    ]
    return _page("Batch", _table(cells, ["Scan", "Outcome", "Findings"]))
