"""Stands in for a scanner: a TIFF of counts for each view, with more filtration than its user knows of."""

from pathlib import Path

import numpy as np
import tifffile

import nkm_gpu as nkm

grid = nkm.Grid(256, 0.09)
x, y, _ = grid.coordinates()


def disc(at_x, at_y, radius):
    return 1.0 * (np.hypot(x - at_x, y[:, None] - at_y) < radius)


rods = disc(4, 1, 1.4) + disc(-2.5, -3, 1.1)
objects = {
    "phantom": {"water": disc(1, -0.8, 8) - rods, "Al": 2.699 * rods},
    "specimen": {"water": disc(0, 0, 7.5), "bone": 0.6 * disc(3, 2, 1.5)},
}
spectra = [nkm.Spectrum.tube(kvp, {"Al": 5}, bin_width=2) for kvp in (80, 140)]
beam = nkm.FanBeam(np.radians(np.arange(0, 360, 2)), 128, 0.32, 50, 90)
for name, images in objects.items():
    scan = nkm.simulate(list(images.values()), grid, list(images), spectra, beam, photons=5e5, axis_error=1.5)
    for kvp, channel in zip((80, 140), scan.channels, strict=True):
        (folder := Path(f"{name}-{kvp}kV")).mkdir(exist_ok=True)
        for view, line in enumerate(channel.sinogram):
            tifffile.imwrite(folder / f"view{view:03d}.tif", np.float32(5e5 * np.exp(-line[None])))
