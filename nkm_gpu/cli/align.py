"""nkm-gpu align"""

from __future__ import annotations

from nkm_gpu.calibration.align import aligned
from nkm_gpu.cli.options import Output, Overwrite, ScanFile, say
from nkm_gpu.storage.atomic import check_destination
from nkm_gpu.storage.scan_file import open_scan


def align(scan: ScanFile, output: Output, overwrite: Overwrite = False) -> None:
    """Fit the rotation axis, its direction, a cone beam's roll, and any shift of the object between channels."""
    with open_scan(scan) as stored:
        check_destination(output, overwrite, stored.files)
        loaded = stored.read()
    fitted, sentences = aligned(loaded)
    fitted.save(output, overwrite=overwrite)
    for sentence in sentences or ["The geometry agrees with the data, and was left as it is."]:
        say(sentence)
    say(f"Wrote {output}.")
