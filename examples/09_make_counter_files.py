"""Stands in for a five-bin photon counter on a cone beam, whose thresholds vary by element and whose pulses pile up.

It writes the counters of a specimen, of air and of slabs as (views, thresholds, rows, columns), and the slabs' table.
"""

import itertools

import numpy as np
from scipy.special import ndtr

import nkm_gpu as nkm

random = np.random.default_rng(0)
beam = nkm.ConeBeam(np.radians(np.arange(0, 360, 4)), 64, 0.25, 30, 50, rows=8)
# Its user believes in 3 mm of aluminium, a resolution of 7 keV, and these thresholds without their spread.
tube, resolution, loss = nkm.Spectrum.tube(120, {"Al": 4}, bin_width=2), 9, 0.15
thresholds = np.array([22, 34, 51, 64, 80])[:, None, None] + random.normal(0, 1, (5, beam.rows, beam.columns))
heights = np.arange(128) * 2.0
response = np.diff(ndtr((np.append(heights, 256) - 1 - tube.energies[:, None]) * 2.355 / resolution))
is_over = np.clip((heights + 1 - thresholds[..., None]) / 2, 0, 1)


def counters(paths, photons):
    """For g/cm2 of each material as (views, rows, columns): the pulses over each threshold."""
    depth = sum(path[..., None] * nkm.Material.named(name).at(tube.energies) for name, path in paths.items())
    pulses = (np.exp(-depth) * tube.weights) @ response
    rate = pulses.sum(axis=-1, keepdims=True)
    busy, shape = loss / (1 - loss) * rate, np.fft.rfft(pulses / rate)
    # Pulses in the first third of the dead time add to the one that began it, and the others are lost.
    counted = np.fft.irfft(shape * np.exp(busy / 3 * (shape - 1))).clip(0) * rate / (1 + busy)
    in_bins = -np.diff(np.einsum("vrch,trch->vtrc", counted, is_over), axis=1, append=0)
    return random.poisson(photons * in_bins)[:, ::-1].cumsum(axis=1)[:, ::-1].astype(np.uint32)


grid = nkm.Grid((4, 256, 256), 0.04, slice_thickness=1)
x, y, _ = grid.coordinates()


def rod(at_x, at_y, radius):
    return np.broadcast_to(np.clip(0.5 + (radius - np.hypot(x - at_x, y[:, None] - at_y)) / 0.04, 0, 1), grid.shape)


specimen = {
    "water": rod(0, 0, 4),
    "iodine": 0.010 * rod(2, 0, 0.8) + 0.003 * rod(0, 2, 0.8),
    "gadolinium": 0.008 * rod(-2, 0, 0.8) + 0.003 * rod(0, 2, 0.8),
}
project = nkm.Projector(beam, grid)
np.save("specimen.npy", counters({name: project(image) for name, image in specimen.items()}, 1e6))
np.save("air.npy", counters({"water": np.zeros((200, beam.rows, beam.columns))}, 1e6))

# Plates, some with a cuvette of an agent, which pins the bins beside its K-edge. The outer rays cross them at a slant.
names = ["PMMA", "Al", "20 mg/ml iodine", "20 mg/ml gadolinium"]
plates = [(*pair, 0, 0) for pair in itertools.product([0, 10, 25, 50, 75, 100], [0, 2, 5, 10])]
mm = np.array(plates + [(pmma, 0, *pair) for pmma in (25, 50) for pair in [(10, 0), (0, 10)]])
slant = np.hypot(np.hypot(beam.positions(), beam.row_positions()[:, None]), 50) / 50
slabs = {
    name: column[:, None, None] / 10 * nkm.Material.named(name).density * slant
    for name, column in zip(names, mm.T, strict=True)
}
np.save("slabs.npy", counters(slabs, 1e8) / 100)  # the mean of 100 frames
np.savetxt("slabs.csv", mm, "%g", ",", header=",".join(f"{name} (mm)" for name in names), comments="")
