"""Default images beside FBP's at three doses: noise, sharpness, and the contrast kept in small faint objects."""

from __future__ import annotations

import argparse
import dataclasses
import logging
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter, maximum_filter, minimum_filter
from skimage.restoration import denoise_tv_chambolle

import nkm_gpu as nkm
from benchmarks.report import DOCS, publish, table
from benchmarks.scenes import MATERIALS, fan_scan
from nkm_gpu.jobs import agent_demo
from nkm_gpu.physics.quantities import monochromatic
from nkm_gpu.reports import figures

FINE, SIZE, DOSES, ENERGY = 1024, 256, (2e4, 2e5, 2e6), 70
# Twelve discs in the brain, 30 HU over it and 4 or 6 mm across: (x, y, radius) in cm.
SPOTS = [(x, y, radius) for x, radius in ((-5, 0.3), (-3.5, 0.2), (3.5, 0.2), (5, 0.3)) for y in (-2, -3.5, -5)]
SPOT_DENSITY = 0.03
# 10% to 90% of an edge blurred by a Gaussian, in standard deviations.
RISE = 2.563


def spots(size: int) -> np.ndarray:
    x, y, _ = nkm.Grid(size, 25.6 / size).coordinates()
    return np.any([np.hypot(x - at_x, y[:, None] - at_y) < radius for at_x, at_y, radius in SPOTS], axis=0)


def in_hu(images: np.ndarray) -> np.ndarray:
    return monochromatic(images, [nkm.Material.named(name) for name in MATERIALS], ENERGY, "HU")


def interpolated(scan: nkm.Scan) -> nkm.Scan:
    """The second channel's views moved onto the first's, which FBP needs."""
    low, high = scan.channels
    between = (high.sinogram + np.roll(high.sinogram, 1, axis=0)) / 2
    return nkm.Scan([low, nkm.Channel(between, high.spectrum, low.geometry)])


def denoised(fbp: nkm.Result, true: np.ndarray, true_bone: np.ndarray, flat: np.ndarray) -> nkm.Result:
    """Total variation on the VMI and on the bone image, each with the weight that is best against the truth.

    The VMI's weight minimises the product of its errors in uniform tissue and overall.
    """
    vmi, water, bone = fbp.vmi(ENERGY), *(float(material.at(ENERGY)) for material in fbp.materials)

    def cost(image: np.ndarray) -> float:
        errors = 1000 * (image / water - 1) - true
        return np.mean(errors[flat] ** 2) * np.mean(errors**2)

    weight = min(water * np.geomspace(0.02, 0.8, 12), key=lambda w: cost(denoise_tv_chambolle(vmi, w, eps=2e-5)))
    vmi = denoise_tv_chambolle(vmi, weight, eps=2e-5)
    candidates = (denoise_tv_chambolle(fbp.images[1], w, eps=2e-5) for w in np.geomspace(0.03, 2, 10))
    bones = min(candidates, key=lambda image: np.mean((image - true_bone) ** 2))
    return dataclasses.replace(fbp, images=np.stack([(vmi - bone * bones) / water, bones]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite docs/quality.md and its picture")
    write, fine = parser.parse_args().write, nkm.forbild(FINE)
    logging.disable(logging.WARNING)
    fine[0] += SPOT_DENSITY * spots(FINE)
    # An edge's width is that of the blur which makes the true object most like the image.
    blurs, factor = np.arange(0.2, 6, 0.1), FINE // SIZE
    centers = [
        gaussian_filter(in_hu(fine), blur).reshape(SIZE, factor, SIZE, factor)[:, 1:3, :, 1:3].mean(axis=(1, 3))
        for blur in blurs
    ]
    rows, panels = [], []
    for photons in DOSES:
        scan, truth, grid = fan_scan(fine, SIZE, 360, 450, photons)
        true, inside = in_hu(truth), spots(SIZE)
        ranges = maximum_filter(true, 7) - minimum_filter(true, 7)
        flat, edges = (ranges < 1) & (np.abs(true) < 100), ranges > 500
        around = binary_dilation(inside, iterations=7) & flat
        fbp = nkm.reconstruct(interpolated(scan), MATERIALS, grid, inversion="fbp")
        results = {
            "FBP": fbp,
            "FBP and TV": denoised(fbp, true, truth[1], flat),
            "default": nkm.reconstruct(scan, MATERIALS, grid),
        }
        panels.append([])
        for name, result in results.items():
            found = in_hu(result.images)
            blur = blurs[np.argmin([np.sum((found - image)[edges] ** 2) for image in centers])]
            width = RISE * np.hypot(blur, 0.5) * 256 / FINE
            kept = (found[inside].mean() - found[around].mean()) / (true[inside].mean() - true[around].mean())
            errors = [
                np.sqrt(np.mean(error**2))
                for error in ((found - true)[flat], found - true, result.images[1] - truth[1])
            ]
            rows.append(
                [
                    f"{photons:.0e}",
                    name,
                    f"{errors[0]:.1f}",
                    f"{errors[1]:.0f}",
                    f"{errors[2]:.3f}",
                    f"{width:.1f}",
                    f"{kept:.0%}",
                ]
            )
            panels[-1].append(figures.Panel(f"{name}, {photons:.0e} photons: HU", found, (0, 100)))
        panels[-1] += [
            figures.Panel(f"{name}: bone (g/cm3)", result.images[1], (-0.3, 2)) for name, result in results.items()
        ]
    folder = DOCS / "images" if write else Path("out")
    figures.save_panels(folder / "quality.png", panels)
    body = agent_demo.agent_scan()
    mapped = nkm.reconstruct(body, agent_demo.MATERIALS, agent_demo.GRID)
    figures.save_panels(folder / "readme.png", [agent_demo.beside_fbp(body, mapped)])
    header = [
        "photons",
        "method",
        "flat (HU)",
        "all (HU)",
        "bone image (g/cm3)",
        "edge width (mm)",
        "faint contrast kept",
    ]
    publish("quality.md", "forbild", table(header, rows), write)


if __name__ == "__main__":
    main()
