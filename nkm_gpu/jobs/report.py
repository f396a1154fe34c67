"""Reports of result files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from nkm_gpu.data.calibration import Calibration, calibrated_scan
from nkm_gpu.data.scan import Scan
from nkm_gpu.data.scan_parts import Window
from nkm_gpu.data.scan_source import view_blocks
from nkm_gpu.errors import InputError
from nkm_gpu.jobs.batch import Outcome
from nkm_gpu.reports.page import GENERATOR, index_page, report_page
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import replacing
from nkm_gpu.storage.result_file import open_result
from nkm_gpu.storage.scan_file import StoredScan, open_scan


def _middle_of_scan(stored: StoredScan, calibration: Calibration | None) -> Scan:
    """Enough of a scan for its middle row's residuals."""
    if stored.slices:
        scan = stored.read(slice(stored.slices // 2, stored.slices // 2 + 1))
    else:
        step = len(view_blocks(stored))
        scan = stored.read_windows([Window(slice(None, None, step))] * len(stored.beams))
    return calibrated_scan(calibration, scan) if calibration else scan


def write_report(result_path: Path, scan_path: Path | None, output: Path, overwrite: bool) -> None:
    with open_result(result_path) as (result, images):
        scan, missing = None, "Give the scan, with --scan, to see them."
        if scan_path:
            with open_scan(scan_path) as stored:
                depth = result.grid.shape[0] if len(result.grid.shape) == 3 else None
                if (depth is None) == bool(stored.slices or stored.beams[0].rows) or stored.slices not in (None, depth):
                    raise InputError(f"{result_path} cannot be the result of {scan_path}: their slices differ.")
                record = result.calibration
                is_raw = record is not None and stored.calibration is None
                scan, missing = _middle_of_scan(stored, Calibration(**vars(record)) if is_raw else None), ""
        page = report_page(result_path.name, result, hdf5.Lazy(result_path, images), scan, missing)
    _write_page(output, page, overwrite)


def _write_page(path: Path, page: str, overwrite: bool) -> None:
    with replacing(path, overwrite) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _may_replace(path: Path, overwrite: bool) -> bool:
    """An earlier batch's pages are replaced without asking, and anyone else's are not."""
    if overwrite or not path.is_file():
        return overwrite
    with path.open("rb") as file:
        return GENERATOR.encode() in file.read(200)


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
