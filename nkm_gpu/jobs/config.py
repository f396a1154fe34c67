"""YAML configs. docs/files.md lists the keys."""

from __future__ import annotations

import collections
import logging
import math
import re
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
import pydantic
import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from nkm_gpu.data.options import declared
from nkm_gpu.errors import InputError, suggestion
from nkm_gpu.geometry.beams import Beam, circular_beam, unmistakable_radians
from nkm_gpu.importers.files import UNREADABLE, read_lines
from nkm_gpu.jobs.settings import FileSettings
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.storage.atomic import PathLike, as_path

log = logging.getLogger(__name__)

# Anchors can make a small file expand without end.
MOST_VALUES = 100_000
MOST_CELLS = 10**6
MOST_CHARACTERS = 2**18


class _Loader(yaml.SafeLoader):
    """Leaves every scalar as text for the schema to convert: YAML 1.1 would read 1e-6 as text and 010 as eight."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        counts = collections.Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        for key in (key for key, count in counts.items() if count > 1):
            raise InputError(f"the key '{key}' is given twice. Keep one.")
        return super().construct_mapping(node, deep)


def _require_small(root: yaml.Node) -> None:
    waiting = [root]
    for _ in range(MOST_VALUES):
        if not waiting:
            return
        node = waiting.pop()
        if isinstance(node, yaml.ScalarNode):
            if UNREADABLE in node.value:
                raise InputError(f"line {node.start_mark.line + 1} is not in UTF-8. Save the file as UTF-8.")
        else:
            waiting += (
                node.value if isinstance(node, yaml.SequenceNode) else [part for pair in node.value for part in pair]
            )
    raise InputError(f"it expands to over {MOST_VALUES:,} values. Remove the anchors that repeat.")


def _beside_config(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str) or not info.context:
        return value
    path = info.context["folder"] / as_path(value.replace("\\", "/"))
    info.context["files"].append(path)
    return path


def _listed(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


File = Annotated[Path, BeforeValidator(_beside_config)]
Count = Annotated[int, Field(ge=1, le=MOST_CELLS)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    def given(self, *names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def warn_of(self, names: Iterable[str], subject: str) -> None:
        """Of those keys among `names` that were given but do not apply."""
        for name in sorted(self.model_fields_set.intersection(names)):
            log.warning("The config's key '%s' does not apply to %s, and is not used.", name, subject)


TABLE_KEYS = ("energies", "energy_unit", "column", "decimal", "encoding")


class TableConfig(Section):
    file: File | None = None
    energies: list[float] | None = None
    energy_unit: str | None = None
    column: int | None = None
    decimal: str | None = None
    encoding: str | None = None


class MaterialConfig(TableConfig):
    name: str | None = None
    fractions: dict[str, float] | None = None
    density: float | None = None
    unit: str | None = None

    def build(self) -> Material:
        if self.file and not self.fractions:
            return Material.read(self.file, **self.given("name", "unit", "density", *TABLE_KEYS))
        if self.file or not self.name:
            raise InputError("A material needs a name, a name with fractions, or a file.")
        self.warn_of([*TABLE_KEYS, "unit"], "a material that is not from a file")
        if self.fractions or self.density is not None:
            return Material.mixture(self.name, self.fractions or {self.name: 1}, density=self.density)
        return Material.named(self.name)


class SpectrumConfig(TableConfig):
    kvp: float | None = None
    filters_mm: dict[str, float] | None = None
    anode: str | None = None
    anode_angle: float | None = None
    values: str | None = None
    bins: str | None = None

    def build(self) -> Spectrum:
        if self.kvp is not None and self.file is None:
            self.warn_of([*TABLE_KEYS, "values", "bins"], "a tube")
            return Spectrum.tube(self.kvp, self.filters_mm, **self.given("anode", "anode_angle"))
        if self.file is None or self.kvp is not None:
            raise InputError("A spectrum needs either kvp or a file.")
        self.warn_of(["anode", "anode_angle"], "a spectrum from a file")
        spectrum = Spectrum.read(self.file, **self.given("values", "bins", *TABLE_KEYS))
        for name, thickness in (self.filters_mm or {}).items():
            spectrum = spectrum.filtered(name, thickness)
        return spectrum


class DetectorConfig(Section):
    type: Literal["energy-integrating", "scintillator", "photon-counting"]
    layers_mm: list[tuple[str, float]] = []
    thresholds: list[float] = []
    resolution: float = 0.0
    charge_sharing: float = 0.0

    def build(self) -> Detector:
        if self.type == "photon-counting":
            if len(self.layers_mm) > 1:
                raise InputError("A photon-counting detector has one layer, its sensor.")
            sensor = self.layers_mm[0] if self.layers_mm else None
            return Detector.photon_counting(
                self.thresholds, resolution=self.resolution, sensor=sensor, charge_sharing=self.charge_sharing
            )
        unused = ["thresholds", "resolution", "charge_sharing", *(["layers_mm"] * (self.type != "scintillator"))]
        self.warn_of(unused, f"a detector of type {self.type}")
        return Detector.scintillator(*self.layers_mm) if self.type == "scintillator" else Detector.energy_integrating()


class GeometryConfig(Section):
    type: Literal["parallel", "fan", "cone"]
    views: Count
    columns: Count
    pitch: float
    start_deg: float = 0.0
    arc_deg: float | None = None
    offset: float = 0.0
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    curved: bool = False
    rows: Count | None = None
    row_pitch: float | None = None
    table_feed: float = 0.0

    def build(self) -> Beam:
        if self.arc_deg == 0:
            raise InputError(
                "arc_deg must not be 0. Leave it out for a half turn of parallel rays, or a full turn of others."
            )
        if self.type != "cone":
            self.warn_of(["rows", "row_pitch"], f"a {self.type} beam")
        arc = self.arc_deg or (180 if self.type == "parallel" else 360)
        angles = math.radians(self.start_deg) + np.arange(self.views) * math.radians(arc) / self.views
        return circular_beam(
            self.type,
            angles if self.table_feed else unmistakable_radians(angles),
            self.columns,
            self.pitch,
            **self.model_dump(exclude={"type", "views", "columns", "pitch", "start_deg", "arc_deg"}),
        )


class SourceConfig(Section):
    """One tube and detector. A detector with several layers or bins makes a channel of each."""

    name: str = ""
    spectrum: SpectrumConfig
    geometry: GeometryConfig
    detector: DetectorConfig | None = None
    photons: float | None = None

    def detected(self) -> list[tuple[Spectrum, float | None]]:
        source = self.spectrum.build()
        if self.detector is None:
            return [(source, self.photons)]
        detector = self.detector.build()
        shares = detector.efficiency(source)
        return [
            (spectrum, self.photons and self.photons * share)
            for spectrum, share in zip(detector.spectra(source), shares, strict=True)
        ]


class SimulationConfig(Section):
    """`images` is an .npy file of the config's materials; without it the phantom is FORBILD, as water and bone."""

    images: File | None = None
    size: Count = 256
    width: float = 25.6
    slices: Count | None = None
    projector: str = "exact"
    seed: int = 0
    scatter: float | None = None
    gain_spread: float | None = None
    pile_up: float | None = None
    cell_samples: int | None = None
    axis_error: float | None = None
    sources: list[SourceConfig] = Field(min_length=1)


def _option_fields() -> dict[str, Any]:
    """A key for each option of a reconstruction. Lists of numbers may also be written with commas."""
    kinds = {name: kind for name, (kind, _) in declared(FileSettings).items()}
    kinds["calibration"] = File
    kinds["vmis"] = Annotated[list[float], BeforeValidator(_listed)]
    return {name: (kind | None, None) for name, kind in kinds.items()}


OptionsSection: Any = pydantic.create_model("OptionsSection", __base__=Section, **_option_fields())
MaterialList = Annotated[list[Annotated[MaterialConfig, BeforeValidator(_named)]], BeforeValidator(_listed)]


class Config(OptionsSection):
    materials: MaterialList | None = None
    simulate: SimulationConfig | None = None

    def options(self) -> dict[str, Any]:
        """The options of a reconstruction that were given."""
        return self.given(*declared(FileSettings))


def _keys_at(model: Any, location: tuple[Any, ...]) -> list[str]:
    def section(annotation: Any) -> Any:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return annotation
        return next(filter(None, map(section, typing.get_args(annotation))), None)

    for key in location:
        if key in model.model_fields:
            model = section(model.model_fields[key].annotation) or model
    return list(model.model_fields)


def _complaint(model: type[Section], problem: Any) -> str:
    location = problem["loc"]
    where = (
        ".".join(str(part) for part in location if re.fullmatch(r"[\w -]+", str(part)) and part != "float")
        or "the file"
    )
    if problem["type"] == "extra_forbidden":
        known = _keys_at(model, location[:-1])
        hint = suggestion(str(location[-1]), known) or f" The keys here are {', '.join(known)}."
        return f"unknown key '{where}'.{hint}"
    if problem["type"] == "missing":
        return f"the key '{where}' is missing."
    if problem["type"] == "model_type":
        return f"{where} must be a mapping of keys to values."
    return f"{where}: {problem['msg'].removeprefix('Value error, ')}, not {str(problem['input'])[:60]!r}."


SectionT = TypeVar("SectionT", bound=Section)


def read_config(path: PathLike, model: type[SectionT]) -> tuple[SectionT, list[Path]]:
    """The checked config, and the files that it is made of."""
    path = as_path(path)
    # Tabs and no-break spaces come in with pasted text.
    lines = [line.replace("\u00a0", " ").rstrip() for line in read_lines(path)]
    for number, line in enumerate(lines, 1):
        if re.match(r" *\t\s*[^\s#]", line):
            raise InputError(f"{path}: line {number} is indented with a tab, which YAML forbids. Use spaces.")
    content = "\n".join(lines).replace("\t", " ")
    if len(content) > MOST_CHARACTERS:
        raise InputError(f"{path} is over {MOST_CHARACTERS >> 10} KiB, too large for a config. Check the path.")
    context = {"folder": path.parent, "files": (files := [path])}
    try:
        loader = _Loader(content)
        if (root := loader.get_single_node()) is not None:
            _require_small(root)
        return model.model_validate((root and loader.construct_document(root)) or {}, context=context), files
    except pydantic.ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_complaint(model, problems[0])}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (yaml.YAMLError, RecursionError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
