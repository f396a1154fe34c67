"""The paper's Test 2 as it was run: the exact maximum residual rule at full size, from zero.

It takes hours, so it keeps a checkpoint after each epoch and goes on from there when it is started again.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np

import nkm_gpu as nkm
from benchmarks.paper import EXACT_ERRORS, Experiments, data_error, draw_images, mismatched_scene
from benchmarks.report import DOCS, ROOT, machine, relative_error
from benchmarks.scenes import EXACTLY, MATERIALS
from nkm_gpu.jobs.config import read_config
from nkm_gpu.storage.atomic import replacing
from nkm_gpu.values import digest


def run(setup: Experiments, checkpoint: Path) -> tuple[np.ndarray, np.ndarray]:
    """The last images, and a line for each epoch: its number, the steps so far, RE_f, RE_g and its core-seconds."""
    scene, rows = mismatched_scene(setup, setup.size)
    key = digest([channel.sinogram for channel in scene.scan.channels], setup.projector)
    images, lines = np.zeros_like(scene.truth), []
    if checkpoint.exists():
        with np.load(checkpoint) as saved:
            if saved["key"] != key:
                raise SystemExit(f"{checkpoint} is from another experiment. Remove it, or give another --checkpoint.")
            images, lines = saved["images"], saved["lines"].tolist()
    steps, started = rows.tracing.waves.order.size, time.process_time()

    # The images are all that the rule carries from one epoch to the next.
    def record(progress: nkm.Progress) -> None:
        nonlocal images, started
        epoch, seconds, images = len(lines) + 1, time.process_time() - started, progress.images
        errors = relative_error(images, scene.truth), data_error(scene, rows, images)
        lines.append([epoch, epoch * steps, *errors, seconds])
        with replacing(checkpoint) as temporary, temporary.open("wb") as file:
            np.savez(file, key=key, images=images, lines=lines)
        print(f"epoch {epoch}: RE_f {errors[0]:.2e}, RE_g {errors[1]:.2e}, {seconds:.0f} core-seconds", flush=True)
        started = time.process_time()

    if len(lines) < setup.epochs:
        options = {"strategy": "max-residual", "projector": setup.projector, "tolerance": 0, "threads": 1, **EXACTLY}
        left = setup.epochs - len(lines)
        nkm.reconstruct(
            scene.scan,
            MATERIALS,
            scene.grid,
            initial=images,
            max_epochs=left,
            progress=True,
            callback=record,
            **options,
        )
    return images, np.array(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, nargs="?", default=ROOT / "configs" / "paper.yaml")
    parser.add_argument("--checkpoint", type=Path, default=Path("out") / "paper-test2.npz")
    parser.add_argument("--write", action="store_true", help="rewrite the table of errors and the manual's images")
    arguments = parser.parse_args()
    setup = read_config(arguments.config, Experiments)[0]
    images, lines = run(setup, arguments.checkpoint)
    table = EXACT_ERRORS if arguments.write else arguments.checkpoint.with_suffix(".csv")
    header = f"python -m benchmarks.paper_run --write\n{machine()}\nepoch,steps,RE_f,RE_g,core-seconds"
    np.savetxt(table, lines, "%d,%d,%.4e,%.4e,%.0f", header=header)
    draw_images(DOCS / "images" if arguments.write else table.parent, nkm.forbild(setup.size), images)


if __name__ == "__main__":
    main()
