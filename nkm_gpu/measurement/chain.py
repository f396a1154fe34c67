"""The order of a scanner's effects. A simulation or a fit runs it forward, and a correction runs it backward."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.protocol import Backend, pieces
from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.elements import ElementCorrection
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.heel import Heel
from nkm_gpu.measurement.pile_up import DeadTime, PileUp, PileUpAtRates
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.measurement.scatter import KnownScatter, Scatter
from nkm_gpu.measurement.signal import Effect, Place, Signal
from nkm_gpu.measurement.validity import Screening
from nkm_gpu.values import Floats

# Views go through all corrections in blocks of about so many rays, which bounds their working space.
RAYS_AT_ONCE = 2**20


class Corrected(NamedTuple):
    """One channel's (views, rows, columns) on the back end's device, and any scatter that was taken off them."""

    readings: Array
    removed: Array | None


def _precision(frames: Sequence[Array]) -> np.dtype[Any]:
    return np.result_type(np.float32, *(each.dtype for each in frames))


@dataclass(frozen=True, kw_only=True)
class Chain:
    """The effects, in the order in which they act on the transmissions that the spectra and the object give.

    A tuple has an entry for each channel, or is empty. The others mix the channels' readings on the same ray.
    """

    flux: tuple[Gains | None, ...] = ()
    cubic: SmoothCorrection | None = None
    heel: tuple[Heel | None, ...] = ()
    scatter: tuple[Scatter | KnownScatter | None, ...] = ()
    readout: tuple[Readout | None, ...] = ()
    pile_up: PileUp | PileUpAtRates | DeadTime | None = None
    air_level: tuple[Gains | None, ...] = ()
    gains: tuple[Gains | None, ...] = ()
    elements: ElementCorrection | None = None
    screening: tuple[Screening | None, ...] = ()

    def _effects(self) -> list[Effect | tuple[Effect | None, ...]]:
        return [each for each in vars(self).values() if (any(each) if isinstance(each, tuple) else each)]

    def __bool__(self) -> bool:
        return bool(self._effects())

    @property
    def mixes_channels(self) -> bool:
        return not all(isinstance(each, tuple) for each in self._effects())

    def uncertainty(self, channel: int) -> float:
        """The standard deviation that the corrections leave in a channel's readings."""
        return own.uncertainty if self.gains and (own := self.gains[channel]) else 0.0

    def after(self, name: str) -> Chain:
        """The effects that act later than this one. Undoing them leaves the signal that it made."""
        names = [field.name for field in dataclasses.fields(self)]
        return Chain(**{later: getattr(self, later) for later in names[names.index(name) + 1 :]})

    def forward(self, transmissions: Sequence[Floats]) -> list[Floats]:
        """From each channel's I/I0, as (views, rows, columns) on the host, to what the scanner records."""
        shares = list(transmissions)
        for effect in self._effects():
            if isinstance(effect, tuple):
                shares = [own.forward(part) if own else part for own, part in zip(effect, shares, strict=True)]
            else:
                shares = list(effect.forward(np.array(shares)))
        return shares

    def _correct(self, signal: Signal) -> None:
        for effect in reversed(self._effects()):
            if not isinstance(effect, tuple):
                effect.correct(signal)
                continue
            for index, channel in enumerate(signal.channels):
                if own := effect[channel]:
                    own.correct(signal.of_channel(index))

    def blocks(
        self, backend: Backend, frames: Sequence[Array], channels: range, at: Place
    ) -> Iterator[tuple[slice, Signal]]:
        """Corrects the `frames` of some channels that share their rays, a few views at a time. They are not changed."""
        real = _precision(frames)
        for first, end in pieces(0, len(at.views), RAYS_AT_ONCE / (len(frames) * frames[0][0].size)):
            readings = backend.zeros((len(frames), end - first, *frames[0].shape[1:]), real)
            for target, source in zip(readings, frames, strict=True):
                target[...] = backend.upload(source[first:end], real)
            signal = Signal(backend, readings, channels, at._replace(views=at.views[first:end]))
            self._correct(signal)
            yield slice(first, end), signal

    def corrected(self, backend: Backend, frames: Sequence[Array], channels: range, at: Place) -> list[Corrected]:
        """The same, for all their views."""
        readings, removed = [backend.zeros(each.shape, _precision(frames)) for each in frames], dict[int, Array]()
        for views, signal in self.blocks(backend, frames, channels, at):
            for target, block in zip(readings, signal.readings, strict=True):
                target[views] = block
            for channel, block in signal.removed.items():
                if channel not in removed:
                    removed[channel] = backend.zeros(frames[0].shape, np.float32)
                removed[channel][views] = block
        return [Corrected(own, removed.get(channel)) for own, channel in zip(readings, channels, strict=True)]
