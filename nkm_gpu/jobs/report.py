"""Reports of result files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from nkm_gpu.analysis.maps import several_maps
from nkm_gpu.analysis.regions import COLUMNS, Region, as_text, statistics, write_table
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data.acquisition import ChannelRecord
from nkm_gpu.data.calibration import Calibration
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_source import Window, view_blocks
from nkm_gpu.errors import InputError
from nkm_gpu.jobs.batch import Outcome
from nkm_gpu.pipeline.apply import screened_source
from nkm_gpu.reports.page import GENERATOR, index_page, report_page
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import replacing
from nkm_gpu.storage.result_file import open_result
from nkm_gpu.storage.scan_file import StoredScan, open_scan


def _middle_of_scan(stored: StoredScan, calibration: Calibration | None) -> Scan:
    """Enough of a scan for its middle row's residuals."""
    source = screened_source(CpuBackend(), stored, calibration) if calibration else stored
    if stored.slices:
        return source.read_windows(
            [Window(slice(None), slice(stored.slices // 2, stored.slices // 2 + 1))] * len(stored.beams)
        )
    return source.read_windows([Window(slice(None, None, len(view_blocks(stored))))] * len(stored.beams))


def write_report(result_path: Path, scan_path: Path | None, output: Path, overwrite: bool) -> None:
    with open_result(result_path) as (result, images):
        scan, missing = None, "Give the scan, with --scan, to see them."
        if scan_path:
            with open_scan(scan_path) as stored:
                depth = result.grid.shape[0] if len(result.grid.shape) == 3 else None
                if (depth is None) == bool(stored.slices or stored.beams[0].rows) or stored.slices not in (None, depth):
                    raise InputError(f"{result_path} cannot be the result of {scan_path}: their slices differ.")
                records = result.acquisition
                if records and not (
                    len(records) == len(stored.beams) and all(map(ChannelRecord.is_of, records, stored.beams))
                ):
                    raise InputError(
                        f"{result_path} cannot be the result of {scan_path}: it is of {len(records)} channels, the "
                        f"first a {records[0].geometry}. Give the scan that was reconstructed, after any alignment."
                    )
                record = result.calibration
                is_raw = record is not None and stored.calibration is None
                scan, missing = _middle_of_scan(stored, Calibration(**vars(record)) if is_raw else None), ""
        software = hdf5.text(images.file.attrs.get("software", ""))
        page = report_page(result_path.name, result, hdf5.Lazy(result_path, images), scan, missing, software)
    _write_page(output, page, overwrite)


def _write_page(path: Path, page: str, overwrite: bool) -> None:
    with replacing(path, overwrite) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _may_replace(path: Path, overwrite: bool, mark: str = GENERATOR) -> bool:
    """An earlier batch's pages are replaced without asking, and anyone else's are not."""
    if overwrite or not path.is_file():
        return overwrite
    with path.open("rb") as file:
        return mark.encode() in file.read(200)


def write_batch_reports(outcomes: Sequence[Outcome], folder: Path, overwrite: bool) -> Path:
    """A page for each result, in `folder`, and their index, whose path is returned."""
    rows = []
    for outcome in outcomes:
        result, notes = Path(outcome.output), [note for note in (outcome.error, *outcome.warnings) if note]
        page: Path | None = folder / f"{result.name}.html"
        try:
            if page is None or outcome.residual is None:
                page = None
            elif outcome.status != "skipped" or not page.exists():
                write_report(result, Path(outcome.scan), page, _may_replace(page, overwrite))
        except InputError as error:
            page, notes = None, [*notes, f"There is no report: {error}"]
        rows.append((outcome.scan, page.name if page else None, outcome.status, notes))
    _write_page(index := folder / "index.html", index_page(rows), _may_replace(folder / "index.html", overwrite))
    return index


def write_batch_regions(
    outcomes: Sequence[Outcome], regions: Sequence[Region], energies: Sequence[float], path: Path, overwrite: bool
) -> None:
    """One table of every scan's VMIs and basis materials."""
    header = ["scan", *COLUMNS]
    rows: list[Sequence[object]] = [header]
    for outcome in outcomes:
        if outcome.residual is None:
            continue
        with open_result(outcome.output) as (result, images):
            names = [material.name for material in result.materials]
            for maps in several_maps(result, hdf5.Lazy(outcome.output, images), energies, names):
                rows += [[as_text(outcome.scan), *row] for row in statistics(maps, regions)]
    write_table(path, rows, _may_replace(path, overwrite, ",".join(header)))
