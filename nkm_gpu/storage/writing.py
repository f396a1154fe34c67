"""Writing our HDF5 files, safely under a full disk and under Ctrl-C."""

from __future__ import annotations

import contextlib
import functools
import io
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from nkm_gpu.storage.atomic import PathLike, replacing
from nkm_gpu.storage.hdf5 import FORMAT_VERSIONS


class _GuardedFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole_data = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole_data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


class _Interrupts(threading.local):
    """An exception from a signal handler, raised inside one of HDF5's calls back into Python, can crash the process.

    So while a file is open for writing, signals are only noted, and handled at `allow_interrupt` and at the end.
    """

    def __init__(self) -> None:
        self.pending: list[Callable[[], object]] = []

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}
        replaced = {number: handler for number, handler in handlers.items() if callable(handler)}
        for number, handler in replaced.items():
            signal.signal(number, functools.partial(self._note, handler))
        try:
            yield
        finally:
            for number, handler in replaced.items():
                signal.signal(number, handler)
            allow_interrupt()

    def _note(self, handler: Callable[[int, Any], object], number: int, frame: object) -> None:
        self.pending.append(functools.partial(handler, number, None))


_INTERRUPTS = _Interrupts()


def allow_interrupt() -> None:
    """For long writes to call between blocks."""
    pending, _INTERRUPTS.pending = _INTERRUPTS.pending, []
    for handle in pending:
        handle()


@contextlib.contextmanager
def writing(path: PathLike, kind: str, overwrite: bool = True) -> Iterator[Any]:
    import h5py

    with replacing(path, overwrite) as temporary, _INTERRUPTS.deferred(), _GuardedFile(temporary, "w+") as guarded:
        try:
            with h5py.File(guarded, "w") as file:
                file.attrs.update(format=f"nkm-gpu {kind}", format_version=FORMAT_VERSIONS[kind])
                yield file
        finally:
            if guarded.failure:
                raise guarded.failure
