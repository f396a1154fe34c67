"""Runs the kernels that CuPy generates for array operations, with NumPy."""

import ctypes
import functools
import re
import types

import numpy as np

from tests.mock_cuda.machine import machine

C_TYPES = {"float": "f4", "double": "f8", "float16": "f2", "bool": "?", "char": "i1", "short": "i2", "int": "i4"}
C_TYPES |= {"long": "i8", "long long": "i8", "signed char": "i1", "complex<float>": "c8", "complex<double>": "c16"}
C_TYPES |= {f"unsigned {name}": code.replace("i", "u") for name, code in C_TYPES.items() if "i" in code}
REDUCTIONS = ("sum", "min", "max", "mean", "all", "any")


@functools.cache
def parameters(name, source):
    """Each one's name, type and number of axes; None for the indexers."""
    aliases = {alias: c_type for c_type, alias in re.findall(r"typedef (?:thrust::)?([\w <>]+) (\w+);", source)}
    found = []
    for declaration in re.split(r",\s*(?![^<]*>)", re.search(rf"void {name}\((.*?)\) {{", source, re.DOTALL)[1]):
        c_type, label = declaration.replace("const ", "").strip().rsplit(" ", 1)
        array = re.match(r"CArray<(?:thrust::)?([\w <>]+), (\d+)", c_type)
        if c_type.startswith("CIndexer") or label == "_block_stride":
            found.append(None)
        else:
            element = array[1] if array else c_type
            found.append((label, np.dtype(C_TYPES[aliases.get(element, element)]), array and int(array[2])))
    return found


def _value(address, dtype, axes):
    """A CArray is its data's address, its size, its shape and its strides."""
    if axes is None:
        return np.frombuffer(ctypes.string_at(address, dtype.itemsize), dtype)[0]
    data, _, *sizes = np.frombuffer(ctypes.string_at(address, 16 + 16 * axes), np.int64).tolist()
    assert machine.memories[machine.device].holds(data), "an array is not on the current device"
    layout = {"data": (data, False), "shape": tuple(sizes[:axes]), "strides": tuple(sizes[axes:]), "typestr": dtype.str}
    return np.asarray(types.SimpleNamespace(__array_interface__=layout))


def _result(operation, inputs, output):
    if operation in ("copy", "fill"):
        return inputs[0]
    if operation in REDUCTIONS:
        # CuPy has moved the reduced axes to the front.
        return getattr(np, operation)(inputs[0].reshape(-1, output.size), axis=0).reshape(output.shape)
    if operation == "take":
        array, indices, *_, after, length = inputs
        array = array.reshape(-1, length, after)
        return array[:, indices.reshape(len(array), -1, after)[0, :, 0]].reshape(output.shape)
    return getattr(np, operation)(*inputs)


def run(name, source, addresses, threads, stream):
    declared = parameters(name, source)
    *inputs, output = (_value(addresses[place], *found[1:]) for place, found in enumerate(declared) if found)
    operation = name.removeprefix("cupy_").split("__")[0]
    reads = [np.lib.array_utils.byte_bounds(array) for array in inputs if isinstance(array, np.ndarray)]
    machine.note("cupy", operation, threads, stream, reads, [np.lib.array_utils.byte_bounds(output)])
    if machine.kernels != "nothing":
        with np.errstate(all="ignore"):
            output[...] = _result(operation, inputs, output)


def transform(name, lines, size):
    """Stands in for cuFFT, which is no kernel of CuPy's. Like it, it needs room for a padded copy."""
    import cupy

    kind = np.result_type(lines.dtype, np.complex64) if name == "rfft" else np.finfo(lines.dtype).dtype
    result = cupy.empty((*lines.shape[:-1], size // 2 + 1 if name == "rfft" else size), kind)
    padded = cupy.empty_like(result)
    if machine.kernels != "nothing":
        _on_host(result)[...] = getattr(np.fft, name)(_on_host(lines), size)
    machine.note("cupy", name, padded.size, cupy.cuda.get_current_stream().ptr)
    return result


def _on_host(array):
    assert machine.memories[machine.device].holds(array.data.ptr), "an array is not on the current device"
    layout = {
        "data": (array.data.ptr, False),
        "shape": array.shape,
        "strides": array.strides,
        "typestr": array.dtype.str,
    }
    return np.asarray(types.SimpleNamespace(__array_interface__=layout))
