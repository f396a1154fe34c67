"""Time to 5% of the agents' values, beside RTK's one-step spectral reconstruction (Mechlem). Needs itk-rtk."""

from __future__ import annotations

import argparse
import logging
import time
from typing import Any

import numpy as np

import nkm_gpu as nkm
from benchmarks.report import publish, table
from nkm_gpu.physics.model import SpectralModel
from tests.shapes import ball, scan_of, turn

MATERIALS, PHOTONS, GOAL = ["water", "iodine", "gadolinium"], 1e5, 0.05
# In g/cm3. All lie on the x axis, which both programs' frames share, and either sense of rotation sees them alike.
AGENT, RADIUS, PLACES = 0.01, 2.5, {1: -4.5, 2: 4.5}
SHAPES = [ball(0, 0, 0, 10, water=1), *(ball(x, 0, 0, RADIUS, **{MATERIALS[k]: AGENT}) for k, x in PLACES.items())]
SUBSETS, MOST_ITERATIONS = 4, 60


def worst_error(images: np.ndarray, grid: nkm.Grid) -> float:
    """Of the mean in each insert's core, as a share of its concentration."""
    x, y, z = grid.coordinates()
    cores = {
        k: (x - at) ** 2 + y[:, None] ** 2 + z[:, None, None] ** 2 < (0.6 * RADIUS) ** 2 for k, at in PLACES.items()
    }
    return max(abs(images[k][core].mean() / AGENT - 1) for k, core in cores.items())


def mechlem(scan: nkm.Scan, grid: nkm.Grid) -> tuple[float, int, float]:
    """Core-seconds, iterations and error when it first reaches the goal. Lengths are in cm throughout."""
    import itk
    from itk import RTK

    beam, model = scan.channels[0].geometry, SpectralModel.of([each.spectrum for each in scan.channels], MATERIALS)
    corner = [float(beam.positions()[0]), float(beam.row_positions()[0])]

    def image(values: np.ndarray, spacing: list[float], origin: list[float], is_vector: bool) -> Any:
        kind = itk.Image[itk.Vector[itk.F, values.shape[-1]] if is_vector else itk.F, 3]
        made = kind.New()
        made.SetRegions(values.shape[2::-1])
        made.Allocate()
        made.SetSpacing(spacing)
        made.SetOrigin(origin)
        itk.array_view_from_image(made)[...] = values
        return made

    counts = np.stack([PHOTONS * np.exp(-each.sinogram) for each in scan.channels], axis=-1)
    inputs = (
        image(np.zeros((*grid.shape, 3)), [grid.pixel_size] * 3, [float(grid.coordinates()[0][0])] * 3, True),
        image(counts, [beam.pitch, beam.row_pitch, 1], [*corner, 0], True),
        image(
            np.ones((beam.rows, beam.columns, model.energies.size)),
            [1, beam.pitch, beam.row_pitch],
            [0, *corner],
            False,
        ),
    )
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(beam.angles):
        geometry.AddProjection(beam.source_to_axis, beam.source_to_detector, float(angle))
    solver = RTK.MechlemOneStepSpectralReconstructionFilter[tuple(map(type, inputs))].New(
        Geometry=geometry, NumberOfIterations=MOST_ITERATIONS, NumberOfSubsets=SUBSETS
    )
    solver.SetInputMaterialVolumes(inputs[0])
    solver.SetInputMeasuredProjections(inputs[1])
    solver.SetInputIncidentSpectrum(inputs[2])
    solver.SetBinnedDetectorResponse(itk.vnl_matrix_from_array(np.float32(PHOTONS * model.mean_weights)))
    solver.SetMaterialAttenuations(itk.vnl_matrix_from_array(np.ascontiguousarray(model.attenuation.T, np.float32)))
    started, log = time.process_time(), []

    def watch() -> None:
        images = np.moveaxis(itk.array_view_from_image(solver.GetOutput()), -1, 0)
        log.append((time.process_time() - started, len(log) // SUBSETS + 1, worst_error(images, grid)))
        if log[-1][2] <= GOAL:
            solver.SetNumberOfIterations(0)

    solver.AddObserver(itk.IterationEvent(), watch)
    solver.Update()
    return next((line for line in log if line[2] <= GOAL), log[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--write", action="store_true", help="rewrite the table of docs/benchmarks.md")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    size = arguments.size
    grid, beam = (
        nkm.Grid((size,) * 3, 25.6 / size),
        nkm.ConeBeam(turn(size * 3 // 2), size, 46 / size, 54, 95, rows=size),
    )
    bins = nkm.Detector.photon_counting([25, 34, 51, 65, 80], resolution=7).spectra(nkm.Spectrum.tube(120, bin_width=2))
    scan = scan_of(SHAPES, beam, list(bins), PHOTONS)
    # The first call loads libraries and tables, as RTK's set-up does outside its time.
    for _ in range(2):
        started = time.process_time()
        result = nkm.reconstruct(scan, MATERIALS, grid, device="cpu")
    ours = time.process_time() - started, len(result.history), worst_error(result.images, grid)
    runs = {"nkm-gpu, a whole default run": ours, f"RTK, {SUBSETS} subsets, no prior": mechlem(scan, grid)}
    rows = [[name, f"{seconds:.1f}", epochs, f"{error:.1%}"] for name, (seconds, epochs, error) in runs.items()]
    header = ["program", "core-seconds", "epochs", "worst error of an agent"]
    publish("benchmarks.md", "mechlem", table(header, rows), arguments.write)


if __name__ == "__main__":
    main()
