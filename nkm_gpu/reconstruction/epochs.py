"""The loop over epochs, with its progress bar, callback and checkpoints."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.solvers.iteration import Epoch, Iteration


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a callback sees after each epoch. It is valid only during the call.

    Examples
    --------
    >>> beam, grid = nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.6), nkm.Grid(32, 0.8)
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(nkm.forbild(32), grid, ["water", "bone"], spectra, beam, photons=1e6)
    >>> nkm.reconstruct(scan, callback=lambda progress: progress.epoch == 1).stop_reason
    'callback'
    """

    epoch: int
    residual: float
    """As in `Epoch`: in standard deviations with a prior, and otherwise a share of the data."""
    slices: range | None
    """The part of a stack or a volume that is being solved."""
    _images: Callable[[], Array] = dataclasses.field(repr=False)

    @property
    def images(self) -> Array:
        return self._images()


Callback = Callable[[Progress], object]


class Checkpoint(Protocol):
    def load(self) -> Mapping[str, Any] | None: ...

    def offer(self, state: Callable[[], Mapping[str, Any]]) -> None:
        """Called after each epoch; saves the state when it is time to."""


@dataclasses.dataclass(frozen=True)
class Run:
    """`initial` and `support` are (materials or 1, slices of a stack or 1, *grid.shape)."""

    initial: Any = None
    support: Any = None
    progress: bool = False
    callback: Callback | None = None
    checkpoint: Checkpoint | None = None
    keeps_on_device: bool = False

    def of_slices(self, slices: slice) -> Run:
        initial, support = (None if array is None else array[:, slices] for array in (self.initial, self.support))
        return dataclasses.replace(self, initial=initial, support=support)


def _says_stop(answer: object) -> bool:
    """True, as Python's, NumPy's, CuPy's or PyTorch's. Whatever else a callback happens to return means nothing."""
    is_boolean_array = getattr(answer, "shape", None) == () and str(getattr(answer, "dtype", "")).endswith("bool")
    return (isinstance(answer, bool) or is_boolean_array) and bool(answer)


def iterate(
    solver: Iteration, max_epochs: int, run: Run, slices: range | None, images: Callable[[], Array]
) -> list[Epoch]:
    from tqdm import tqdm

    history: list[Epoch] = []
    if run.checkpoint and (state := run.checkpoint.load()):
        solver.restore(state)
        history = [Epoch(int(line[0]), *line[1:]) for line in state["history"].tolist()]
    label = f"slices {slices.start}-{slices.stop - 1}" if slices else "reconstruct"
    # A run that stops at its tolerance has no total to count toward.
    total, disable = None if solver.tolerance else max_epochs, None if run.progress else True
    with tqdm(total=total, initial=len(history), desc=label, unit=" epochs", disable=disable) as bar:

        def report(share: float) -> None:
            bar.set_postfix(this_epoch=f"{share:.0%}")

        while solver.running.any():
            started, was_running = time.perf_counter(), solver.running
            residual, change = solver.step(report)
            history.append(Epoch(solver.epoch, residual, change, time.perf_counter() - started))
            aim = f", stops at {solver.tolerance:.2g}" if solver.tolerance else ""
            bar.set_postfix_str(f"{solver.measure} {change:.2g}{aim}", refresh=False)
            bar.update()
            if run.callback and _says_stop(run.callback(Progress(solver.epoch, residual, slices, images))):
                solver.finish("callback", was_running, again=True)
            solver.finish("epoch limit", solver.epoch >= max_epochs)
            if run.checkpoint and solver.running.any():
                run.checkpoint.offer(lambda: solver.state() | {"history": np.array(history)})
    return history
