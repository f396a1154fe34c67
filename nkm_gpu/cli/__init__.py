"""The nkm-gpu command. Exit status: 0 done, 2 bad input, 1 any other failure."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from nkm_gpu.cli import (
    align,
    batch,
    calibrate,
    check,
    decompose,
    demo,
    doctor,
    export,
    import_,
    reconstruct,
    report,
    show,
    simulate,
)
from nkm_gpu.cli.command import Command
from nkm_gpu.errors import InputError
from nkm_gpu.reports.figures import printable
from nkm_gpu.version import VERSION

app = typer.Typer(
    help="Dual-energy and multi-spectral CT reconstruction. Lengths are in cm and energies in keV.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
COMMANDS: dict[str, Callable[..., None]] = {
    "import": import_.import_,
    "check": check.check,
    "align": align.align,
    "calibrate": calibrate.calibrate,
    "reconstruct": reconstruct.reconstruct,
    "batch": batch.batch,
    "decompose": decompose.decompose,
    "report": report.report,
    "show": show.show,
    "export": export.export,
    "simulate": simulate.simulate,
    "demo": demo.demo,
    "doctor": doctor.doctor,
}
for _name, _command in COMMANDS.items():
    app.command(_name, cls=Command)(_command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"nkm-gpu {VERSION}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + printable(record.getMessage())


class _Once(logging.Filter):
    """Each part of a stack would say the same things again."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        fresh = record.getMessage() not in self.said
        self.said.add(record.getMessage())
        return fresh


def main(arguments: list[str] | None = None) -> None:
    handler, log = logging.StreamHandler(), logging.getLogger("nkm_gpu")
    handler.setFormatter(_Formatter())
    handler.addFilter(_Once())
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        app(arguments, prog_name="nkm-gpu")
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {printable(str(error)) or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
