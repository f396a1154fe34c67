"""The real CuPy over a mock of CUDA's runtime, in host memory. `install` must come before CuPy is imported."""

from tests.mock_cuda.hooks import has_driver, install, is_installed
from tests.mock_cuda.machine import machine

__all__ = ["has_driver", "install", "is_installed", "machine"]
