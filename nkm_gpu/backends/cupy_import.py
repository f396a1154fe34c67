"""The one place that imports CuPy, which is optional and slow to load."""

from __future__ import annotations

from types import ModuleType

from nkm_gpu.errors import how_to_install

INSTALL = (
    f"It needs an NVIDIA driver and CuPy: run {how_to_install('cuda12')} (cuda13 for a CUDA 13 driver), then "
    "nkm-gpu doctor."
)


def load_cupy() -> ModuleType:
    import cupy

    return cupy
