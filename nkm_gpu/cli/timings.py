"""Times of whole calls on a device, from host arrays to host arrays, and of ASTRA's for the same jobs."""

from __future__ import annotations

import functools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import nkm_gpu as nkm
from nkm_gpu.cli.parity import MATERIALS, bell_spectra

ROUNDS = 3
FIELD, DETECTOR, SOURCE_TO_AXIS, SOURCE_TO_DETECTOR = 25.6, 46.0, 54.0, 95.0


class TimedJob(NamedTuple):
    """`ours` takes the device. ASTRA's `algorithm`, if it has one, is given the image or the sinogram `given`."""

    name: str
    ours: Callable[[str], Any]
    algorithm: str | None = None
    given: NDArray[Any] | None = None


def timed(job: Callable[[], Any], rounds: int = ROUNDS) -> tuple[float, Any]:
    """The median time after a first run, which compiles, and the result."""
    result, seconds = job(), []
    for _ in range(rounds):
        started = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


class Bench:
    """A head in a flat fan, or for a volume a ball in a cone, with 1.4 views for each pixel across."""

    def __init__(self, size: int, *, volume: bool) -> None:
        self.grid = nkm.Grid((size,) * (2 + volume), FIELD / size)
        angles = np.linspace(0, 2 * math.pi, size * 720 // 512, endpoint=False)
        sizes = size, DETECTOR / size, SOURCE_TO_AXIS, SOURCE_TO_DETECTOR
        self.beams = [
            nkm.ConeBeam(turned, *sizes, rows=size) if volume else nkm.FanBeam(turned, *sizes)
            for turned in (angles, angles + angles[1] / 2)
        ]
        x, y, z = self.grid.coordinates()
        squares = (x - 1) ** 2 + (y[:, None] - 0.5) ** 2 + z[:, None, None] ** 2
        self.images = np.array([squares < 9**2, 0.5 * (squares < 2**2)] if volume else nkm.forbild(size), np.float32)
        self.label = " x ".join(map(str, self.grid.shape)) + f", {angles.size} views"

    def jobs(self, device: str) -> Iterator[TimedJob]:
        """`device` makes their data."""
        beam, grid, image, kind = self.beams[0], self.grid, self.images[0], "3D" if self.beams[0].rows else ""
        sinogram = nkm.Projector(beam, grid, device=device)(image)
        yield TimedJob("projection", lambda on: nkm.Projector(beam, grid, device=on)(image), f"FP{kind}", image)
        yield TimedJob(
            "back-projection", lambda on: nkm.Projector(beam, grid, device=on).T(sinogram), f"BP{kind}", sinogram
        )
        if beam.rows:
            unit = nkm.Material("unit", [59, 61], [0.1, 0.1])
            linear = nkm.Scan([nkm.Channel(sinogram / 10, nkm.Spectrum([60], [1]), beam)])
            by_fdk = functools.partial(nkm.reconstruct, linear, [unit], grid, inversion="fbp", check_data=False)
            yield TimedJob("FDK", lambda on: by_fdk(device=on).images[0], "FDK", sinogram)
        options: dict[str, Any] = {"photons": 2e5, "projector": "footprint", "precision": "float32", "device": device}
        scan = nkm.simulate(self.images, grid, MATERIALS, bell_spectra(1.0), self.beams, **options)
        yield TimedJob(
            "two spectra, default settings", lambda on: nkm.reconstruct(scan, MATERIALS, grid, device=on).images
        )

    def astra_geometries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        import astra

        beam, shape = self.beams[0], self.grid.shape
        detector = ["cone", beam.pitch, beam.pitch, beam.rows] if beam.rows else ["fanflat", beam.pitch]
        distances = SOURCE_TO_AXIS, SOURCE_TO_DETECTOR - SOURCE_TO_AXIS
        volume = astra.create_vol_geom(*shape, *[-FIELD / 2, FIELD / 2] * len(shape))
        return astra.create_proj_geom(*detector, beam.columns, beam.angles, *distances), volume

    def astra_call(self, job: TimedJob, gpu: int | None) -> Callable[[], NDArray[Any]]:
        """Returns the result in our layout. ASTRA's volumes have y rising, and its cones' sinograms have rows first."""
        import astra

        assert job.algorithm is not None and job.given is not None
        (beam, volume), projects, is_3d = self.astra_geometries(), job.algorithm.startswith("FP"), job.given.ndim == 3
        store = astra.data3d if is_3d else astra.data2d
        settings = astra.astra_dict(job.algorithm + "_CUDA" * (gpu is not None))
        if gpu is None:
            settings["ProjectorId"] = astra.create_projector("line_fanflat", beam, volume)
        else:
            settings["option"] = {"GPUindex": gpu}

        def turned(array: NDArray[Any], is_image: bool) -> NDArray[Any]:
            return array if not is_3d else array[:, ::-1] if is_image else array.transpose(1, 0, 2)

        given = np.ascontiguousarray(turned(job.given, projects))

        def call() -> NDArray[Any]:
            image = store.create("-vol", volume, given if projects else 0)
            sinogram = store.create("-sino", beam, 0 if projects else given)
            data = {"ProjectionDataId": sinogram, "VolumeDataId" if projects else "ReconstructionDataId": image}
            try:
                astra.algorithm.run(algorithm := astra.algorithm.create(settings | data))
                astra.algorithm.delete(algorithm)
                return turned(store.get(sinogram if projects else image), not projects)
            finally:
                store.delete([image, sinogram])

        return call


def _beside_astra(bench: Bench, job: TimedJob, device: str, ours: NDArray[Any]) -> dict[str, Any]:
    gpu = None if device == "cpu" else int(device.partition(":")[2])
    if gpu is None and bench.beams[0].rows:
        return {"not run": "ASTRA has no volumes on the CPU"}
    try:
        import astra

        if gpu is not None and not astra.use_cuda():
            return {"not run": "this ASTRA cannot use CUDA"}
        seconds, theirs = timed(bench.astra_call(job, gpu))
    # ASTRA raises plain Exceptions, and our own times are worth having without it.
    except Exception as error:
        return {"not run": f"ASTRA failed with {type(error).__name__}: {error}"}
    return {"seconds": seconds, "distance from ours": float(np.linalg.norm(theirs - ours) / np.linalg.norm(ours))}


def measure(device: str, slice_size: int, volume_size: int) -> Iterator[dict[str, Any]]:
    for bench in (Bench(slice_size, volume=False), Bench(volume_size, volume=True)):
        for job in bench.jobs(device):
            seconds, result = timed(functools.partial(job.ours, device))
            line = {"device": device, "job": f"{job.name}, {bench.label}", "seconds": seconds}
            yield line | ({"astra": _beside_astra(bench, job, device, result)} if job.algorithm else {})
