"""Compiles kernels as CuPy does, with no GPU."""

import itertools
import re
import types

import numpy as np

from nkm_gpu.backends.cuda_launches import OPTIONS, launch_shapes, source
from nkm_gpu.backends.kernels.base import Kernel
from nkm_gpu.backends.kernels.footprint import Depth
from nkm_gpu.backends.kernels.headers import ROOMS, declared_in
from nkm_gpu.backends.kernels.projection import HostKernel
from nkm_gpu.solvers.per_ray.inverse_fit import ACROSS

ARCHITECTURES = (75, 86, 90, 120)


def stand_in(kind, materials, columns=1, across=0):
    """Enough of a kernel's arguments to choose its launch."""
    layout = types.SimpleNamespace(materials=materials, slices=1, inner=1, material_stride=4, size=1)
    kernel = object.__new__(kind)
    vars(kernel).update(
        layout=layout,
        lattice=layout,
        views=types.SimpleNamespace(
            lattice=layout,
            depth=Depth(columns % 3),
            order_size=1,
            lines=1,
            line_length=4,
            width=1,
            height=1,
            slices=1,
            columns=1,
        ),
        model=types.SimpleNamespace(materials=materials, channels=materials, columns=columns, bins=100),
        sweep=types.SimpleNamespace(layout=layout, serial=False, widest_wave=1),
        pitch=1,
        columns=1,
        most_views=1,
        together=1,
        couplings=1,
        along=8,
        across=across,
    )
    return kernel


def instantiations(materials, precisions=("float32", "float64")):
    """Each file's name expressions for every declared kernel, from the function that picks them in production."""
    kinds = [kind for room in ROOMS for kind in declared_in(room) if issubclass(kind, Kernel)]
    files = {}
    for kind, count, columns, across, real in itertools.product(kinds, materials, (1, 2, 3), ACROSS, precisions):
        kernel = stand_in(kind, count, columns, across)
        if kernel.materials == count and not isinstance(kernel, HostKernel):
            for shape in launch_shapes(kernel, np.dtype(real)):
                files.setdefault(shape.file, set()).add(shape.expression)
    return files


def compiled(file, expressions, architecture):
    """For each expression: registers, bytes spilled, and its PTX."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source(file), file, [], [])
    try:
        for expression in expressions:
            nvrtc.addNameExpression(program, expression)
        try:
            # CuPy adds -ftz=true to every compilation.
            nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"])
        except nvrtc.NVRTCError:
            raise AssertionError(nvrtc.getProgramLog(program)) from None
        log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
        assert nvrtc.getCUBIN(program) and "warning" not in log, log
        report = {}
        for expression in expressions:
            name = nvrtc.getLoweredName(program, expression)
            usage = re.search(
                rf"properties for {name}\n.*?(\d+) bytes spill stores.*?Used (\d+) registers", log, re.DOTALL
            )
            body = ptx.split(f".entry {name}(")[1].split(".entry ")[0]
            report[expression] = types.SimpleNamespace(registers=int(usage[2]), spilled=int(usage[1]), ptx=body)
        return report
    finally:
        nvrtc.destroyProgram(program)
