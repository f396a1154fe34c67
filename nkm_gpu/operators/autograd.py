"""The projector, the spectral model and the decomposition as PyTorch modules."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.operators import torch_ops
from nkm_gpu.operators.projector import Projector as ArrayProjector
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum


def _usable(tensor: Tensor, name: str) -> Tensor:
    """Under autocast, in float32: half precision cannot tell spectra apart."""
    if (
        isinstance(tensor, Tensor)
        and tensor.dtype in (torch.float16, torch.bfloat16)
        and torch.is_autocast_enabled(tensor.device.type)
    ):
        tensor = tensor.float()
    if not isinstance(tensor, Tensor) or tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"{name} must be a tensor of float32 or float64. Convert it with torch.as_tensor(...).float()."
        )
    if tensor.device.type not in ("cpu", "cuda"):
        raise InputError(f"{name} is on {tensor.device}. Move it to the CPU or a CUDA device.")
    return tensor


class _Registered(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self._handle = torch_ops.registered(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._handle = torch_ops.registered(self)


class Projector(_Registered):
    """`nkm.Projector` with gradients. It works on each tensor's own device, in its own precision.

    Examples
    --------
    >>> import torch, nkm_gpu.torch
    >>> a = nkm_gpu.torch.Projector(nkm.ParallelBeam(np.linspace(0, 3, 30), 24, 0.1), nkm.Grid(16, 0.1))
    >>> images = torch.ones(2, 16, 16, requires_grad=True)
    >>> a(images).sum().backward()
    >>> tuple(images.grad.shape)
    (2, 16, 16)
    """

    def __init__(self, beam: Beam, grid: Grid, *, projector: str = "auto", threads: int | None = None) -> None:
        super().__init__()
        self.beam, self.grid = beam, grid
        self._options: dict[str, Any] = {"projector": projector, "threads": threads}
        self._made: dict[tuple[str, ...], Any] = {}
        self.operator(torch.zeros(()))

    def operator(self, tensor: Tensor) -> ArrayProjector:
        """The one for this tensor's device and precision."""
        placing = torch_ops.placing(tensor)
        if (key := tuple(placing.values())) not in self._made:
            self._made[key] = ArrayProjector(self.beam, self.grid, **placing | self._options)
        return self._made[key]

    def forward(self, images: Tensor) -> Tensor:
        """From (..., *grid.shape) to (..., *beam.shape)."""
        return torch_ops.project(_usable(images, "The input"), self._handle, False)

    def T(self, sinograms: Tensor) -> Tensor:
        """The adjoint."""
        return torch_ops.project(_usable(sinograms, "The input"), self._handle, True)


class _Spectral(_Registered):
    """`weights` is (channels, bins), or (channels, columns, bins) if a spectrum varies along the detector."""

    energies: Tensor
    weights: Tensor
    attenuation: Tensor

    def __init__(self, spectra: Iterable[Spectrum], materials: Iterable[MaterialLike]) -> None:
        super().__init__()
        model = SpectralModel.of(spectra, materials)
        weights = np.stack(np.broadcast_arrays(*model.weights))
        self.materials = model.materials
        self.register_buffer("energies", torch.tensor(model.energies))
        self.register_buffer("attenuation", torch.tensor(model.attenuation))
        self.register_buffer("weights", torch.tensor(weights[:, 0] if weights.shape[1] == 1 else weights))

    def _checked(self, weights: Tensor | None) -> Tensor:
        weights = self.weights if weights is None else weights
        if weights.ndim not in (2, 3) or (len(weights), weights.shape[-1]) != (len(self.weights), len(self.energies)):
            raise InputError(f"weights has shape {tuple(weights.shape)}, and the model's {tuple(self.weights.shape)}.")
        return weights


class ForwardModel(_Spectral):
    """-ln(I/I0), (channels, ...), for paths (materials, ...) in g/cm2.

    Pass `weights` shaped like the attribute of that name, on the bins `energies`, for gradients to the spectra. They
    are normalised here. That takes memory for every ray and bin; without them the package's kernels do the work.

    Examples
    --------
    >>> import torch, nkm_gpu.torch
    >>> model = nkm_gpu.torch.ForwardModel([nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)], ["water", "bone"])
    >>> weights = model.weights.clone().requires_grad_()
    >>> model(torch.tensor([10.0, 1.0]), weights).sum().backward()
    >>> weights.grad.shape == weights.shape
    True
    """

    def forward(self, paths: Tensor, weights: Tensor | None = None) -> Tensor:
        paths, table = _usable(paths, "paths"), self._checked(weights)
        if paths.ndim == 0 or len(paths) != len(self.materials):
            raise InputError(f"paths has shape {tuple(paths.shape)}, but must be ({len(self.materials)}, ...).")
        if weights is None:
            return torch_ops.read(paths, table, self.attenuation, self._handle)[0]
        if not torch.compiler.is_compiling():
            torch_ops.require_weights(table)
        with torch.autocast(paths.device.type, enabled=False):
            return torch_ops.readings_and_slopes(paths, table, self.attenuation)[0]


class Decompose(_Spectral):
    """`nkm.decompose` without photon counts: paths (materials, ...) for readings (channels, ...).

    Derivatives, to the readings and to `weights` as in `ForwardModel`, follow from the implicit function theorem.
    Rays that are not solved are counted in a warning, and pass no gradient.

    Examples
    --------
    >>> import torch, nkm_gpu.torch
    >>> module = nkm_gpu.torch.Decompose([nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)], ["water", "bone"])
    >>> readings = torch.tensor([2.9, 2.4], requires_grad=True)
    >>> module(readings)[1].backward()
    >>> bool(readings.grad[0] > 0 > readings.grad[1])
    True
    """

    def forward(self, readings: Tensor, weights: Tensor | None = None) -> Tensor:
        return torch_ops.decomposed(
            _usable(readings, "readings"), self._checked(weights), self.attenuation, self._handle
        )[0]
