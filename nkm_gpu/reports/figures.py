"""Pictures of scans and results, drawn without a screen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.errors import one_of
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.quantities import monochromatic
from nkm_gpu.storage.atomic import PathLike, as_path, replacing


class Panel(NamedTuple):
    title: str
    image: Any
    window: tuple[float, float] | None = None
    colors: str = "gray"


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
    from matplotlib.figure import Figure

    kind = one_of("The picture's extension", as_path(path).suffix.lower(), (".png", ".jpg", ".pdf", ".svg"))
    figure = Figure(figsize=(3.4 * len(rows[0]), 2.9 * len(rows)), layout="constrained")
    for panels, axes in zip(rows, figure.subplots(len(rows), len(rows[0]), squeeze=False), strict=True):
        for panel, axis in zip(panels, axes, strict=True):
            low, high = panel.window or window_of(panel.image)
            shown = axis.imshow(
                panel.image, cmap=panel.colors, vmin=low, vmax=high, aspect="equal" if square else "auto"
            )
            axis.set_title(printable(panel.title)[:60], fontsize=10, parse_math=False, usetex=False)
            axis.set(xticks=[], yticks=[])
            figure.colorbar(shown, shrink=0.85).ax.tick_params(labelsize=8)
    with replacing(path, overwrite) as temporary:
        figure.savefig(temporary, format=kind[1:], dpi=100)
