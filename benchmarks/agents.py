"""What users measure in an iodine map: bias by size and dose, noise, and detectability. Each beside FBP's."""

from __future__ import annotations

import argparse
import logging

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import eval_laguerre

import nkm_gpu as nkm
from benchmarks.report import DOCS, publish, table
from nkm_gpu.geometry.resampling import with_cells
from nkm_gpu.reports import figures
from tests.shapes import light_tubes, rod, scan_of, turn

MATERIALS, GRID, RADIUS = ["water", "iodine"], nkm.Grid(176, 0.1), 8.4
BEAMS = [nkm.FanBeam(turn(260, start=start), 180, 0.18, 57, 104, 0.045) for start in (0, 0.5)]
DOSES = (2e4, 2e5, 2e6)
# Diameters in mm, and mg/ml.
LESIONS, FAINT = ((10, 2), (6, 1), (4, 2), (2, 5)), (6, 0.5)
SITES = [
    (x + 0.03 * y, y + 0.02 * x) for x in np.arange(-3, 4) * 2.1 for y in np.arange(-3, 4) * 2.1 if np.hypot(x, y) < 7
]
BLURS = (0, 0.7, 1, 1.4, 2, 2.8, 4)
REALISATIONS, PATCH = 12, 10


def transmissions(lesions: list[tuple[float, float]]) -> list[np.ndarray]:
    """With one lesion at each site, by four lines to a cell."""
    shapes = [
        rod(0, 0, RADIUS, water=1),
        *(rod(*at, mm / 20, iodine=mg / 1000) for at, (mm, mg) in zip(SITES, lesions, strict=False)),
    ]
    fine = [with_cells(beam, None, np.arange(4 * beam.columns) / 4 - 0.375) for beam in BEAMS]
    channels = scan_of(shapes, fine, light_tubes(), None).channels
    return [np.exp(-channel.sinogram).reshape(len(channel.sinogram), -1, 4).mean(axis=-1) for channel in channels]


def both_methods(counts: list[np.ndarray], photons: float) -> dict[str, nkm.Result]:
    low, high = (np.log(photons / np.maximum(each, 0.5)) for each in counts)
    between = (high + np.roll(high, 1, axis=0)) / 2

    def scan(sinograms: list[np.ndarray], beams: list[nkm.FanBeam]) -> nkm.Scan:
        return nkm.Scan(nkm.Channel(*each, photons) for each in zip(sinograms, light_tubes(), beams, strict=True))

    return {
        "default": nkm.reconstruct(scan([low, high], BEAMS), MATERIALS, GRID),
        "FBP": nkm.reconstruct(scan([low, between], BEAMS[:1] * 2), MATERIALS, GRID, inversion="fbp"),
    }


def amounts() -> tuple[str, list[list[figures.Panel]]]:
    kinds, (x, y, _) = [LESIONS[index % len(LESIONS)] for index in range(len(SITES))], GRID.coordinates()
    beyond = np.array([np.hypot(x - a, y[:, None] - b) - mm / 20 for (a, b), (mm, _) in zip(SITES, kinds, strict=True)])
    truth = np.tensordot([mg for _, mg in kinds], np.clip(0.5 - beyond / GRID.pixel_size, 0, 1), 1)
    body, passed, rows, panels = np.hypot(x, y[:, None]) < RADIUS - 0.5, transmissions(kinds), [], []
    for photons in DOSES:
        counts = [np.random.default_rng(index).poisson(photons * each) for index, each in enumerate(passed)]
        mirrored = [2 * photons * each - count for each, count in zip(passed, counts, strict=True)]
        twins = [both_methods(each, photons) for each in (counts, mirrored)]
        maps = {name: np.array([twin[name].concentration("iodine") for twin in twins]) for name in ("FBP", "default")}
        blurred = {blur: gaussian_filter(maps["FBP"], (0, blur, blur)) for blur in BLURS}
        best = min(BLURS, key=lambda blur: np.mean((blurred[blur] - truth)[:, body] ** 2))
        maps = {"FBP": maps["FBP"], f"FBP, blurred by {best:g} mm": blurred[best], "default": maps["default"]}
        for name, pair in maps.items():
            cells = []
            for kind in LESIONS:
                inside = (beyond[[each == kind for each in kinds]] <= 0).any(axis=0)
                read, true = pair[:, inside].mean(), truth[inside].mean()
                cells.append(f"{read - true:+.2f} ({read / true:.0%})")
            rows.append([f"{photons:.0e}", name, *cells, f"{((pair[0] - pair[1]) / 2)[body].std():.2f}"])
        panels.append([figures.Panel(f"{name}, {photons:.0e}", pair[0], (-1, 4)) for name, pair in maps.items()])
    return table(["photons", "method", *(f"{mg} mg/ml at {mm} mm" for mm, mg in LESIONS), "noise"], rows), panels


def separation(present: np.ndarray, absent: np.ndarray) -> float:
    """d' of a channelised Hotelling observer on (patches, y, x), trained on one half and scored on the other."""
    squares = (np.hypot(*(np.indices(present.shape[1:]) - PATCH)) / 9) ** 2 * np.pi
    channels = np.array([np.exp(-squares) * eval_laguerre(order, 2 * squares) for order in range(5)])
    outputs, scores = [np.tensordot(each, channels, ((1, 2), (1, 2))) for each in (present, absent)], []
    for train, test in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        covariance = sum(np.cov(each[train].T) for each in outputs)
        template = np.linalg.solve(covariance, outputs[0][train].mean(axis=0) - outputs[1][train].mean(axis=0))
        with_lesion, without = (each[test] @ template for each in outputs)
        scores.append((with_lesion.mean() - without.mean()) / np.sqrt((with_lesion.var() + without.var()) / 2))
    return float(np.mean(scores))


def detectability(photons: float = DOSES[0]) -> str:
    (x, y, _), patches = GRID.coordinates(), {}
    places = [(np.abs(y - b).argmin(), np.abs(x - a).argmin()) for a, b in SITES]
    for is_present, passed in enumerate([transmissions([]), transmissions([FAINT] * len(SITES))]):
        for seed in range(REALISATIONS):
            # Both classes get nearly the same noise, which steadies their difference.
            noise = np.random.default_rng(seed).normal(size=np.shape(passed))
            for name, result in both_methods(
                list(photons * np.array(passed) + np.sqrt(photons * np.array(passed)) * noise), photons
            ).items():
                for shown, image in (("iodine map", result.concentration("iodine")), ("70 keV VMI", result.vmi(70))):
                    for blur in BLURS if name == "FBP" else (0,):
                        smooth = gaussian_filter(image, blur)
                        cuts = [
                            smooth[row - PATCH : row + PATCH + 1, column - PATCH : column + PATCH + 1]
                            for row, column in places
                        ]
                        patches.setdefault((shown, name, blur), ([], []))[1 - is_present].extend(cuts)
    scores = {key: separation(*map(np.array, classes)) for key, classes in patches.items()}
    rows = [
        [shown, f"{max(scores[shown, 'FBP', blur] for blur in BLURS):.2f}", f"{scores[shown, 'default', 0]:.2f}"]
        for shown in ("iodine map", "70 keV VMI")
    ]
    return table(["image", "FBP at its best blur", "default"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the tables and the picture in docs/quality.md")
    write = parser.parse_args().write
    logging.disable(logging.WARNING)
    text, panels = amounts()
    publish("quality.md", "amounts", text, write)
    publish("quality.md", "detectability", detectability(), write)
    if write:
        figures.save_panels(DOCS / "images" / "iodine.png", panels)


if __name__ == "__main__":
    main()
