"""The CUDA back end. Solvers reach CuPy only through it."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nkm_gpu.backends.arrays import Array, cuda_index, to_host
from nkm_gpu.backends.cpu import usable_cores
from nkm_gpu.backends.cuda_launches import OPTIONS, QUAD, WARP, LaunchShape, launch_shapes, source
from nkm_gpu.backends.cuda_memory import (
    empty_pools,
    free_device_bytes,
    from_device,
    from_host,
    large_arrays_unpooled,
    pipelined,
)
from nkm_gpu.backends.cupy_import import load_cupy
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.common import Reduce
from nkm_gpu.backends.kernels.footprint import BackprojectViews, ViewKernel, ViewStep
from nkm_gpu.backends.kernels.packing import PackedArguments
from nkm_gpu.backends.kernels.projection import SweepKernel
from nkm_gpu.backends.memory import DoesNotFit
from nkm_gpu.backends.protocol import Launch, Shape, pieces

# Operations between two waits for the device. By estimate, a tenth of a second in float64 on a small display GPU.
LAUNCH_BUDGET = 2**32
# Kernels that keep one block or one warp busy get this much less.
NARROW = 256
GRAPH_NODES = 256
# Rays in one piece of a host array: enough to fill any GPU, and few enough for copies and kernels to overlap.
PIECE_RAYS = 2**22
ARGUMENT_BYTES = 1024
# CuPy's work on a large array is cut up, so that its temporaries stay small beside it.
MOST_SHARES, SHARED_BYTES = 8, 2**23

Functions = dict[LaunchShape, Any]
Call = Callable[[], object]


def device_count() -> int:
    """Without starting a context on any device."""
    try:
        return int(load_cupy().cuda.runtime.getDeviceCount())
    except (ImportError, RuntimeError):
        return 0


def describe_devices() -> list[str]:
    runtime = load_cupy().cuda.runtime
    devices = [runtime.getDeviceProperties(index) for index in range(runtime.getDeviceCount())]
    return [
        f"{device['name'].decode()}, sm_{device['major']}{device['minor']}, {device['totalGlobalMem'] / 2**30:.1f} GiB"
        for device in devices
    ]


@functools.cache
def probe(index: int) -> str | None:
    """Compiles and runs a tiny kernel on a device. Returns why that failed, or None."""
    try:
        count = load_cupy().cuda.runtime.getDeviceCount()
        if index >= count:
            return f"there is no device {index}; {count} found."
        with CudaBackend(index) as backend:
            values, partial = backend.upload(np.array([3.0, -4.0]), np.float32), backend.zeros(2, np.float32)
            backend.bind(Reduce(count=2, slices=1, values=values, partial_sums=partial), np.float32)()
            answer = backend.download(partial).tolist()
        return None if answer == [25, 9] else f"a test kernel gave {answer} instead of [25, 9]."
    except ImportError as error:
        return f"CuPy cannot be imported ({error})."
    # Driver, NVRTC and compiler failures have no common base class.
    except Exception as error:
        return f"{type(error).__name__}: {str(error).strip().rstrip('.')}."


@functools.cache
def _function(index: int, file: str, expression: str) -> Any:
    module = load_cupy().RawModule(code=source(file), options=OPTIONS, name_expressions=[expression])
    return module.get_function(expression)


@functools.cache
def _stream(index: int, thread: int, role: int) -> Any:
    """Kept, because CuPy reuses freed memory only on the stream that it was allocated on."""
    return load_cupy().cuda.Stream(non_blocking=True)


class CudaBackend:
    """Works on a stream of its own, so graphs can be captured and several threads can share a device."""

    def __init__(self, index: int, threads: int | None = None) -> None:
        self.name, self.threads = f"cuda:{index}", threads or usable_cores()
        self.cached_bytes = math.inf
        self._cupy, self._index = load_cupy(), index
        self._graphs: dict[tuple[tuple[LaunchShape, ...], int], Any] = {}
        self._unfinished = 0.0

    def __enter__(self) -> CudaBackend:
        cuda = self._cupy.cuda
        with contextlib.ExitStack() as stack:
            stack.enter_context(cuda.Device(self._index))
            # The caller's arrays may still be being written on the caller's stream.
            cuda.get_current_stream().synchronize()
            stack.callback(empty_pools)
            stack.callback(self._graphs.clear)
            self._callers_allocator = cuda.get_allocator()
            stack.enter_context(large_arrays_unpooled())
            self._stream = stack.enter_context(_stream(self._index, threading.get_ident(), 0))
            stack.callback(self._stream.synchronize)
            self._arguments = self._cupy.empty(ARGUMENT_BYTES, dtype=np.uint8)
            stack.callback(delattr, self, "_arguments")
            self._exits = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._exits.close()
        if isinstance(error, self._cupy.cuda.memory.OutOfMemoryError):
            raise DoesNotFit(
                f"{self.name} ran out of memory ({error}). Free the GPU, use float32 or a coarser grid, or use "
                "device='cpu'."
            ) from None

    def lanes(self, real: DTypeLike, materials: int, slices: int) -> int:
        return 1

    def vector_width(self, real: DTypeLike) -> int:
        return QUAD

    def free_bytes(self) -> int:
        return free_device_bytes()

    def release_spare(self) -> None:
        self._cupy.get_default_memory_pool().free_all_blocks()

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Array:
        return self._cupy.zeros(shape, dtype=dtype)

    def upload(self, array: Array, dtype: DTypeLike) -> Array:
        return from_host(np.asarray(array), dtype) if cuda_index(array) is None else from_device(array, dtype)

    def download(self, array: Array) -> NDArray[Any]:
        return to_host(array)

    def share(self, work: Callable[[slice], object], array: Array, axis: int = 0) -> None:
        count = array.shape[axis]
        for part in pieces(0, count, math.ceil(count * max(1 / MOST_SHARES, SHARED_BYTES / max(array.nbytes, 1)))):
            work(slice(*part))

    def convolved(self, lines: Array, response: Array, size: int) -> Array:
        fft = self._cupy.fft
        return fft.irfft(fft.rfft(lines, size) * response, size)

    def _address(self, array: Any) -> int:
        if not isinstance(array, self._cupy.ndarray) or cuda_index(array) != self._index:
            raise TypeError(f"A CUDA kernel takes CuPy arrays on {self.name}, not {type(array).__name__}")
        return int(array.data.ptr)

    def bind(self, kernel: Kernel, real: DTypeLike) -> Launch:
        arguments = PackedArguments(kernel, real, self._address)
        functions = {
            shape: _function(self._index, shape.file, shape.expression)
            for shape in launch_shapes(kernel, arguments.real)
        }
        narrow = kernel.sweep.serial if isinstance(kernel, SweepKernel) else kernel.sequential
        cost = max(kernel.cost, 1) * (NARROW if narrow else 1)
        size = min(LAUNCH_BUDGET / cost, GRAPH_NODES if isinstance(kernel, SweepKernel | ViewStep) else math.inf)
        # A large volume's launches are cut by voxels, so that it is still read and written once for many views.
        size = max(size, WARP) if isinstance(kernel, BackprojectViews) else size

        # A solver makes the same few calls over and over.
        prepared = functools.cache(functools.partial(self._prepared, arguments, functions))
        items = kernel.items

        def launch(first: int = 0, last: int | None = None) -> None:
            for begin, end in pieces(first, items if last is None else last, size):
                # A short queue lets Ctrl-C through.
                self._unfinished += (end - begin) * cost
                if self._unfinished > 4 * LAUNCH_BUDGET:
                    self._cupy.cuda.get_current_stream().synchronize()
                    self._unfinished = 0
                for call in prepared(begin, end):
                    call()

        return launch

    def _prepared(self, arguments: PackedArguments, functions: Functions, first: int, last: int) -> list[Call]:
        kernel, packed, items = arguments.kernel, arguments.for_items(first, last), last - first
        if not isinstance(kernel, SweepKernel | ViewKernel):
            return _calls(functions, items, packed)
        send = functools.partial(self._arguments[: packed.nbytes].set, packed.view(np.uint8), stream=self._stream)
        if not isinstance(kernel, SweepKernel | ViewStep):
            return [send, *_calls(functions, items, self._arguments, np.int32(0))]
        # Few graphs serve all numbers of waves, since nodes past the last return at once.
        graph = self._graph(functions, 1 << (items - 1).bit_length() if isinstance(kernel, SweepKernel) else items)
        return [send, functools.partial(graph.launch, stream=self._stream)]

    def _graph(self, functions: Functions, items: int) -> Any:
        """Takes items one after another, from the first that the arguments on the device name."""
        key = tuple(functions), items
        if key not in self._graphs:
            self._stream.begin_capture()
            try:
                for node in range(items):
                    for call in _calls(functions, 1, self._arguments, np.int32(node)):
                        call()
            finally:
                graph = self._stream.end_capture()
            self._graphs[key] = graph
        return self._graphs[key]

    def map_rays(
        self, solve: Callable[..., Sequence[Array]], inputs: Sequence[Array], period: int, real: DTypeLike
    ) -> list[Array]:
        if cuda_index(inputs[0]) is not None:
            return list(solve(*(self.upload(array, real) for array in inputs)))
        rays = inputs[0].shape[-1]
        # Two pieces are in flight, and outputs may be a few times the inputs.
        bytes_per_ray = 8 * np.dtype(real).itemsize * sum(array.size // rays for array in inputs)
        size = max(1, min(PIECE_RAYS, self.free_bytes() // bytes_per_ray) // period) * period
        self._stream.synchronize()
        streams = [_stream(self._index, threading.get_ident(), role) for role in (1, 2)]
        # Pieces reuse pooled memory: giving it back to the driver would make each wait for the other.
        with self._cupy.cuda.using_allocator(self._callers_allocator):
            return pipelined(solve, inputs, size, real, streams)


def _calls(functions: Functions, items: int, *arguments: Any) -> list[Call]:
    return [
        functools.partial(
            function, (blocks,), (shape.block,), (*arguments, *map(np.int32, numbers)), shared_mem=shape.shared_bytes
        )
        for shape, function in functions.items()
        for blocks, numbers in shape.runs(items)
    ]
