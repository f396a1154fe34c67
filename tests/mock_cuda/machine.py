"""What the mock keeps: its devices' memory, what each stream has not finished, and a log of the work.

All work is done at once. Races are found instead by noting what each stream has written since it was waited for.
"""

import collections
import ctypes
import itertools
import threading
from typing import NamedTuple

libc = ctypes.CDLL(None)
libc.calloc.restype, libc.calloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
libc.free.argtypes = [ctypes.c_void_p]


class Work(NamedTuple):
    """`kind` is "upload", "download", "copy", "launch", "graph", "node" (of a graph) or "cupy" (a kernel of its own).

    `size` is in bytes for copies, and in threads for kernels.
    """

    kind: str
    name: str
    size: int
    device: int
    stream: int


class Memory:
    def __init__(self):
        self.blocks, self.used, self.peak = {}, 0, 0

    def allocate(self, size):
        address = libc.calloc(size, 1)
        self.blocks[address] = size
        self.used += size
        self.peak = max(self.peak, self.used)
        return address

    def free(self, address):
        self.used -= self.blocks.pop(address)
        libc.free(address)

    def holds(self, address):
        return any(start <= address < start + size for start, size in list(self.blocks.items()))


class Machine:
    """`kernels` says what runs ours: the thread "emulator", the "cpu" extension, or for large sizes "nothing".

    If `downloads` is a list, the CPU's kernels leave in it what was downloaded, and with nothing run it is played back.
    """

    def __init__(self):
        self.memories, self.pinned = [Memory(), Memory()], Memory()
        self.handles, self._thread = itertools.count(100), threading.local()
        self.reset(devices=0)

    def reset(self, devices):
        self.devices, self.capacity, self.kernels = devices, 2**33, "emulator"
        self.reversed, self.edit, self.uses_nvrtc = False, lambda code: code, False
        self.log, self.faults, self.compiled, self.busy_seconds = [], [], [], 0.0
        self.unfinished, self.deliveries = collections.defaultdict(set), collections.defaultdict(list)
        self.captures, self.downloads = {}, None
        for memory in (*self.memories, self.pinned):
            memory.peak = memory.used

    @property
    def device(self):
        return getattr(self._thread, "device", 0)

    @device.setter
    def device(self, index):
        assert 0 <= index < self.devices, f"there is no device {index}"
        self._thread.device = index

    def of_kind(self, *kinds):
        return [work for work in self.log if work.kind in kinds]

    def launched(self):
        return {work.name for work in self.of_kind("launch", "node")}

    def note(self, kind, name, size, stream, reads=(), writes=()):
        """`reads` and `writes` are ranges of addresses."""
        own = self.device, stream
        assert stream not in self.captures, f"{name} came while a graph was captured"
        for other, written in list(self.unfinished.items()):
            if other != own and any(a < d and c < b for a, b in reads for c, d in list(written)):
                raise AssertionError(f"{name} on {own} reads what {other} may still be writing")
        self.unfinished[own].update(writes)
        self.log.append(Work(kind, name, size, *own))

    def wait_for(self, stream):
        for own in list(self.unfinished):
            if own[1] == stream and (stream or own[0] == self.device):
                self.unfinished.pop(own, None)
        for deliver in self.deliveries.pop(stream, []):
            deliver()


machine = Machine()
