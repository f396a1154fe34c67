"""nkm-gpu check"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import nkm_gpu as nkm
from nkm_gpu.cli.options import Choices, SpectrumFlags, parse_spectra, say, with_flags
from nkm_gpu.errors import InputError
from nkm_gpu.pipeline.check import check_source
from nkm_gpu.storage.scan_file import open_scan


@with_flags("config", "materials")
def check(
    choices: Choices,
    scan: Annotated[Path | None, typer.Argument(help="A scan file; or give spectra by --spectrum or a config.")] = None,
    spectrum: SpectrumFlags = None,
) -> None:
    """Name what is wrong with a scan's data, and say how well its spectra separate the materials."""
    if scan and not spectrum:
        with open_scan(scan) as stored:
            report = check_source(stored, choices.materials)
    elif spectrum and not scan:
        report = nkm.check(parse_spectra(spectrum), choices.materials)
    elif not scan and choices.config and choices.config.simulate:
        spectra = [detected for source in choices.config.simulate.sources for detected, _ in source.detected()]
        report = nkm.check(spectra, choices.materials)
    else:
        raise InputError(
            "Give one of: a scan file, --spectrum for each channel, or a config with a 'simulate' section."
        )
    say(report)
