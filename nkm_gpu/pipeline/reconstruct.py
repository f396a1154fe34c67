"""From a scan to basis images."""

from __future__ import annotations

import dataclasses
import logging
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from nkm_gpu.backends.arrays import Array, accept, cuda_index, on_its_device
from nkm_gpu.backends.memory import DoesNotFit, require_memory
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.arguments import plane_or_volume, require_few_materials, require_finite
from nkm_gpu.data.calibration import Calibration, as_calibration, calibrated_scan
from nkm_gpu.data.finding import report_to
from nkm_gpu.data.options import spelled_out, with_defaults
from nkm_gpu.data.result import Result, joined, with_findings, without_images
from nkm_gpu.data.scan import Scan, as_scan
from nkm_gpu.data.scan_parts import scan_windows, stack_part
from nkm_gpu.data.settings import DEFAULT_MATERIALS, Settings, idle_options, resolved
from nkm_gpu.errors import InputError, check_flag, warn_idle
from nkm_gpu.evidence.scan_evidence import ScanEvidence
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import covering_grid, require_source_outside
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.inspect import check_evidence
from nkm_gpu.physics.material import MaterialLike, as_materials
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.pipeline.devices import off_other_gpus, one_ahead, staged
from nkm_gpu.planning.domain import part_windows, slab
from nkm_gpu.planning.memory import memory_need
from nkm_gpu.planning.plan import SMALLER, Room, Sizes, row_projector
from nkm_gpu.projection.astra_rows import require_astra_rows
from nkm_gpu.projection.fbp import view_weights
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.solvers.selection import check_theta
from nkm_gpu.solving.epochs import Callback, Checkpoint, Run
from nkm_gpu.solving.solve import Part

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")


class Reconstructor:
    """Reconstructs many scans with the geometry of `like`. Its options are checked once, and traced rows are kept.

    The arguments are those of `reconstruct`: the arrays and functions go to each call, and the rest come here. It may
    be called from several threads at once, and pickled.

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
        require_few_materials(len(self._materials))
        settings = self._settings = resolved(with_defaults(Settings, options), like.matched, len(self._materials))
        self._grid = plane_or_volume(covering_grid(self._beams) if grid is None else grid, self._beams[0], like.slices)
        for name, reason in idle_options(settings):
            warn_idle(name, reason)
        one_step = settings["method"] == "one-step"
        check_theta(
            settings["theta"], sum(math.prod(beam.shape) for beam in self._beams) if one_step else len(self._beams)
        )
        if settings["projector"].startswith("astra-"):
            for beam in self._beams:
                require_astra_rows(beam, self._grid, settings["projector"].removeprefix("astra-"))
        for beam in self._beams:
            require_source_outside(beam, self._grid)
        self._sizes().require_indexable()
        if settings["inversion"] == "fbp":
            view_weights(self._beams[0])
        self._rows: RowSet | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rows": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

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
        scan = calibrated_scan(self._calibration, scan) if self._calibration else as_scan(scan)
        return self._reconstruct(scan, Run(initial, support, check_flag("progress", progress), callback))

    def _planned(self, beams: Sequence[Beam], grid: Grid) -> RowSet:
        settings = self._settings
        with self._lock:
            rows = self._rows
            if rows is None or rows.grid != grid or not _same_rays(beams, rows.beams):
                self._rows, projector = None, row_projector(settings)
                need = memory_need(beams, grid, len(self._materials), settings["precision"], projector)
                require_memory("Planning this reconstruction", need.shared, SMALLER)
                rows = self._rows = RowSet(beams, grid, projector, settings["precision"], settings["threads"])
            return rows

    def _on_a_device(self, work: Callable[[Backend], Answer], near: object = None) -> Answer:
        """Left to choose, the CPU gets what does not fit the GPU, and single rows, which could use only one warp."""
        settings = self._settings
        may_choose = settings["device"] == "auto" and cuda_index(near) is None
        is_serial = settings["method"] == "one-step" and settings["strategy"] not in ("waves", "positive")
        backend = open_backend(
            "cpu" if may_choose and is_serial else settings["device"], settings["threads"], near=near
        )
        try:
            with backend:
                return work(backend)
        except DoesNotFit as error:
            if backend.name == "cpu" or not may_choose:
                raise
            log.warning("Using the CPU, since the GPU has too little memory. %s", str(error))
        with open_backend("cpu", settings["threads"]) as backend:
            return work(backend)

    def _sizes(self, beams: Sequence[Beam] | None = None) -> Sizes:
        return Sizes(beams or self._beams, self._grid, len(self._materials), self._settings)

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

    def _reconstruct(self, scan: Scan, run: Run) -> Result:
        slices = scan.slices
        if not _same_rays([channel.geometry for channel in scan.channels], self._beams):
            raise InputError(
                "This scan's geometry is not the one that the Reconstructor was made for. Make another for it."
            )
        model = SpectralModel.of([channel.spectrum for channel in scan.channels], self._materials)
        model.require_separable()
        initial = self._stacked("initial", run.initial, (len(self._materials),), slices)
        run = dataclasses.replace(run, initial=initial, support=self._stacked("support", run.support, (), slices))
        return self._on_a_device(lambda backend: self._solve(backend, scan, model, run), scan.channels[0].sinogram)

    def _solve(self, backend: Backend, scan: Scan, model: SpectralModel, run: Run) -> Result:
        settings, slices = self._settings, scan.slices
        keep = cuda_index(scan.channels[0].sinogram) is not None and backend.name != "cpu"
        evidence = ScanEvidence(off_other_gpus(backend, scan, settings["precision"]), model)
        scan_findings = check_evidence(evidence) if settings["check_data"] and run.check else []
        depth = slices or self._grid.extent[2]
        is_whole = depth <= self._sizes().part_size(Room.of(backend), slices)
        report_to(log, scan_findings)
        log.info("Using the %s method on %s.", settings["method"], backend.name)
        if is_whole:
            part = Part(backend, evidence, self._grid, settings, self._planned)
            result = part.solve(run, range(slices) if slices else None, keep_on_device=keep)
        else:
            result = self._in_parts(backend, evidence, dataclasses.replace(run, checkpoint=None), keep)
        result = with_findings(result, scan_findings)
        report_to(log, [finding for finding in result.findings if finding not in scan_findings])
        return result

    def _in_parts(self, backend: Backend, evidence: ScanEvidence, run: Run, keep: bool) -> Result:
        settings, grid, scan, real = self._settings, self._grid, evidence.scan, self._settings["precision"]
        shape = (len(self._materials), scan.slices or grid.shape[0], *grid.shape[-2:])
        needed = math.prod(shape) * np.dtype(real).itemsize
        remedy = "Use reconstruct_file, which streams by slices."
        require_memory("The result", needed, remedy, backend.free_bytes() if keep else None)
        size = self._sizes().part_size(Room.of(backend).less(needed, on_device=keep), scan.slices)
        images, results = (backend.zeros if keep else np.empty)(shape, real), []

        def load(chosen: slice) -> tuple[slice, Scan, Grid]:
            part_grid = grid if scan.slices else slab(grid, chosen)
            data = stack_part(scan, chosen) if scan.slices else scan_windows(scan, part_windows(self._beams, part_grid))
            return chosen, data if backend.name == "cpu" else staged(data, backend.name, real), part_grid

        for chosen, data, part_grid in one_ahead(load, [slice(*part) for part in pieces(0, shape[1], size)]):
            given = [None if array is None else array[..., chosen, :, :] for array in (run.initial, run.support)]
            part = Part(backend, ScanEvidence(data, evidence.model), part_grid, settings, self._planned)
            part_run = dataclasses.replace(run, initial=given[0], support=given[1])
            result = part.solve(part_run, range(chosen.start, chosen.stop), keep_on_device=keep)
            images[:, chosen] = result.images
            results.append(without_images(result))
            # Before the part after the next is loaded.
            del data, part, result
        whole = joined(results, images)
        return whole if scan.slices else dataclasses.replace(whole, grid=grid)


def _same_rays(beams: Sequence[Beam], others: Sequence[Beam]) -> bool:
    return len(beams) == len(others) and all(a is b or a.same_rays(b) for a, b in zip(beams, others, strict=True))


def plan_file(
    reconstructor: Reconstructor, beams: Sequence[Beam], slices: int | None, most_bytes: float
) -> tuple[int, str]:
    """How many slices of a file go together, and on which device. Refuses a job that cannot fit."""

    def planned(backend: Backend) -> tuple[int, str]:
        room = Room.of(backend, most_bytes)
        return reconstructor._sizes(beams).part_size(room, slices, unread=True), backend.name

    return reconstructor._on_a_device(planned)


def reconstruct_part(reconstructor: Reconstructor, scan: Scan, checkpoint: Checkpoint, **run: Any) -> Result:
    """A part of a file, whose data were checked as a whole."""
    return reconstructor._reconstruct(scan, Run(checkpoint=checkpoint, check=False, **run))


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
