"""The part of CuPy that nkm_gpu.backends.cuda uses, over host memory and the thread emulator.

It is strict where a GPU is: device arrays do not mix with NumPy's, copies to the host arrive only when their stream is
synchronised, and nothing but launches may happen while a graph is captured. Every call is recorded in `calls`, to be
checked against the real CuPy.
"""

import ctypes
import functools
import operator
import types

import numpy as np

from tests.emulator import build

state = types.SimpleNamespace()


def reset():
    state.__dict__.update(reversed=False, free=2**33, devices=1, edit=lambda code: code, capturing=False)
    state.__dict__.update(calls=[], kernels=set(), downloaded=[], launches=0, streams=[])
    state.streams.append(Stream())


def recorded(name):
    def decorate(function):
        @functools.wraps(function)
        def call(*arguments, **keywords):
            state.calls.append((name, len(arguments), tuple(keywords)))
            assert not state.capturing or name in ("RawKernel.__call__", "cuda.Stream.end_capture"), (
                f"{name} during capture"
            )
            return function(*arguments, **keywords)

        return call

    return decorate


class OutOfMemoryError(MemoryError):
    pass


def _inner(value):
    assert not isinstance(value, np.ndarray | list), "a host array was mixed with a device array"
    return value._values if isinstance(value, ndarray) else value


def _method(name):
    def method(self, *arguments, **keywords):
        return ndarray(getattr(self._values, name)(*arguments, **keywords))

    return recorded(f"ndarray.{name}")(method)


def _operator(function):
    return lambda *operands: ndarray(function(*map(_inner, operands)))


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values = np.asarray(values)
        self.shape, self.dtype, self.size, self.ndim, self.flags = (
            values.shape,
            values.dtype,
            values.size,
            values.ndim,
            values.flags,
        )
        self.data = types.SimpleNamespace(ptr=values.ctypes.data)

    reshape, transpose, copy, repeat, all, sum, max = map(
        _method, ["reshape", "transpose", "copy", "repeat", "all", "sum", "max"]
    )
    __eq__, __ne__, __lt__, __abs__, __mul__, __add__ = map(
        _operator, [operator.eq, operator.ne, operator.lt, abs, operator.mul, operator.add]
    )
    __gt__, __le__, __sub__, __pow__, __truediv__ = map(
        _operator, [operator.gt, operator.le, operator.sub, operator.pow, operator.truediv]
    )
    __rmul__, __radd__, __imul__, __iadd__ = __mul__, __add__, _operator(operator.imul), _operator(operator.iadd)
    min, mean, swapaxes = map(_method, ["min", "mean", "swapaxes"])

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return map(ndarray, self._values)

    def __float__(self):
        return float(self._values)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, index):
        return ndarray(self._values[index._values if isinstance(index, ndarray) else index])

    def __setitem__(self, index, value):
        self._values[index] = _inner(value)

    def __bool__(self):
        return bool(self._values)

    def __int__(self):
        return int(self._values)

    def __dlpack__(self, **keywords):
        return self

    def __dlpack_device__(self):
        return 2, 0

    @recorded("ndarray.get")
    def get(self, stream=None, order="C", out=None, blocking=True):
        state.downloaded.append(self.size)
        if out is None:
            return self._values.copy()
        assert (out.shape, out.dtype, blocking) == (self.shape, self.dtype, False)
        stream.pending.append(functools.partial(np.copyto, out, self._values.copy()))
        return out

    @recorded("ndarray.set")
    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype) and self.flags.c_contiguous
        self._values[...] = arr


def _allocated(values):
    if values.nbytes > state.free:
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
    return ndarray(values)


@recorded("zeros")
def zeros(shape, dtype=float):
    return _allocated(np.zeros(shape, dtype))


@recorded("asarray")
def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return ndarray(np.asarray(a._values, dtype, order=order))
    return _allocated(np.array(a, dtype, order=order))


@recorded("stack")
def stack(tup):
    return ndarray(np.stack([_inner(array) for array in tup]))


@recorded("from_dlpack")
def from_dlpack(array):
    return array.__dlpack__()


class Graph(list):
    @recorded("cuda.Graph.launch")
    def launch(self, stream=None):
        state.launches += 1
        for node in self:
            node()


class Stream:
    @recorded("cuda.Stream")
    def __init__(self, null=False, non_blocking=False):
        self.non_blocking, self.pending, self.graph = non_blocking, [], None

    def __enter__(self):
        state.streams.append(self)
        return self

    def __exit__(self, *error):
        assert state.streams.pop() is self

    @recorded("cuda.Stream.synchronize")
    def synchronize(self):
        while self.pending:
            self.pending.pop(0)()

    @recorded("cuda.Stream.begin_capture")
    def begin_capture(self):
        assert self.non_blocking and state.streams[-1] is self
        self.graph, state.capturing = Graph(), True

    @recorded("cuda.Stream.end_capture")
    def end_capture(self):
        graph, self.graph, state.capturing = self.graph, None, False
        return graph


class Device:
    @recorded("cuda.Device")
    def __init__(self, device):
        assert device < state.devices

    def __enter__(self):
        return self

    def __exit__(self, *error):
        return None


class RawKernel:
    def __init__(self, run):
        self.run = run

    @recorded("RawKernel.__call__")
    def __call__(self, grid, block, args, shared_mem=0):
        # As in CuPy: a device array goes as its address, and a NumPy scalar or one-element array by value.
        assert all(isinstance(value, ndarray | np.generic) or value.size == 1 for value in args)
        assert 0 < grid[0] < 2**31 and shared_mem <= 48 * 1024
        values = [
            np.array([value.data.ptr], np.uint64) if isinstance(value, ndarray) else np.array(value) for value in args
        ]

        def launch():
            addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            sizes = (ctypes.c_long * len(values))(*(value.nbytes for value in values))
            if outcome := self.run(grid[0], block[0], shared_mem, state.reversed, len(values), addresses, sizes):
                raise RuntimeError(["wrong arguments", "deadlock"][outcome - 1])

        if state.capturing:
            state.streams[-1].graph.append(launch)
        else:
            state.launches += 1
            launch()


class RawModule:
    @recorded("RawModule")
    def __init__(self, *, code, options, name_expressions):
        self.code, self.expressions = state.edit(code), name_expressions

    @recorded("RawModule.get_function")
    def get_function(self, name):
        assert name in self.expressions
        state.kernels.add(name)
        return RawKernel(build.kernel(self.code, name))


def _function(name, function):
    return recorded(name)(function)


_pool = types.SimpleNamespace(free_bytes=_function("cuda.MemoryPool.free_bytes", lambda *_: 0).__get__(object))
_pool.free_all_blocks = lambda: None
get_default_pinned_memory_pool = _function("get_default_pinned_memory_pool", lambda: _pool)
get_default_memory_pool = _function("get_default_memory_pool", lambda: _pool)
_PROPERTIES = {"name": b"emulator", "major": 0, "minor": 0, "totalGlobalMem": 2**33}
cuda = types.SimpleNamespace(
    Device=Device,
    Stream=Stream,
    get_current_stream=_function("cuda.get_current_stream", lambda: state.streams[-1]),
    memory=types.SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
    runtime=types.SimpleNamespace(
        getDeviceCount=_function("cuda.runtime.getDeviceCount", lambda: state.devices),
        getDeviceProperties=_function("cuda.runtime.getDeviceProperties", lambda index: _PROPERTIES),
        memGetInfo=_function("cuda.runtime.memGetInfo", lambda: (state.free, 2**33)),
    ),
)
cupyx = types.SimpleNamespace(
    empty_pinned=_function("cupyx.empty_pinned", lambda shape, dtype: np.full(shape, 99, dtype))
)
