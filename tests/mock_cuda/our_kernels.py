"""Runs nkm-gpu's kernels from the bytes that CuPy hands to the driver."""

import ctypes
import functools
import re

import numpy as np

from nkm_gpu import _native
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.kernels.headers import ROOMS, declared_in
from nkm_gpu.backends.kernels.packing import struct_dtype
from tests.emulator import build
from tests.mock_cuda.machine import machine

STRUCTS = {kind.__name__.lower(): kind for room in ROOMS for kind in declared_in(room)}


class OurKernel:
    def __init__(self, expression, source):
        self.expression, self.source, self.function = expression, source, expression.partition("<")[0]
        named = re.search(r"nkm::(\w+)<", expression)
        self.struct = STRUCTS[named[1].lower() if named else self.function.replace("_", "")]
        self.single = "<float" in expression
        self.materials = 1 if self.function == "fitted_inverse" else int(re.search(r", (\d+)", expression)[1])
        self.record = struct_dtype(self.struct, np.dtype("f4" if self.single else "f8"))
        declared = re.search(rf"\b{self.function}\((.*?)\) {{", source, re.DOTALL)[1].split(",")
        self.is_indirect = "*" in declared[0]
        self.sizes = [8 if self.is_indirect else self.record.itemsize] + [4] * (len(declared) - 1)

    def launch(self, blocks, threads, shared_bytes, addresses, stream):
        assert 0 < blocks < 2**31 and shared_bytes <= 48 * 1024
        arguments = [ctypes.string_at(addresses[place], size) for place, size in enumerate(self.sizes)]
        run = functools.partial(self._run, blocks, threads, shared_bytes, arguments)
        if stream in machine.captures:
            machine.captures[stream].append(functools.partial(run, "node"))
        else:
            run("launch", stream)

    def _run(self, blocks, threads, shared_bytes, arguments, kind, stream):
        machine.note(kind, self.expression, blocks * threads, stream)
        if machine.kernels == "emulator":
            self._emulate(blocks, threads, shared_bytes, arguments)
        elif machine.kernels == "cpu":
            self._on_cpu(arguments, is_node=kind == "node")

    def _emulate(self, blocks, threads, shared_bytes, arguments):
        count, run = len(arguments), build.kernel(machine.edit(self.source), self.expression)
        pointers, sizes = (ctypes.c_char_p * count)(*arguments), (ctypes.c_long * count)(*self.sizes)
        if outcome := run(blocks, threads, shared_bytes, machine.reversed, count, pointers, sizes):
            raise RuntimeError(["wrong arguments", "deadlock"][outcome - 1])

    def _on_cpu(self, arguments, is_node):
        """The CPU takes a whole range of items, and all parts of a step, in one call."""
        is_later_part = (
            self.function in ("each_row", "each_pixel", "each_voxel") and self.struct.__name__ != "BackprojectViews"
        )
        is_later_run = self.is_indirect and len(arguments) > 2 and any(arguments[2])
        if is_later_part or is_later_run or (is_node and any(arguments[1])):
            return
        address = int.from_bytes(arguments[0], "little")
        packed = ctypes.string_at(address, self.record.itemsize) if self.is_indirect else arguments[0]
        host = CpuBackend()
        _native.run(host.instruction_set, self.struct.__name__, self.single, self.materials, packed, host.threads)
