"""Arrays from other libraries, by DLPack."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.cupy_import import INSTALL, load_cupy
from nkm_gpu.errors import InputError, real_array

# A NumPy array, or a CuPy array with the same interface.
Array: TypeAlias = NDArray[Any]

DLPACK_CUDA, DLPACK_MANAGED = 2, 13


def cuda_index(array: object) -> int | None:
    """The CUDA device that holds `array`, if one does."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return None
    kind, index = array.__dlpack_device__()
    return int(index) if kind in (DLPACK_CUDA, DLPACK_MANAGED) else None


def adopt(array: Any) -> Array:
    """A GPU array of any library as a CuPy array over the same memory."""
    try:
        cupy = load_cupy()
    except ImportError as error:
        raise InputError(f"An array on a GPU cannot be used: {error}. {INSTALL}") from None
    with on_its_device(array):
        return array if isinstance(array, cupy.ndarray) else cupy.from_dlpack(array)


def accept(name: str, value: Any) -> Array:
    """`value` as a NumPy array, or as a CuPy array if it is on a GPU. Nothing is copied that need not be."""
    if hasattr(value, "detach"):
        value = value.detach()
    if isinstance(value, list | tuple) and value and all(hasattr(part, "__dlpack__") for part in value):
        parts = [accept(name, part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{name} must all have one shape, not {[part.shape for part in parts]}.")
        if len(devices := set(map(cuda_index, parts))) == 1 and None not in devices:
            with on_its_device(parts[0]):
                stacked = load_cupy().empty((len(parts), *parts[0].shape), np.result_type(*(a.dtype for a in parts)))
                for index, part in enumerate(parts):
                    stacked[index] = part
            return stacked
        value = [to_host(part) for part in parts]
    if cuda_index(value) is not None:
        value = adopt(value)
        if value.dtype.kind not in "fiub":
            raise InputError(f"{name} must hold real numbers, not {value.dtype}.")
        return value
    if hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray):
        try:
            value = np.from_dlpack(value)
        except (BufferError, RuntimeError, TypeError) as error:
            raise InputError(
                f"{name} cannot be read by DLPack ({error}). Convert it to a float32 NumPy array."
            ) from None
    return real_array(name, value)


def to_host(array: Any) -> NDArray[Any]:
    with on_its_device(array):
        return np.asarray(array) if cuda_index(array) is None else array.get()


def reshaped(array: Array, *shape: int) -> Array:
    """On whichever device the array is, should it have to be copied."""
    with on_its_device(array):
        return array.reshape(shape)


def all_finite(array: Array, limit: float = 1e30) -> bool:
    """By the extremes, since CuPy's `all` takes longer to compile than any of our kernels."""
    with on_its_device(array):
        # CuPy reduces an array that is not contiguous with a single block.
        values = array if cuda_index(array) is None else load_cupy().ascontiguousarray(array)
        return not array.size or -limit < float(values.min()) <= float(values.max()) < limit


def on_its_device(array: object) -> AbstractContextManager[object]:
    """CuPy works only on arrays of the current device."""
    index = cuda_index(array)
    return nullcontext() if index is None else load_cupy().cuda.Device(index)


def beside(array: Array, values: NDArray[Any]) -> Array:
    """Host values on the device that holds `array`."""
    with on_its_device(array):
        return values if cuda_index(array) is None else load_cupy().asarray(values)
