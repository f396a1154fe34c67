"""The calls of CUDA's runtime that CuPy makes for us, by their names in CuPy."""

import ctypes
import functools

from tests.mock_cuda.machine import machine

KINDS = {1: "upload", 2: "download"}
# Compute capability 8.9, with 128 multiprocessors.
ATTRIBUTES = {75: 8, 76: 9, 16: 128}
graphs, events = {}, {}


def handle(*_):
    return next(machine.handles)


def nothing(*_):
    return None


def free(address):
    next(memory for memory in machine.memories if address in memory.blocks).free(address)
    for device, stream in list(machine.unfinished):
        machine.unfinished[device, stream] = {
            span for span in machine.unfinished[device, stream] if any(m.holds(span[0]) for m in machine.memories)
        }


def _download(target, source, size):
    if machine.downloads is not None and machine.kernels == "nothing":
        source = machine.downloads.pop(0)
        assert len(source) == size, "the run took another course than the one played back"
    elif machine.downloads is not None:
        machine.downloads.append(ctypes.string_at(source, size))
    ctypes.memmove(target, source, size)


def copy(target, source, size, kind=3, stream=0):
    name = KINDS.get(kind, "copy")
    machine.note(name, name, size, stream, [(source, source + size)], [(target, target + size)] * (kind != 2))
    if kind == 2 and machine.pinned.holds(target):
        # It arrives only when its stream is waited for.
        content = ctypes.string_at(source, size)
        machine.deliveries[stream].append(functools.partial(ctypes.memmove, target, content, size))
    elif kind == 2:
        _download(target, source, size)
    elif machine.kernels != "nothing":
        ctypes.memmove(target, source, size)


def fill(target, value, size, stream=0):
    machine.note("copy", "fill", size, stream, writes=[(target, target + size)])
    # Large blocks are new and so zero, but small ones come from CuPy's pool with whatever they last held.
    if machine.kernels != "nothing" or size < 2**24:
        ctypes.memset(target, value, size)


def end_capture(stream):
    graphs[graph := handle()] = machine.captures.pop(stream)
    return graph


def launch_graph(graph, stream):
    machine.note("graph", "graph", len(graphs[graph]), stream)
    for node in graphs[graph]:
        node(stream)


def wait_for_event(event):
    machine.wait_for(events[event])


def properties(device):
    return {"name": b"mock", "major": ATTRIBUTES[75], "minor": ATTRIBUTES[76], "totalGlobalMem": machine.capacity}


CALLS = {
    "getDevice": lambda: machine.device,
    "setDevice": functools.partial(setattr, machine, "device"),
    "getDeviceCount": lambda: machine.devices,
    "getDeviceProperties": properties,
    "deviceGetAttribute": lambda attribute, device: ATTRIBUTES.get(attribute, 0),
    "deviceCanAccessPeer": lambda device, peer: 0,
    "driverGetVersion": lambda: 12090,
    "memGetInfo": lambda: (max(0, machine.capacity - machine.memories[machine.device].used), machine.capacity),
    "malloc": lambda size: machine.memories[machine.device].allocate(size),
    "free": free,
    "hostAlloc": lambda size, flags: machine.pinned.allocate(size),
    "freeHost": machine.pinned.free,
    "pointerGetMemoryType": lambda address: int(machine.pinned.holds(address)),
    "memcpy": copy,
    "memcpyAsync": copy,
    "memcpyPeerAsync": lambda target, _, source, __, size, stream: copy(target, source, size, stream=stream),
    "memset": fill,
    "memsetAsync": fill,
    "streamSynchronize": machine.wait_for,
    "streamQuery": lambda stream: 0,
    "streamBeginCapture": lambda stream, *_: machine.captures.update({stream: []}),
    "streamIsCapturing": lambda stream: int(stream in machine.captures),
    "streamEndCapture": end_capture,
    "streamWaitEvent": lambda stream, event, *_: wait_for_event(event),
    "eventRecord": events.__setitem__,
    "eventQuery": lambda event: 0,
    "eventSynchronize": wait_for_event,
    "graphInstantiate": lambda graph: graph,
    "graphLaunch": launch_graph,
    "graphExecDestroy": lambda graph: graphs.pop(graph) and None,
    **dict.fromkeys(["streamCreateWithFlags", "streamCreateWithPriority", "eventCreateWithFlags"], handle),
    **dict.fromkeys(["_ensure_context", "streamDestroy", "eventDestroy", "graphDestroy"], nothing),
}
