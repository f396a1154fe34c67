"""The stages before the plan: screen the raw values, apply a calibration, inspect, and correct what the data show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nkm_gpu.backends.protocol import Backend
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.scan_source import ScanSource, Window, frames_shape, share_rays
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.inspection.calibrated import chain_for_scan
from nkm_gpu.inspection.corrections import CorrectedScan, Corrections
from nkm_gpu.inspection.flux import air_offsets, flux_findings
from nkm_gpu.inspection.gains import fitted_gains, gain_spread, ring_findings
from nkm_gpu.inspection.inspect import inspect
from nkm_gpu.inspection.sampling import spread_over
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.inspection.validity import Examined, screen
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.signal import Place
from nkm_gpu.physics.material import Material

UNCORRECTED = "The default projector and prior correct this; or take new flat fields."


def calibrated(
    backend: Backend, source: ScanSource, corrections: Corrections, calibration: CalibrationRecord
) -> Corrections:
    sample = source.read_windows(
        [Window(at.views[spread_over(np.arange(at.views.size), 4)]) for at in corrections.taken]
    )
    is_matched = share_rays(CorrectedScan(backend, source, corrections).beams)
    chain = replace(chain_for_scan(calibration, sample, is_matched), screening=corrections.chain.screening)
    return replace(corrections, chain=chain, calibration=calibration)


def examine(
    backend: Backend,
    source: ScanSource,
    materials: Sequence[Material],
    grid: Grid | None,
    calibration: CalibrationRecord | None = None,
    *,
    check_data: bool = True,
    adapts: bool = True,
    stay_matched: bool = False,
) -> Examined:
    """Unless the method `adapts` to the data, the flat field's flaws are only named. Invalid rays are always masked."""
    stay_matched |= bool(calibration and (calibration.pile_up or calibration.correction))
    corrections, evidence, found = screen(
        backend, source, materials, grid, check_data=check_data, stay_matched=stay_matched
    )

    def after(corrections: Corrections) -> ScanEvidence:
        return replace(evidence, source=corrections.applied_to(backend, source))

    if calibration:
        corrections = calibrated(backend, source, corrections, calibration).with_scatter_known(backend, source)
        evidence = after(corrections)
    if not check_data:
        return Examined(corrections, evidence, found)
    mistakes = inspect(evidence)

    # Each estimator sees the scan with the later effects undone, and so what its own effect made.
    recorded = after(replace(corrections, chain=corrections.chain.after("gains"))) if calibration else evidence
    spreads = list(map(gain_spread, recorded.rows.channels))
    if adapts and any(spreads):
        shapes = [frames_shape(source, index)[1:] for index in range(len(spreads))]
        gains = fitted_gains(backend, recorded.source, evidence, spreads)
        corrections = corrections.with_effects(gains=tuple(map(_on_stored_cells, gains, corrections.taken, shapes)))
        evidence = after(corrections)
    left = [corrections.chain.uncertainty(index) or spread for index, spread in enumerate(spreads)]
    offsets = list(map(air_offsets, evidence.rows.channels, left))
    flaws = [*ring_findings(evidence, spreads), *flux_findings(offsets)]
    if adapts and any(each is not None for each in offsets):
        flux = [
            None if own is None else Gains(by_view=np.interp(np.arange(beam.views), at.views, own))
            for own, beam, at in zip(offsets, source.beams, corrections.taken, strict=True)
        ]
        corrections = corrections.with_effects(flux=tuple(flux))
        evidence = after(corrections)
    flaws = flaws if adapts else [replace(flaw, remedy=UNCORRECTED, severity="warning") for flaw in flaws]
    return Examined(corrections, evidence, [*mistakes, *flaws, *found])


def _on_stored_cells(gains: Gains | None, taken: Place, shape: tuple[int, ...]) -> Gains | None:
    if gains is None:
        return None
    by_cell = np.zeros(shape)
    by_cell[taken[1:]] = gains.by_cell
    return replace(gains, by_cell=by_cell)
