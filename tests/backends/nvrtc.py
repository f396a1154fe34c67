"""Compiles kernels as CuPy does, with no GPU."""

import itertools
import re
import types

import numpy as np

from nkm_gpu.backends.cuda_kernels import OPTIONS, kernel_for, source
from nkm_gpu.solvers.inverse_fit import ACROSS

ARCHITECTURES = (75, 86, 89, 90, 120)


def instantiations(materials, precisions=("float32", "float64")):
    """Each file's name expressions, from the function that picks them in production."""
    calls = []
    for count in materials:
        for columns in (1, 9):
            model = {"channels": count, "columns": columns, "bins": 100}
            calls += [(name, count, {"model": model}) for name in ("Evaluate", "Decompose")]
        calls.append(("RowAction", count, {"layout": {"slices": 1}, "serial": 0, "widest_wave": 1}))
        calls += [(name, count, {}) for name in ("ResidualRule", "Blend", "PriorPrimal", "PriorDual", "PriorTerms")]
    if 1 in materials:
        calls += [("FittedInverse", 1, {"along": 8, "across": across}) for across in ACROSS]
        calls += [(name, 1, {}) for name in ("Reduce", "Weigh", "RampFilter", "Smear")]
    files = {}
    for (name, count, values), real in itertools.product(calls, precisions):
        kernel = kernel_for(types.SimpleNamespace(kernel=name, real=np.dtype(real), materials=count, values=values))
        files.setdefault(kernel.file, set()).add(kernel.expression)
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
