"""Pictures of scans, calibrations and results, drawn without a screen."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.scan import Scan
from nkm_gpu.errors import one_of
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.quantities import has_attenuation, monochromatic
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.storage.atomic import PathLike, as_path, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In mg/ml, so that noise alone is not shown in colour. An overlay fades in between these shares of its scale.
LEAST_SCALE, CLEAR_BELOW, OPAQUE_FROM = 5.0, 0.05, 0.3
OVERLAY_COLORS = "plasma"


class Panel(NamedTuple):
    title: str
    image: Any
    window: tuple[float, float] | None = None
    colors: str = "gray"
    grid: Grid | None = None
    """With one, the axes are in cm."""
    overlay: Panel | None = None
    """Drawn in colour on top, the more opaque the higher it is. It gets the scale."""


def printable(text: str) -> str:
    """Text from a file, safe for a terminal or a title."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def image_panels(images: Any, materials: Sequence[Material], energies: Sequence[float]) -> list[Panel]:
    panels = [Panel(f"{material.name} (g/cm3)", image) for material, image in zip(materials, images, strict=True)]
    return panels + [
        Panel(f"{energy:g} keV (HU)", monochromatic(images, materials, energy, "HU")) for energy in energies
    ]


def window_of(image: Any) -> tuple[float, float]:
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0, 1)
    return float(low), float(high)


def narrow_window(hounsfield: Any) -> tuple[float, float]:
    """The soft-tissue window, or for other objects one as narrow about their commonest material."""
    matter = hounsfield[hounsfield > -600]
    typical = float(np.median(matter)) if matter.size else 0.0
    if abs(typical) < 150:
        return -160.0, 240.0
    return typical - 0.2 * (1000 + typical), typical + 0.2 * (1000 + typical)


def with_narrow_windows(panels: Sequence[Panel]) -> list[Panel]:
    return [
        panel._replace(window=narrow_window(panel.image)) if panel.title.endswith("(HU)") else panel for panel in panels
    ]


def comparison(truth: Sequence[Panel], result: Sequence[Panel]) -> list[list[Panel]]:
    """Rows of the truth, the result in the same window, and their difference."""
    rows: list[list[Panel]] = [[], [], []]
    for true, found in zip(truth, result, strict=True):
        window, error = true.window or window_of(true.image), found.image - true.image
        reach = float(np.abs(error).max()) or 1.0
        rows[0].append(Panel(f"truth: {true.title}", true.image, window))
        rows[1].append(Panel(f"result: {true.title}", found.image, window))
        rows[2].append(Panel("difference", error, (-reach, reach), "RdBu_r"))
    return rows


def save_panels(
    path: PathLike, rows: Sequence[Sequence[Panel]], overwrite: bool = True, *, square: bool = True
) -> None:
    save_figure(path, panel_figure(rows, square=square), overwrite)


def _draw(axes: Axes, panel: Panel, square: bool, *, fading: bool = False) -> Any:
    (low, high), extent = panel.window or window_of(panel.image), None
    if panel.grid:
        (x, y, _), half = panel.grid.coordinates(), panel.grid.pixel_size / 2
        extent = x[0] - half, x[-1] + half, y[-1] - half, y[0] + half
    opacity = (
        np.clip((np.nan_to_num(panel.image) / high - CLEAR_BELOW) / (OPAQUE_FROM - CLEAR_BELOW), 0, 1)
        if fading
        else None
    )
    return axes.imshow(
        panel.image,
        cmap=panel.colors,
        vmin=low,
        vmax=high,
        aspect="equal" if square else "auto",
        extent=extent,
        alpha=opacity,
    )


def agent_scale(concentration: Any) -> float:
    """The top of an overlay's scale, in mg/ml."""
    return max(LEAST_SCALE, float(np.percentile(np.nan_to_num(concentration), 99.7)))


def agents_of(materials: Sequence[Material]) -> list[int]:
    """All but the one most like water, from the one that is least like it."""
    energies = np.array([40.0, 55, 70, 100])
    water = Material.named("water").at(energies)
    unlikeness = [
        float(np.log(each.at(energies) / water).std()) if all(has_attenuation([each], at) for at in energies) else 0.1
        for each in materials
    ]
    return sorted(range(len(materials)), key=lambda index: -unlikeness[index])[:-1]


def overlay_panel(title: str, hounsfield: Any, concentration: Any, top: float | None = None) -> Panel:
    overlay = Panel("", concentration, (0, top or agent_scale(concentration)), OVERLAY_COLORS)
    return Panel(title, hounsfield, narrow_window(hounsfield), overlay=overlay)


def panel_figure(rows: Sequence[Sequence[Panel]], *, square: bool = True) -> Figure:
    figure = new_figure(3.4 * len(rows[0]), 2.9 * len(rows))
    for panels, axes in zip(rows, figure.subplots(len(rows), len(rows[0]), squeeze=False), strict=True):
        for panel, axis in zip(panels, axes, strict=True):
            shown = _draw(axis, panel, square)
            if panel.overlay:
                shown = _draw(axis, panel.overlay._replace(grid=panel.grid), square, fading=True)
            axis.set_title(printable(panel.title)[:60], fontsize=10, parse_math=False, usetex=False)
            if panel.grid:
                axis.set(xlabel="x (cm)", ylabel="y (cm)")
            else:
                axis.set(xticks=[], yticks=[])
            axis.tick_params(labelsize=8)
            figure.colorbar(shown, shrink=0.85).ax.tick_params(labelsize=8)
    return figure


def draw_spectrum(axes: Axes, spectrum: Spectrum, label: str, color: str) -> None:
    """One that varies along the detector is drawn for its middle column, and dashed for its first."""
    widths = np.gradient(spectrum.energies) if spectrum.energies.size > 1 else 1
    rows = np.atleast_2d(spectrum.weights) / widths
    axes.plot(
        spectrum.energies,
        rows[len(rows) // 2],
        color=color,
        label=printable(label).replace("$", r"\$"),
        marker="o" if rows.shape[1] < 4 else "",
    )
    if len(rows) > 1:
        axes.plot(spectrum.energies, rows[0], color=color, linestyle="--", linewidth=0.8, label="at the edge")
    axes.set(xlabel="keV", ylabel="share per keV")
    axes.legend(fontsize=8)


def new_figure(width: float, height: float) -> Figure:
    """In inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def picture_kind(path: PathLike) -> str:
    return one_of("The picture's extension", as_path(path).suffix.lower(), (".png", ".jpg", ".pdf", ".svg"))[1:]


def save_figure(path: PathLike, figure: Figure, overwrite: bool) -> None:
    kind = picture_kind(path)
    with replacing(path, overwrite) as temporary:
        figure.savefig(temporary, format=kind, dpi=100)


def inline_picture(figure: Figure, description: str) -> str:
    """An HTML image that holds its own pixels."""
    figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">'


def middle_row(array: Any) -> Any:
    """Of (views, rows, columns); any other array as two axes."""
    return array[:, array.shape[1] // 2] if array.ndim == 3 else array.reshape(-1, array.shape[-1] if array.ndim else 1)


def sinogram_panels(scan: Scan) -> list[Panel]:
    return [
        Panel(channel.name or f"channel {index}", to_host(middle_row(channel.sinogram)))
        for index, channel in enumerate(scan.channels)
    ]


if TYPE_CHECKING:
    from matplotlib.figure import Figure


def calibration_figure(calibration: CalibrationRecord) -> Figure:
    figure = new_figure(10, 3.2 * len(calibration.channels))
    rows = figure.subplots(len(calibration.channels), 2, squeeze=False)
    for index, (fit, (spectra, residuals)) in enumerate(zip(calibration.channels, rows, strict=True)):
        draw_spectrum(spectra, fit.nominal, "nominal", color="0.6")
        draw_spectrum(spectra, fit.spectrum, "fitted", color="C0")
        spectra.set(title=f"Channel {index}: detected spectrum")
        readings, before, after = fit.held_out
        size = 3 if readings.size > 200 else 18
        residuals.scatter(
            readings, before, s=size, color="0.6", linewidths=0, label=f"nominal, RMS {fit.misfit[0]:.4f}"
        )
        residuals.scatter(readings, after, s=size, color="C0", linewidths=0, label=f"fitted, RMS {fit.misfit[1]:.4f}")
        residuals.set(title="Rays left out of the fit", xlabel="reading, -ln(I/I0)", ylabel="measured - predicted")
        residuals.legend(markerscale=2, fontsize=8)
    return figure


def save_calibration_plot(path: PathLike, calibration: CalibrationRecord, overwrite: bool) -> None:
    save_figure(path, calibration_figure(calibration), overwrite)
