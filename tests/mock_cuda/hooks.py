"""Puts the mock between CuPy and CUDA.

CuPy's compiled modules fetch one another's functions from capsules as they are imported, so those are replaced first.
"""

import ctypes
import functools
import os
import re
import sys
import time
import traceback

from tests.mock_cuda import cupy_kernels, runtime
from tests.mock_cuda.machine import machine
from tests.mock_cuda.our_kernels import OurKernel

C_TYPES = {"intptr_t": ctypes.c_ssize_t, "size_t": ctypes.c_size_t, "unsigned int": ctypes.c_uint}
callbacks, sources, functions = [], {}, {}


def has_driver():
    try:
        return ctypes.CDLL("libcuda.so.1").cuInit(0) == 0
    except OSError:
        return False


def is_installed():
    return bool(callbacks)


def _c_type(name):
    return (
        ctypes.py_object
        if "PyObject" in name
        else ctypes.c_void_p
        if "*" in name
        else C_TYPES.get(name.strip(), ctypes.c_int)
    )


def _replace(module, name, function):
    capsule, api = ctypes.py_object(module.__pyx_capi__[name]), ctypes.PyDLL(None)
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    returned, listed = re.fullmatch(r"(.*?)\((.*)\)", api.PyCapsule_GetName(capsule).decode()).groups()
    parameters = [] if listed == "void" else listed.split(",")
    # Cython adds parameters of its own at the end.
    count = next((place for place, text in enumerate(parameters) if "skip_dispatch" in text), len(parameters))

    # CuPy frees things while Python shuts down, when this module's names are gone.
    def call(*arguments, machine=machine, clock=time.perf_counter, is_finalizing=sys.is_finalizing):
        started, result = clock(), None
        try:
            result = None if is_finalizing() else function(*arguments[:count])
        except Exception:
            # An exception cannot pass through C, so it is kept for the test's end.
            machine.faults.append(traceback.format_exc())
        machine.busy_seconds += clock() - started
        return result if "PyObject" in returned else result or 0

    callbacks.append(ctypes.CFUNCTYPE(_c_type(returned), *map(_c_type, parameters))(call))
    api.PyCapsule_SetPointer(capsule, ctypes.cast(callbacks[-1], ctypes.c_void_p))
    setattr(module, name, function)


def _module(compile_for_real, source, *arguments, name_expressions=None, **options):
    """Its image is only the number under which the source is kept."""
    from cupy.cuda import function

    if machine.uses_nvrtc:
        compile_for_real(source, *arguments, name_expressions=name_expressions, **options)
    machine.compiled += name_expressions or re.findall(r"__global__ void (\w+)", source)[-1:]
    module, number = function.Module(), runtime.handle()
    sources[number] = source, bool(name_expressions)
    module.load(str(number).encode())
    module._set_mapping({name: name for name in name_expressions or ()})
    return module


def _function(module, name):
    source, is_ours = sources[module]
    functions[number := runtime.handle()] = OurKernel(name, source) if is_ours else (name, source)
    return number


def _launch(number, *launch):
    (blocks, _, _), (threads, _, _), (shared_bytes, stream, arguments, _) = launch[:3], launch[3:6], launch[6:]
    addresses, kernel = ctypes.cast(arguments, ctypes.POINTER(ctypes.c_size_t)), functions[number]
    if isinstance(kernel, OurKernel):
        kernel.launch(blocks, threads, shared_bytes, addresses, stream)
    else:
        cupy_kernels.run(*kernel, addresses, blocks * threads, stream)


DRIVER_CALLS = {
    "moduleLoadData": lambda image: int(image) if image.isdigit() else runtime.handle(),
    "moduleGetFunction": _function,
    "moduleUnload": runtime.nothing,
    "launchKernel": _launch,
    "ctxGetCurrent": lambda: 1,
    "ctxGetDevice": lambda: machine.device,
}


def install():
    """For the rest of this process. The machine has no devices until it is reset with some."""
    assert "cupy" not in sys.modules, "CuPy has been imported already"
    # CUB's routines are compiled into CuPy, and would go to the real runtime.
    os.environ["CUPY_ACCELERATORS"] = ""
    from cupy_backends.cuda.api import driver
    from cupy_backends.cuda.api import runtime as real_runtime

    for module, calls in ((real_runtime, runtime.CALLS), (driver, DRIVER_CALLS)):
        for name, function in calls.items():
            _replace(module, name, function)
    from cupy.cuda import compiler

    compiler._compile_module_with_cache = functools.partial(_module, compiler._compile_module_with_cache)
    import cupy

    cupy.fft.rfft, cupy.fft.irfft = (functools.partial(cupy_kernels.transform, name) for name in ("rfft", "irfft"))
