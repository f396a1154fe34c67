"""The one place that imports CuPy, which is optional and slow to load."""

from __future__ import annotations

from types import ModuleType

INSTALL = (
    "It needs an NVIDIA driver and CuPy: in the nkm-gpu checkout run pip install '.[cuda12]', or '.[cuda13]' for a "
    "CUDA 13 driver, then nkm-gpu doctor."
)


def load_cupy() -> ModuleType:
    import cupy

    return cupy
