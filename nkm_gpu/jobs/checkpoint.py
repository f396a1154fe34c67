"""The unfinished work of a run, kept in a folder beside its output."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nkm_gpu.errors import InputError
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import discard, replacing
from nkm_gpu.storage.writing import writing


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
