"""Flags that several commands share, and how they override a config."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nkm_gpu.data.options import Option, declared
from nkm_gpu.data.result import Result
from nkm_gpu.data.settings import DEFAULT_MATERIALS
from nkm_gpu.errors import InputError
from nkm_gpu.jobs.settings import FileSettings
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.material import SOLUTION, Material, MaterialLike, as_materials
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.reports.figures import printable

if TYPE_CHECKING:
    from nkm_gpu.jobs.config import Config

log = logging.getLogger(__name__)

DetectorFlag = Annotated[
    str | None,
    typer.Option(
        "--detector",
        help="What the spectra pass through to be detected: integrating; a scintillator in mm such "
        "as CsI=0.6; or a counter such as CdTe=1.6,thresholds=25:60,resolution=7,charge-sharing=0.2.",
    ),
]
AxesFlag = Annotated[
    str | None,
    typer.Option("--axes", help="The data's axes, if not views,rows,columns. A photon counter's may name bins."),
]
CountersFlag = Annotated[
    str, typer.Option("--counters", help="bins, or thresholds if each counter holds all photons over its threshold.")
]
BinsFlag = Annotated[
    str | None, typer.Option("--bins", help="The bins to keep, and FIRST:END ranges to sum, such as 2:10,10:30,40.")
]
Output = Annotated[Path, typer.Option("--output", "-o", help="Where to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint of an interrupted run.")]
SpectrumFlags = Annotated[
    list[str] | None,
    typer.Option(
        "--spectrum",
        help="One for each channel: a table file, or a tube such as 140,Al=2.5,Cu=1 (mm) or "
        "28,anode=Mo,Mo=0.03. A bare voltage is taken to be behind 2.5 mm Al.",
    ),
]


RegionFlags = Annotated[
    list[str] | None,
    typer.Option("--region", help="NAME:X,Y,RADIUS or NAME:X,Y,Z,RADIUS in cm, to measure. May be repeated."),
]
# Flags of lists with commas between, whose repeats add up.
LISTS = ("materials", "vmis")
# Where an option's own help speaks of Python.
FLAG_HELP = {
    "prior": "The penalty on the images: contrast-huber or joint-huber. auto is the second with traced rays.",
    "bounds": "LOW:HIGH in g/cm3, or such a pair for each material. 0: leaves one end open.",
    "size": "Pixels along each side. Default: enough for the field of view.",
    "pixel_size": "In cm. Default: the field of view over the size, or the spacing of the rays.",
    "calibration": "A calibration file of this scanner.",
    "vmis": "Energies in keV of VMIs to store, such as 60,100.",
}


def _flag(name: str, kind: Any, option: Option) -> tuple[Any, str]:
    """An option as a flag: a plain number or switch keeps its type, and anything else comes as text."""
    plain = next((plain for plain in (bool, int, float) if kind in (plain, plain | None)), str)
    default = {True: "on", False: "off"}[option.default] if isinstance(option.default, bool) else option.default
    return list[str] if name in LISTS else plain, FLAG_HELP.get(name, option.help) + (
        "" if option.default in (None, ()) else f" Default: {default}."
    )


FLAGS: dict[str, tuple[Any, str]] = {
    "config": (Path, "A YAML config. Flags override it."),
    "materials": (list[str], "Names, formulas or table files, with commas between. Default: water,bone."),
    **{name: _flag(name, kind, option) for name, (kind, option) in declared(FileSettings).items()},
}


@dataclasses.dataclass(frozen=True)
class Choices:
    """The config with the flags laid over it, and the files that they came from."""

    config: Config | None
    flags: dict[str, Any]
    materials: tuple[Material, ...]
    options: dict[str, Any]
    files: list[Path]

    def only(self, *names: str) -> dict[str, Any]:
        return {name: self.options[name] for name in names if name in self.options}


def say(text: object) -> None:
    typer.echo(printable(str(text)))


def parse_number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number where it has {text!r}.") from None


def parse_numbers(flag: str, text: str) -> list[float]:
    return [parse_number(flag, part) for part in text.split(",")]


def parse_regions(texts: Sequence[str]) -> list[tuple[str, list[float]]]:
    return [(name, parse_numbers("--region", numbers)) for name, _, numbers in (text.rpartition(":") for text in texts)]


def number_or_text(text: str) -> float | str:
    try:
        return text if os.path.exists(text) else float(text)
    except ValueError:
        return text


def parse_materials(text: str) -> tuple[list[MaterialLike], list[Path]]:
    """The materials, and the table files among them."""
    names = [name.strip() for name in text.split(",")]
    tables = [
        name
        for name in names
        if (os.sep in name and not SOLUTION.fullmatch(name))
        or "::" in name
        or (Path(name).suffix and os.path.isfile(name))
    ]
    return [Material.read(name) if name in tables else name for name in names], [
        Path(name.partition("::")[0]) for name in tables
    ]


def _settings_of(flag: str, parts: Sequence[str]) -> dict[str, str]:
    pairs = [part.partition("=")[::2] for part in parts]
    settings = {name.strip(): value.strip() for name, value in pairs}
    if len(settings) < len(pairs):
        raise InputError(f"{flag} names something twice in {','.join(parts)!r}. Give each once.")
    return settings


def parse_detector(text: str) -> Detector:
    if text == "integrating":
        return Detector.energy_integrating()
    settings = _settings_of("--detector", text.split(","))
    counting = {name: settings.pop(name) for name in ("thresholds", "resolution", "charge-sharing") if name in settings}
    layers = [(name, parse_number(f"--detector's {name}=", mm)) for name, mm in settings.items()]
    if not counting:
        return Detector.scintillator(*layers)
    if "thresholds" not in counting or len(layers) > 1:
        raise InputError(
            "A counting --detector has thresholds and at most one sensor, such as CdTe=1.6,thresholds=25:60."
        )
    return Detector.photon_counting(
        parse_numbers("--detector", counting["thresholds"].replace(":", ",")),
        resolution=parse_number("--detector", counting.get("resolution", "0")),
        charge_sharing=parse_number("--detector", counting.get("charge-sharing", "0")),
        sensor=layers[0] if layers else None,
    )


def _parse_spectrum(text: str) -> Spectrum:
    kvp, *parts = text.split(",")
    if os.path.exists(text) or isinstance(voltage := number_or_text(kvp), str):
        return Spectrum.read(text)
    settings = _settings_of("--spectrum", parts)
    anode = settings.pop("anode", "W")
    if not settings:
        log.info(
            "The %g kV tube is assumed to be behind 2.5 mm of aluminium. Name its filters as %g,Al=1, or as %g,Al=0 "
            "for none.",
            *[voltage] * 3,
        )
    return Spectrum.tube(
        voltage, {name: parse_number("--spectrum", mm) for name, mm in settings.items()} or None, anode=anode
    )


def parse_spectra(texts: Sequence[str], detector: str | None = None) -> list[Spectrum]:
    """With a detector of several layers or bins, each source gives a spectrum for each of them."""
    sources = [_parse_spectrum(text) for text in texts]
    if detector is None:
        return sources
    response = parse_detector(detector)
    return [detected for source in sources for detected in response.spectra(source)]


def _parse_bounds(text: str) -> list[list[float | None]]:
    return [
        [parse_number("--bounds", end) if end.strip() else None for end in pair.split(":")] for pair in text.split(",")
    ]


def _choices(flags: dict[str, Any]) -> Choices:
    taken, flags = flags.keys(), {name: value for name, value in flags.items() if value is not None}
    flags |= {name: ",".join(flags[name]) for name in LISTS if name in flags}
    config, materials = None, None
    files: list[Path] = []
    if "config" in flags:
        from nkm_gpu.jobs.config import Config, read_config

        config, files = read_config(flags.pop("config"), Config)
    if "materials" in flags:
        materials, tables = parse_materials(flags.pop("materials"))
        files += tables
    elif config and config.materials is not None:
        materials = [entry.build() for entry in config.materials]
    parsers = {
        "vmis": functools.partial(parse_numbers, "--vmis"),
        "regularization": number_or_text,
        "bounds": _parse_bounds,
    }
    flags |= {name: parse(flags[name]) for name, parse in parsers.items() if name in flags}  # type: ignore[operator]
    basis = as_materials(DEFAULT_MATERIALS if materials is None else materials)
    given = config.options() if config else {}
    if unused := sorted(given.keys() - taken):
        log.info("This command does not use the config's %s.", ", ".join(unused))
    return Choices(config, flags, basis, given | flags, files)


def with_flags(*names: str, **own_help: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives a command the named FLAGS, or all of them, and hands them to it as its first argument, `Choices`."""
    chosen = names or tuple(FLAGS)

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def run(**given: Any) -> None:
            choices = _choices({name: given.pop(name) for name in chosen})
            command(choices, **given)

        parameters = list(inspect.signature(command, eval_str=True).parameters.values())[1:]
        for name in chosen:
            option = typer.Option(help=own_help.get(name, FLAGS[name][1]), show_default=False)
            annotation: Any = Annotated[FLAGS[name][0] | None, option]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


ScanFile = Annotated[Path, typer.Argument(help="A scan file.")]


def summary(result: Result) -> str:
    how = (
        "by FBP" if result.stop_reason == "direct" else f"{len(result.history)} epochs, stopped by {result.stop_reason}"
    )
    return f"{result.method} on {result.settings.get('device')}, {how}, residual {result.residual:.2e} of the data"
