"""Choosing a device."""

from __future__ import annotations

import logging
import re

from nkm_gpu.backends import cuda
from nkm_gpu.backends.arrays import cuda_index
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.cupy_import import INSTALL
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.errors import InputError

log = logging.getLogger(__name__)


def check_device(device: object) -> str:
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,4})?", device):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}.")
    return device


def open_backend(device: str, threads: int | None = None, *, near: object = None) -> Backend:
    """The back end for a device name. `near` is an input array; one on a GPU makes that GPU the default."""
    if check_device(device) == "cpu":
        return CpuBackend(threads)
    index = int(device.partition(":")[2]) if ":" in device else cuda_index(near) or 0
    obstacle = cuda.probe(index)
    if obstacle is None:
        return cuda.CudaBackend(index, threads)
    if device != "auto":
        raise InputError(f"device={device!r} cannot be used: {obstacle} {INSTALL} Or use device='cpu'.")
    log.log(
        logging.WARNING if cuda.device_count() else logging.DEBUG,
        "Using the CPU, since CUDA cannot be used: %s",
        obstacle,
    )
    return CpuBackend(threads)
