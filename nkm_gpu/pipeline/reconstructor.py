"""The Python interface to a reconstruction, for scans in memory."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Iterable, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.backends.arrays import Array, accept, cuda_index, on_its_device
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.arguments import plane_or_volume, require_finite
from nkm_gpu.data.calibration import Calibration, as_calibration
from nkm_gpu.data.finding import report_to
from nkm_gpu.data.options import spelled_out, with_defaults
from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Scan, as_scan
from nkm_gpu.data.scan_source import InMemory, ScanSource
from nkm_gpu.data.settings import DEFAULT_MATERIALS, Settings
from nkm_gpu.errors import InputError, check_flag, warn_idle
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import covering_grid
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.material import MaterialLike, as_materials
from nkm_gpu.pipeline.devices import loaded_in_turn, off_other_gpus, on_a_device
from nkm_gpu.pipeline.reconstruct import Decisions, conclude, decide, load_part, solve_part
from nkm_gpu.reconstruction.by_rays import KeptRows
from nkm_gpu.reconstruction.epochs import Callback, Run
from nkm_gpu.reconstruction.memory import Room, require_indexable
from nkm_gpu.reconstruction.method import checked_settings
from nkm_gpu.reconstruction.plan import Part
from nkm_gpu.reconstruction.solve import PartSolution

log = logging.getLogger(__name__)


class Reconstructor:
    """Reconstructs many scans with the geometry of `like`. Its options are checked once, and traced rows are kept.

    The arguments are those of `reconstruct`: the arrays and functions go to each call, and the rest come here. It may
    be called from several threads at once, and pickled for workers that run the same version.

    Examples
    --------
    >>> beam, grid = nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.6), nkm.Grid(32, 0.8)
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(nkm.forbild(32), grid, ["water", "bone"], spectra, beam, photons=1e6)
    >>> reconstructor = nkm.Reconstructor(scan, ["water", "bone"], grid, max_epochs=5)
    >>> [reconstructor(each).images.shape for each in (scan, scan)]
    [(2, 32, 32), (2, 32, 32)]
    """

    @spelled_out(Settings)
    def __init__(
        self,
        like: Scan,
        materials: Iterable[MaterialLike] = DEFAULT_MATERIALS,
        grid: Grid | None = None,
        *,
        calibration: Calibration | None = None,
        **options: Unpack[Settings],
    ) -> None:
        like = as_scan(like)
        self._calibration = None if calibration is None else as_calibration(calibration)
        self._beams = tuple(channel.geometry for channel in like.channels)
        self._materials = as_materials(materials)
        self._grid = plane_or_volume(covering_grid(self._beams) if grid is None else grid, self._beams[0], like.slices)
        self._settings = checked_settings(
            with_defaults(Settings, options), self._beams, self._grid, len(self._materials)
        )
        require_indexable(self._beams, self._grid, len(self._materials), self._settings)
        self._kept = KeptRows()

    def __call__(
        self,
        scan: Scan,
        *,
        initial: ArrayLike | Result | None = None,
        support: ArrayLike | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        if callback is not None and self._settings["inversion"] == "fbp":
            warn_idle("callback", "FBP has no epochs")
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function that takes a Progress, not {callback!r}.")
        scan = as_scan(scan)
        if not _same_rays([channel.geometry for channel in scan.channels], self._beams):
            raise InputError(
                "This scan's geometry is not the one that the Reconstructor was made for. Make another for it."
            )
        initial = self._stacked("initial", initial, (len(self._materials),), scan.slices)
        run = Run(
            initial, self._stacked("support", support, (), scan.slices), check_flag("progress", progress), callback
        )
        return on_a_device(self._settings, lambda backend: self._run(backend, scan, run), scan.channels[0].sinogram)

    def _stacked(self, name: str, given: object, leading: tuple[int, ...], slices: int | None) -> Array | None:
        """An image argument as (materials or 1, slices, *grid.shape)."""
        if given is None:
            return None
        if self._settings["inversion"] == "fbp":
            raise InputError(f"FBP takes no {name}. Use inversion='kaczmarz'.")
        array, plane = accept(name, given.images if isinstance(given, Result) else given), self._grid.shape
        if array.shape not in ((*leading, *plane), wanted := (*leading, *([slices] if slices else []), *plane)):
            raise InputError(f"{name} has shape {array.shape}, but this reconstruction needs {wanted}.")
        require_finite(name, array)
        with on_its_device(array):
            array = array.reshape(math.prod(leading), -1, *plane)
            array = array if leading else array != 0
        return np.broadcast_to(array, (len(array), slices or 1, *plane))

    def _run(self, backend: Backend, scan: Scan, run: Run) -> Result:
        keeps = cuda_index(scan.channels[0].sinogram) is not None and backend.name != "cpu"
        source = InMemory(off_other_gpus(backend, scan, self._settings["precision"]))
        room = Room.of(backend, result_on="device" if keeps else "host")
        decided = decide(backend, source, self._materials, self._grid, self._calibration, self._settings, room)
        report_to(log, decided.findings)
        log.info("Using the %s method on %s.", self._settings["method"], backend.name)
        solutions, images = self._solve(backend, decided, source, dataclasses.replace(run, keeps_on_device=keeps))
        result = conclude(backend, decided, source, solutions, images)
        report_to(log, [finding for finding in result.findings if finding not in decided.findings])
        return result

    def _solve(
        self, backend: Backend, decided: Decisions, source: ScanSource, run: Run
    ) -> tuple[list[PartSolution], Array]:
        plan, real = decided.plan, self._settings["precision"]
        if plan.is_whole:
            whole = solve_part(
                backend, decided, plan.parts[0], load_part(backend, decided, source, plan.parts[0]), run, self._kept
            )
            return [whole], whole.images

        def load(loader: Backend, part: Part) -> tuple[Part, Scan]:
            return part, load_part(loader, decided, source, part)

        shape, solutions = (plan.materials, plan.depth, *plan.grid.shape[-2:]), []
        images = (backend.zeros if run.keeps_on_device else np.zeros)(shape, real)
        for part, scan in loaded_in_turn(backend.name, backend.threads, load, plan.parts):
            slices = slice(part.slices.start, part.slices.stop)
            solution = solve_part(
                backend, decided, part, scan, run.of_slices(slices) if plan.stack else run, self._kept
            )
            images[:, slices] = solution.images
            solutions.append(dataclasses.replace(solution, images=images[:, slices]))
            # Before the part after the next is loaded.
            del scan, solution
        return solutions, images


def _same_rays(beams: Sequence[Beam], others: Sequence[Beam]) -> bool:
    return len(beams) == len(others) and all(a is b or a.same_rays(b) for a, b in zip(beams, others, strict=True))


@spelled_out(Settings)
def reconstruct(
    scan: Scan,
    materials: Iterable[MaterialLike] = DEFAULT_MATERIALS,
    grid: Grid | None = None,
    *,
    calibration: Calibration | None = None,
    initial: ArrayLike | Result | None = None,
    support: ArrayLike | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    **options: Unpack[Settings],
) -> Result:
    """Reconstructs basis images from a scan.

    Parameters
    ----------
    scan, materials
        The data, and the basis: names, formulas or Materials, no more than there are channels.
    grid
        Where the images are wanted. It covers the field of view, with pixels as wide as the rays, unless given.
    calibration
        Of this scanner, to be applied to the scan first.
    initial, support
        Images or a Result to start from, and a mask on the grid outside which the images are zero.
    progress, callback
        Whether to show a progress bar, and a function that gets a `Progress` after each epoch and may return True to
        stop.
    {options}

    Returns
    -------
    Result
        With images in g/cm3, on the GPU if the scan is. Read its `warnings`.

    Examples
    --------
    >>> beam, grid = nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.6), nkm.Grid(32, 0.8)
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(nkm.forbild(32), grid, ["water", "bone"], spectra, beam, photons=1e6)
    >>> nkm.reconstruct(scan, ["water", "bone"], grid).images.shape
    (2, 32, 32)
    """
    reconstructor = Reconstructor(scan, materials, grid, calibration=calibration, **options)
    return reconstructor(scan, initial=initial, support=support, progress=progress, callback=callback)
