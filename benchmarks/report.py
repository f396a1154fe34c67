"""Timing side by side, and writing the results into the docs."""

from __future__ import annotations

import json
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nkm_gpu.backends.cpu import CpuBackend

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"


def relative_error(found: Any, truth: Any) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def race(*jobs: Callable[[], Any], rounds: int = 3) -> list[tuple[float, Any]]:
    """Each job's median time and last result. They take turns, so that a busy spell hits them alike."""
    seconds, results = np.zeros((rounds, len(jobs))), [None] * len(jobs)
    for turn in range(rounds):
        for index, job in enumerate(jobs):
            started = time.perf_counter()
            results[index] = job()
            seconds[turn, index] = time.perf_counter() - started
    return list(zip(np.median(seconds, axis=0).tolist(), results, strict=True))


def machine() -> str:
    cpu, info = CpuBackend(), Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()}, {cpu.threads} cores, {cpu.instruction_set} kernels"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Prints `text` and, if asked, puts it between the page's markers for `name`."""
    print(f"\n{text}\n", flush=True)
    if write:
        path, markers = DOCS / page, re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        content, count = markers.subn(lambda found: f"{found[1]}{text}\n{found[2]}", path.read_text(encoding="utf-8"))
        if count != 1:
            raise LookupError(f"{path} must have one <!-- {name} --> section.")
        path.write_text(content, encoding="utf-8")


def save_json(path: Path, results: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"machine": machine(), **results}, indent=1, default=float), encoding="utf-8")
