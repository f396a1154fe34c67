"""Calibration from a scan of a phantom, or of any object with marked regions."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.calibration.assessment import counter_model, judge, require_plausible, require_thick_enough, uncertainty
from nkm_gpu.calibration.fit import explained_failures
from nkm_gpu.calibration.heel import LIMITS, heels_of
from nkm_gpu.calibration.objects import MarkedObject, Phantom, ScannedObject
from nkm_gpu.calibration.scan_fit import ChannelWork, ScanFit, fit_scan
from nkm_gpu.calibration.segmentation import Neighbourhood
from nkm_gpu.calibration.spectrum_family import SpectrumFamily
from nkm_gpu.data.calibration import Calibration
from nkm_gpu.data.calibration_record import ChannelFit
from nkm_gpu.data.scan import Channel, Scan, as_scan
from nkm_gpu.data.scan_source import InMemory, Window, channel_part, everything
from nkm_gpu.data.settings import check_threads
from nkm_gpu.errors import InputError, check_flag, number
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import covering_grid, row_heights
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.calibrated import detector_of, hardening_of
from nkm_gpu.inspection.inspect import inspect_scan
from nkm_gpu.inspection.outline import Shadows
from nkm_gpu.inspection.sampling import downsampled, sampled_views
from nkm_gpu.inspection.validity import as_taken
from nkm_gpu.physics.material import Material, MaterialLike, as_material, as_materials
from nkm_gpu.pipeline.apply import screened_source
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

STACK_SLICES = 3
# A cone beam is imaged this many voxels above and below the rays that are fitted.
MARGIN = 3
HELD_OUT_KEPT = 4000
# A misfit this many times what noise explains, and this share of the readings, is not that of the named object.
UNEXPLAINED, UNEXPLAINED_SHARE = 4.0, 0.015


class Mark(NamedTuple):
    material: Material
    center: tuple[float, ...]
    radius: float

    def __str__(self) -> str:
        return f"{self.material.name} at ({', '.join(f'{at:g}' for at in self.center)})"


def _marks(regions: object, scan: Scan) -> list[Mark]:
    is_volume = scan.channels[0].geometry.rows is not None
    sizes = (5,) if is_volume else (4, 5) if scan.slices and scan.slice_spacing else (4,)
    if (
        not isinstance(regions, list | tuple)
        or not regions
        or not all(isinstance(region, list | tuple) and len(region) in sizes for region in regions)
    ):
        form = "(material, x, y, z, radius)" if is_volume else "(material, x, y, radius)"
        raise InputError(f"regions must be a list of {form} in cm for this scan, not {regions!r}.")
    return [
        Mark(
            as_material(material),
            tuple(number("A region's place", at) for at in center),
            number("A region's radius", radius, above=0),
        )
        for material, *center, radius in regions
    ]


def _stack_slices(scan: Scan, marks: Sequence[Mark]) -> tuple[NDArray[np.intp] | None, list[int]]:
    """The slices of a stack to use, and each mark's among them. A mark without a z is in the middle slice."""
    if scan.slices is None:
        return None, [0] * len(marks)
    if not marks:
        return np.unique(np.linspace(0, scan.slices - 1, STACK_SLICES + 2)[1:-1].round().astype(np.intp)), []
    places = [
        (scan.slices - 1) / 2 + (mark.center[2] / (scan.slice_spacing or 1) if len(mark.center) == 3 else 0)
        for mark in marks
    ]
    if not all(-0.5 <= place <= scan.slices - 0.5 for place in places):
        raise InputError("A region lies above or below the stack, whose middle is at z = 0.")
    slices, owners = np.unique(np.clip(np.round(places), 0, scan.slices - 1).astype(np.intp), return_inverse=True)
    return slices, owners.tolist()


def _cone_rows(beam: Beam, grid: Grid, marks: Sequence[Mark]) -> tuple[slice, slice, Floats]:
    """The rows to image, those of them to fit, and the least and greatest z that the first cross in the field."""
    reach = row_heights(beam, beam.field_radius)
    middle = reach.mean(axis=1)
    wanted = [mark.center[2] for mark in marks] or [
        float(np.clip(beam.frames()[:, 0, 2].mean(), middle.min(), middle.max()))
    ]
    margin = MARGIN * grid.slice_thickness
    fitted = np.flatnonzero((middle > min(wanted) - margin) & (middle < max(wanted) + margin))
    if not fitted.size:
        raise InputError(f"The regions lie outside the scanned heights, {middle.min():.3g} to {middle.max():.3g} cm.")
    radius = max((mark.radius for mark in marks), default=0)
    low, high = reach[fitted].min() - margin - radius, reach[fitted].max() + margin + radius
    band = np.flatnonzero((reach[:, 1] > low) & (reach[:, 0] < high))
    return slice(band[0], band[-1] + 1), slice(fitted[0] - band[0], fitted[-1] + 1 - band[0]), reach[band]


def _require_whole_object(index: int, channel: Channel) -> None:
    deepest = float(np.percentile(channel.sinogram, 99))
    require_thick_enough(deepest - float(np.percentile(channel.sinogram, 1)))
    if Shadows(channel_part(channel, Window(sampled_views(channel.geometry))), channel.geometry).truncation > 0.1:
        raise InputError(
            f"The object reaches past the detector in channel {index}, so its paths cannot be known. Calibrate with "
            f"one that fits in the field of view."
        )


def _pixels(mark: Mark, grid: Grid, slices: int, own_slice: int) -> NDArray[np.bool_]:
    x, y, z = grid.coordinates()
    squares = (x - mark.center[0]) ** 2 + (y[:, None] - mark.center[1]) ** 2
    heights = (z - mark.center[2]) ** 2 if len(grid.shape) == 3 else np.where(np.arange(slices) == own_slice, 0, np.inf)
    pixels = squares + heights[:, None, None] <= max(mark.radius, grid.pixel_size) ** 2
    if not pixels.any():
        raise InputError(f"The region {mark} is outside the field of view. Give x and y in cm from the axis.")
    return pixels


def _channel_fit(fitted: ScanFit, index: int, work: ChannelWork, channel: Channel) -> ChannelFit:
    model, parameters = fitted.held_out[index], fitted.fit.parameters(index)
    readings, hardening = model.rays.readings, hardening_of(channel)
    before, after = (readings - model.predicted(values) for values in (0 * parameters, parameters))
    # At an edge the residual tells of the pixels, not of the scanner.
    inner = (readings > 0.1 * readings.max()) & (np.percentile(work.slope, 90) >= work.slope[1::2].T)
    misfit, noise = np.sqrt(np.mean(after[inner] ** 2)), np.sqrt(np.mean(model.rays.deviations[inner] ** 2))
    if misfit > max(UNEXPLAINED * noise, UNEXPLAINED_SHARE * readings[inner].mean()):
        raise InputError(
            f"The fit does not explain channel {index}: a misfit of {misfit:.3f} remains, where noise gives "
            f"{noise:.3f}. Check the materials and their densities and the units of length, and run align first."
        )
    require_plausible(fitted.fit, index, misfit / readings.max())
    # The fit was made on binned columns, and the spectrum is wanted for every one.
    scale = channel.geometry.cell_size[1] / work.whole.geometry.cell_size[1]
    in_bins = (np.arange(channel.geometry.columns) + 0.5) * scale - 0.5
    family = SpectrumFamily(channel.spectrum, 2 * in_bins / (work.whole.geometry.columns - 1) - 1, hardening)
    scatter = model.rays.scatter_fields @ work.scatter.amplitudes
    deepest = float(np.percentile(work.corrected[:, work.band], 99))
    return ChannelFit(
        nominal=channel.spectrum,
        spectrum=family.spectrum(parameters[model.spectral]),
        readout=work.readout,
        scatter_widths=work.scatter_widths,
        scatter_amplitudes=work.scatter.amplitudes,
        scatter_share=float(np.mean((scatter / np.maximum(np.exp(-readings) - scatter, 1e-9))[inner])),
        detector=detector_of(channel.geometry),
        hardening=hardening,
        deepest_reading=deepest,
        uncertainty=uncertainty(fitted.fit, index, deepest),
        held_out=np.array([readings[inner], before[inner], after[inner]])[:, :: -(-inner.sum() // HELD_OUT_KEPT)],
    )


def calibrate(
    scan: Scan,
    *,
    phantom: Iterable[MaterialLike] | None = None,
    regions: Sequence[tuple[Any, ...]] | None = None,
    pile_up: bool | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> Calibration:
    """Fits each channel's detected spectrum, air level and scatter to a scan, starting from its nominal spectra.

    Give one of `phantom` and `regions`. The geometry must be right, so `align` the scan first.

    Parameters
    ----------
    phantom
        The materials that the object is made of, at their densities, besides air. Their shapes are found from the scan.
        There may be any number, and solutions are named like "10 mg/ml iodine".
    regions
        Places in any object where the material is known: (material, x, y, radius) in cm, or
        (material, x, y, z, radius) in 3D. Mark the matter that most of the object is made of too.
    pile_up
        Whether to fit a photon counter's lost and summed pulses. By default they are if the channels' `detector` is a
        counter, and where they state none, only if rays that were left out of the fit show them.
    progress, threads
        Whether to show a progress bar, and how many threads to use.

    Returns
    -------
    Calibration
        For `reconstruct(..., calibration=)` on this scanner with these settings.

    Examples
    --------
    >>> grid, beam = nkm.Grid(128, 0.15), nkm.ParallelBeam(np.arange(90) * np.pi / 90, 100, 0.2)
    >>> x, y = np.meshgrid(*grid.coordinates()[:2])
    >>> rod = np.hypot(x - 3, y) < 1.5
    >>> images = [(np.hypot(x - 1, y) < 7) & ~rod, 2.7 * rod]
    >>> measured = nkm.simulate(images, grid, ["water", "Al"], [nkm.Spectrum.tube(80, {"Al": 5})], beam).channels[0]
    >>> scan = nkm.Scan([nkm.Channel(measured.sinogram, nkm.Spectrum.tube(80), beam)])
    >>> calibration = nkm.calibrate(scan, phantom=["water", "Al"])
    >>> abs(calibration.spectra[0].mean_energy - measured.spectrum.mean_energy) < 1
    True
    """
    if (phantom is None) == (regions is None):
        raise InputError("Give either phantom, the materials that the object is made of, or regions of known material.")
    if as_scan(scan).calibration is not None:
        raise InputError("This scan has been calibrated already. Start from the raw scan.")
    marks, threads = [] if regions is None else _marks(regions, scan), check_threads(threads)
    is_counter = pile_up or any(own.detector and not own.detector.integrating for own in scan.channels)
    scan = as_taken(scan, stay_matched=bool(is_counter))
    spectra, detectors, photons = zip(
        *((own.spectrum, own.detector, own.photons) for own in scan.channels), strict=True
    )
    counter = counter_model(spectra, detectors, photons, scan.matched, pile_up)
    slices, owners = _stack_slices(scan, marks)
    channels = [downsampled(channel, slices) for channel in scan.channels]
    inspect_scan(Scan(channels))
    for index, channel in enumerate(channels):
        _require_whole_object(index, channel)

    grid = covering_grid([channel.geometry for channel in channels])
    bands = [(slice(None), slice(None))] * len(channels)
    if len(grid.shape) == 3:
        cones = [_cone_rows(channel.geometry, grid, marks) for channel in channels]
        bands, heights = [cone[:2] for cone in cones], np.concatenate([cone[2] for cone in cones])
        shape = (math.ceil(np.ptp(heights) / grid.slice_thickness) + 2, *grid.shape[1:])
        grid = Grid(
            shape,
            grid.pixel_size,
            slice_thickness=grid.slice_thickness,
            center=(0, 0, (heights.min() + heights.max()) / 2),
        )
    scanned: ScannedObject
    if phantom is not None:
        scanned = Phantom(tuple(dict.fromkeys(as_materials(phantom))), grid)
    else:
        count = 1 if slices is None else slices.size
        scanned = MarkedObject(
            [
                (mark.material, _pixels(mark, grid, count, own), str(mark))
                for mark, own in zip(marks, owners, strict=True)
            ],
            grid,
        )

    work = [
        ChannelWork(channel, grid, *rows, with_scatter=given.removed_scatter is None, threads=threads)
        for channel, given, rows in zip(channels, scan.channels, bands, strict=True)
    ]
    with explained_failures():
        fitted = fit_scan(work, scanned, Neighbourhood(grid), counter, check_flag("progress", progress))
        fits = [_channel_fit(fitted, index, work[index], channel) for index, channel in enumerate(scan.channels)]
    longest = np.max([np.percentile(model.rays.paths, 99.9, axis=(0, 1)) for model in fitted.held_out], axis=0)
    calibration = Calibration(
        source=scanned.source,
        channels=tuple(fits),
        covered_paths={material.name: float(path) for material, path in zip(scanned.known, longest, strict=False)},
        warnings=tuple(judge(fits, scanned.source)),
        pile_up=fitted.pile_up,
    )
    if len(grid.shape) == 3:
        few_views = [Window(slice(None, None, -(-each.geometry.views // LIMITS[0]))) for each in scan.channels]
        corrected = screened_source(CpuBackend(threads), InMemory(InMemory(scan).read_windows(few_views)), calibration)
        heels = heels_of(corrected.read_windows(everything(corrected)).channels, threads)
        calibration = replace(
            calibration, channels=tuple(replace(fit, heel=heel) for fit, heel in zip(fits, heels, strict=True))
        )
    for warning in calibration.warnings:
        log.warning("%s", warning)
    return calibration
