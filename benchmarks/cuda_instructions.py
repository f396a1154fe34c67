"""The instructions that the volume kernels issue for each voxel and view, and their memory traffic. Needs no GPU.

They are counted in the machine code that NVRTC makes for sm_89, for two materials in float32 and a flat cone beam at
512 cubed. Each instruction counts as often as a warp passes the loops round it, and a warp passes as often as its
slowest lane. Predicated instructions count, and so do branches' bodies, but for those that this geometry never takes.
"""

from __future__ import annotations

import argparse
import math
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nkm_gpu as nkm
from benchmarks.report import publish, table
from benchmarks.scenes import MATERIALS, pair
from nkm_gpu.backends.cuda_launches import BLOCK_THREADS, OPTIONS, QUAD, WARP, line_sums, source
from nkm_gpu.backends.kernels import KERNELS
from nkm_gpu.backends.kernels.footprint import ViewEntry
from nkm_gpu.physics.few_bins import with_few_bins
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.view_passes import ViewPasses
from nkm_gpu.projection.views import _view_table
from nkm_gpu.solvers.misfit import VOLUME_SUBSETS
from tests.shapes import turn

SIZE = 512
BEAM, GRID = nkm.ConeBeam(turn(720), SIZE, 46 / SIZE, 54, 95, rows=SIZE), nkm.Grid((SIZE,) * 3, 25.6 / SIZE)
# Rows or slices over twice as tall as the others, and a curved detector.
NEVER = ("walk(entry);", "small_arctangent(")


class Instruction(NamedTuple):
    address: int
    jumps_to: int | None
    lines: tuple[str, ...]
    """The source line that it is from, and those that that was inlined into."""


def machine_code(expression: str) -> list[Instruction]:
    """Without the subroutines that follow, which are the slow paths of roots and divisions."""
    import nvidia
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source("volumes.cu"), "volumes.cu", [], [])
    nvrtc.addNameExpression(program, expression)
    nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", "-arch=sm_89", "-lineinfo"])
    disassembler = next(path for folder in nvidia.__path__ for path in Path(folder).rglob("nvdisasm"))
    with tempfile.NamedTemporaryFile() as file:
        # CuPy drops the last byte.
        Path(file.name).write_bytes(nvrtc.getCUBIN(program) + b"\0")
        listing = subprocess.run(
            [disassembler, "-c", "-gi", file.name], capture_output=True, text=True, check=True
        ).stdout
    listing = re.split(r"^\$\S+:$", listing, flags=re.MULTILINE)[0]
    labels = {name: int(at, 16) for name, at in re.findall(r"^(\.L_\w+):(?=[^*]*\*(\w+)\*)", listing, re.MULTILINE)}
    code, lines = [], ()
    for before, address, text in re.findall(r"(.*?)/\*([0-9a-f]{4,})\*/([^;]*);", listing, re.DOTALL):
        places = re.findall(r'## File "[^"]*?(\w+/[\w.]+)", line (\d+)', before)
        lines = tuple(_source_line(file, int(number)) for file, number in places) or lines
        target = re.search(r"BRA\b.*(\.L_\w+)", text)
        code.append(Instruction(int(address, 16), target and labels[target[1]], lines))
    return code


def _source_line(file: str, number: int) -> str:
    return (KERNELS / file).read_text().splitlines()[number - 1] if (KERNELS / file).exists() else ""


def issued(code: list[Instruction], trips: dict[str, float], shares: dict[str, float]) -> float:
    """By one warp. `trips` name loops, and `shares` the calls that only some passes make, by a part of their line."""
    loops = [each for each in code if each.jumps_to is not None and each.jumps_to < each.address]
    # A loop may have several ways back, and ends at the last.
    loops = list({each.jumps_to: each for each in loops}.values())
    shares, total = shares | dict.fromkeys(NEVER, 0), 0.0

    def share_of(instruction: Instruction) -> float:
        return math.prod(share for words, share in shares.items() if any(words in line for line in instruction.lines))

    def trips_of(loop: Instruction) -> float:
        found = [count for line in loop.lines for words, count in trips.items() if words in line]
        if not found:
            raise LookupError(f"No trips are given for the loop at: {loop.lines[0].strip()}")
        return found[0]

    for instruction in code:
        if share := share_of(instruction):
            around = [loop for loop in loops if loop.jumps_to <= instruction.address <= loop.address and share_of(loop)]
            total += share * math.prod(map(trips_of, around))
    return total


def shadows() -> tuple[np.ndarray, np.ndarray]:
    """Of random voxels in random views: their widths in columns, and their heights in rows."""
    random = np.random.default_rng(0)
    views, (x, y) = _view_table(BEAM, GRID)[random.integers(BEAM.views, size=10**5)].T, SIZE * random.random((2, 10**5))

    def linear(first: int, step: float = 0) -> np.ndarray:
        along_x = views[ViewEntry.ALONG_X]
        return views[first] * (x + step * along_x) + views[first + 1] * (y + step * (1 - along_x)) + views[first + 2]

    low, high = (linear(ViewEntry.SIDEWAYS, step) / linear(ViewEntry.DEPTH_TERMS, step) for step in (0, 1))
    return np.abs(high - low), views[ViewEntry.ROW_SCALE] / linear(ViewEntry.DEPTH_TERMS)


def counts() -> list[list[str]]:
    """Every voxel is taken to fall on the detector, which overstates the work."""
    (widths, heights), outputs = shadows(), line_sums(2, np.dtype("f4"))[0]
    views, deep, slabs = (
        ViewPasses([BEAM], GRID, VOLUME_SUBSETS).most_views,
        outputs // WARP,
        SIZE * WARP // BLOCK_THREADS,
    )
    bins = with_few_bins(SpectralModel.of(pair(), MATERIALS)).energies.size / 2

    def staging(steps: np.ndarray) -> float:
        return float(np.ceil((outputs * steps + 2 * QUAD) / (WARP * QUAD)).mean())

    def used(share: float) -> dict[str, float]:
        return dict.fromkeys(("stage(entry", "take_taps(entry", "entry = *listed", "entry.step <="), share)

    # A wedge that is w pixels wide meets 1 + w of them.
    wedges = 1 / np.average(widths)
    listed = float(np.average(np.floor(1 / widths + 2.02), weights=widths))
    trips = {
        "int slab = threadIdx": slabs / WARP,
        "int place = first": listed,
        "Entry* listed": WARP,
        "int place = entry.origin": staging(1 / heights),
    }
    trips |= {
        "int row = threadIdx": outputs / BLOCK_THREADS,
        "k < a.together": 1,
        "bool searched": 1,
        "interleaved - 1": bins,
    }
    code = machine_code("each_column<float, 2, nkm::SpectralViewStep<float>>")
    forward = issued(code, trips | {"m = begin + split.first; m < end": 0}, used((1 + wedges) / listed)) / (
        slabs * deep * wedges
    )
    rows = [["a step's projection, with the spectral model", f"{forward:.0f}", "8"]]
    for name, kernel, count in (
        ("a step's back-projection", "SpectralViewStep", views),
        ("FDK", "BackprojectViews", WARP),
    ):
        trips = {
            "int first_member": 1,
            "Entry* listed": WARP,
            "int place = entry.origin": staging(heights),
            "int line = 1": widths.mean(),
        }
        back = issued(machine_code(f"each_voxel<float, 2, nkm::{kernel}<float>>"), trips, used(count / WARP))
        rows.append([f"{name}, {count} views a pass", f"{back / (count * deep):.0f}", f"{16 / count:.1f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the table of docs/gpu.md")
    header = ["for each voxel and view", "instructions", "bytes of the volume moved"]
    publish("gpu.md", "instructions", table(header, counts()), parser.parse_args().write)


if __name__ == "__main__":
    main()
