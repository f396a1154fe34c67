"""The rows of the projection matrix for a scan, traced or from ASTRA, and their waves. Planned once, on the host."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.kernels.projection import AimRays, FindWaves, ListEntries, RowKind, Rows
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.field_of_view import require_source_outside
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.projection.astra_rows import astra_rows
from nkm_gpu.projection.images import layout_of
from nkm_gpu.projection.view_passes import ViewOrder
from nkm_gpu.projection.waves import Waves, bounded_waves, is_regular

ROW_PROJECTORS = ("exact", "astra-line", "astra-strip", "astra-linear")


@dataclass(frozen=True)
class Tracing:
    """What following every ray through the grid shows: the fewest waves by first fit, and each row's size."""

    waves: Waves
    entry_counts: NDArray[np.int32]
    squared_norms: NDArray[Any]


class RowSet:
    """All channels' rays, one after another. Safe to share between threads."""

    def __init__(
        self, beams: Sequence[Beam], grid: Grid, projector: str, real: DTypeLike, threads: int | None = None
    ) -> None:
        self.beams, self.grid, self.real = tuple(beams), grid, np.dtype(real)
        self.layout = layout_of(grid)
        view_sizes = np.concatenate([np.full(beam.views, beam.columns * (beam.rows or 1)) for beam in beams])
        self.count, self.views = int(view_sizes.sum()), view_sizes.size
        self.view_starts = np.concatenate([[0], np.cumsum(view_sizes)]).astype(np.int32)
        self.channel_starts = self.view_starts[np.cumsum([0, *(beam.views for beam in beams)])].tolist()
        self._host, self._lock = CpuBackend(threads), threading.RLock()
        self._waves: Waves | None = None
        self._tracing: Tracing | None = None
        self._uploaded: dict[str, Rows] = {}
        for beam in beams:
            require_source_outside(beam, grid)
        self.on_host = self._traced() if projector == "exact" else self._stored(projector.removeprefix("astra-"))
        self.order = ViewOrder(self.beams)

    def _traced(self) -> Rows:
        grid, dimensions = self.grid, len(self.grid.shape)
        line_size = 3 * dimensions - 2
        lines, spans = np.empty((self.count, line_size), self.real), np.empty((self.count, 3), np.int32)
        for beam, start, end in zip(self.beams, self.channel_starts, self.channel_starts[1:], strict=False):
            frames = beam.frames() / grid.steps
            frames[:, (0 if beam.divergent else 1) : 2] += np.array(grid.extent) / 2 - grid.center / grid.steps
            if not np.abs(frames).max() + np.abs(beam.column_places()).max() / grid.pixel_size < 1e12:
                raise InputError("The geometry is over 1e12 pixels across. Give all lengths in cm.")
            aim = AimRays(
                views=beam.views,
                rows=beam.rows or 1,
                columns=beam.columns,
                dimensions=dimensions,
                divergent=beam.divergent,
                line_size=line_size,
                extent=np.array(grid.extent, np.int32),
                spacing=np.abs(grid.steps),
                vectors=frames,
                along=beam.column_places(),
                lines=lines[start:end],
                spans=spans[start:end],
            )
            self._host.bind(aim, self.real)()
        return Rows(
            kind=RowKind.TRACED_3D if dimensions == 3 else RowKind.TRACED_2D,
            rays=self.count,
            line_size=line_size,
            longest=max(grid.extent) * 2 ** (dimensions - 1),
            entries=0,
            lines=lines,
            spans=spans,
            starts=None,
            pixels=None,
            lengths=None,
        )

    def _stored(self, kind: str) -> Rows:
        width, pitch = self.layout.width, self.layout.pitch
        counts, pixels, lengths = [np.zeros(1, np.int64)], [], []
        for beam in self.beams:
            for block in astra_rows(beam, self.grid, kind):
                counts.append(np.diff(block.indptr))
                pixels.append((block.indices + block.indices // width * (pitch - width)).astype(np.int32))
                lengths.append(block.data.astype(self.real))
        sizes = np.concatenate(counts)
        return Rows(
            kind=RowKind.SPARSE,
            rays=self.count,
            line_size=0,
            longest=int(sizes.max()),
            entries=int(sizes.sum()),
            lines=None,
            spans=None,
            starts=np.cumsum(sizes),
            pixels=np.concatenate(pixels),
            lengths=np.concatenate(lengths),
        )

    def on(self, backend: Backend) -> Rows:
        """The rows on a device, where they then stay."""
        with self._lock:
            if backend.name not in self._uploaded:
                arrays = {name: value for name, value in vars(self.on_host).items() if isinstance(value, np.ndarray)}
                uploaded: dict[str, Any] = {name: backend.upload(value, value.dtype) for name, value in arrays.items()}
                self._uploaded[backend.name] = replace(self.on_host, **uploaded)
                # Waits for the copies, since another thread's stream may use them next.
                backend.download(backend.zeros(1, self.real))
            return self._uploaded[backend.name]

    def misses(self, channel: int) -> NDArray[np.bool_]:
        """Which of a channel's rays pass by the grid, in the beam's shape."""
        spans, starts = self.on_host.spans, self.on_host.starts
        missed = np.diff(np.asarray(starts)) == 0 if spans is None else spans[:, 1] == 0
        return missed[self.channel_starts[channel] : self.channel_starts[channel + 1]].reshape(
            self.beams[channel].shape
        )

    @property
    def waves(self) -> Waves:
        """From the geometry alone where it is regular, since tracing would outlast a GPU's kernels."""
        with self._lock:
            if self._waves is None:
                spans = self.on_host.spans
                if spans is not None and all(is_regular(beam, self.grid) for beam in self.beams):
                    self._waves = bounded_waves(self.beams, self.grid, spans[:, 1] > 0)
                else:
                    self._waves = self.tracing.waves
            return self._waves

    @property
    def tracing(self) -> Tracing:
        with self._lock:
            if self._tracing is None:
                self._tracing = self._trace_all()
            return self._tracing

    def _trace_all(self) -> Tracing:
        order, sizes, taps = (np.empty(self.count, np.int32) for _ in range(3))
        norms = np.empty(self.count, self.real)
        find = FindWaves(
            views=self.views,
            layout=self.layout,
            rows=self.on_host,
            view_starts=self.view_starts,
            order=order,
            wave_sizes=sizes,
            entry_counts=taps,
            squared_norms=norms,
        )
        self._host.bind(find, self.real)()
        return Tracing(Waves.of_sizes(order[order >= 0], sizes, self.view_starts), taps, norms)

    def matrix(self, *, padded: bool = False) -> Any:
        """The rows as a SciPy CSR matrix over the grid's pixels, or over the kernels' `padded` ones."""
        from scipy.sparse import csr_array

        starts = np.concatenate([[0], np.cumsum(self.tracing.entry_counts, dtype=np.int64)])
        pixels, lengths = np.empty(starts[-1], np.int32), np.empty(starts[-1], self.real)
        listing = ListEntries(
            entries=pixels.size, layout=self.layout, rows=self.on_host, starts=starts, pixels=pixels, lengths=lengths
        )
        self._host.bind(listing, self.real)()
        if padded:
            return csr_array((lengths, pixels, starts), shape=(self.count, self.layout.pixels))
        pixels -= pixels // self.layout.pitch * (self.layout.pitch - self.layout.width)
        return csr_array((lengths, pixels, starts), shape=(self.count, int(np.prod(self.grid.shape))))
