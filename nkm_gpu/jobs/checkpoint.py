"""The unfinished work of a run, kept in a folder beside its output."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from nkm_gpu.data.result import NO_IMAGES
from nkm_gpu.errors import InputError
from nkm_gpu.reconstruction.review_sample import PartSample
from nkm_gpu.reconstruction.solve import PartSolution
from nkm_gpu.solvers.iteration import Epoch
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import discard, replacing
from nkm_gpu.storage.writing import writing

# The fields of a part's sample that hold an array for each channel.
LISTED = ("paths", "misses")


@dataclass(frozen=True)
class Workspace:
    """`key` identifies the data and settings, and `part_size` is how many slices make one part."""

    output: Path
    key: str
    part_size: int

    @property
    def folder(self) -> Path:
        return self.output.with_name(f"{self.output.name}.partial")

    def part(self, index: int) -> Path:
        return self.folder / f"part-{index:06d}.h5"

    def state(self, index: int) -> Path:
        return self.folder / f"state-{index:06d}.h5"

    def earlier(self) -> Workspace | None:
        """The workspace that an unfinished run left here, if any."""
        manifest = self.folder / "run.json"
        if not manifest.exists():
            return None
        try:
            recorded = json.loads(manifest.read_text(encoding="utf-8"))
            return Workspace(self.output, str(recorded["key"]), max(1, int(recorded["part_size"])))
        except (ValueError, KeyError, TypeError):
            return Workspace(self.output, "", self.part_size)

    def claim(self) -> None:
        """Called before anything is saved, so that a short run leaves no folder at all."""
        if self.earlier() != self:
            with replacing(self.folder / "run.json") as temporary:
                temporary.write_text(json.dumps({"key": self.key, "part_size": self.part_size}), encoding="utf-8")

    def save_part(self, index: int, solution: PartSolution) -> None:
        self.claim()
        with writing(self.part(index), "checkpoint") as file:
            sample = vars(solution.sample)
            file.attrs.update(run_key=self.key, stop_reason=solution.stop_reason, device=solution.device)
            file.update(images=solution.images, history=np.array(solution.history, float))
            file.update({name: value for name, value in sample.items() if name not in LISTED})
            for name in LISTED:
                file.create_group(name).update({str(place): array for place, array in enumerate(sample[name])})
        self.state(index).unlink(missing_ok=True)

    def load_part(self, index: int, *, images: bool) -> PartSolution:
        path = self.part(index)
        with hdf5.open_file(path) as file, hdf5.reading(path):
            if hdf5.text(hdf5.attribute(file, "run_key")) != self.key:
                raise InputError("it is from another run. Run again with --resume.")
            listed: dict[str, Any] = {
                name: [file[name][str(place)][()] for place in range(len(file[name]))] for name in LISTED
            }
            single = {field.name: file[field.name][()] for field in fields(PartSample) if field.name not in LISTED}
            history = tuple(Epoch(int(line[0]), *line[1:]) for line in file["history"][()].tolist())
            stop_reason, device = (hdf5.text(file.attrs[name]) for name in ("stop_reason", "device"))
            return PartSolution(
                file["images"][()] if images else NO_IMAGES,
                stop_reason,
                history,
                device,
                PartSample(**listed, **single),
            )

    def holds_part(self, index: int) -> bool:
        try:
            self.load_part(index, images=False)
        except InputError:
            return False
        return True

    def clear(self) -> None:
        """Removes only what runs put there."""
        for pattern in ("part-*.h5", "state-*.h5", ".nkm-*.tmp", "run.json"):
            for path in self.folder.glob(pattern):
                discard(path)
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()


class FileCheckpoint:
    """The solver's state for one part, saved between epochs every so many seconds."""

    def __init__(self, workspace: Workspace, index: int, seconds: float) -> None:
        self.workspace, self.path, self.seconds = workspace, workspace.state(index), seconds
        self.last_saved = time.monotonic()

    def load(self) -> Mapping[str, Any] | None:
        if not self.path.exists():
            return None
        with hdf5.open_file(self.path) as file, hdf5.reading(self.path):
            hdf5.require_format(file, "checkpoint")
            if hdf5.text(hdf5.attribute(file, "run_key")) != self.workspace.key:
                raise InputError("it is from other data or settings. Start again with --overwrite.")
            return {name: hdf5.load(hdf5.numeric(file, name)) for name in file}

    def offer(self, state: Callable[[], Mapping[str, Any]]) -> None:
        started = time.monotonic()
        if started - self.last_saved < self.seconds:
            return
        self.workspace.claim()
        with writing(self.path, "checkpoint") as file:
            file.attrs["run_key"] = self.workspace.key
            file.update(state())
        self.last_saved = time.monotonic()
        # A large volume's state must not take most of the run to write.
        if self.seconds:
            self.seconds = max(self.seconds, 10 * (self.last_saved - started))
