"""Runs the kernels that CuPy generates for array operations, with NumPy."""

import ctypes
import functools
import re
import types

import numpy as np

from tests.mock_cuda.machine import machine

C_TYPES = {"float": "f4", "double": "f8", "float16": "f2", "bool": "?", "char": "i1", "short": "i2", "int": "i4"}
C_TYPES |= {"long": "i8", "long long": "i8", "signed char": "i1"}
C_TYPES |= {f"unsigned {name}": code.replace("i", "u") for name, code in C_TYPES.items() if "i" in code}
REDUCTIONS = ("sum", "min", "max", "mean", "all", "any")


@functools.cache
def parameters(name, source):
    """Each one's name, type and number of axes; None for the indexers."""
    aliases = {alias: c_type for c_type, alias in re.findall(r"typedef ([\w ]+) (\w+);", source)}
    found = []
    for declaration in re.split(r",\s*(?![^<]*>)", re.search(rf"void {name}\((.*?)\) {{", source, re.DOTALL)[1]):
        c_type, label = declaration.replace("const ", "").strip().rsplit(" ", 1)
        array = re.match(r"CArray<([\w ]+), (\d+)", c_type)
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
