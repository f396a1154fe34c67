"""The projector, the spectral model and the decomposition as PyTorch modules."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.beams import Beam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.operators.projector import Projector as ArrayProjector
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.decompose import decompose, forward_model

log = logging.getLogger(__name__)


def _like(array: Array, tensor: Tensor) -> Tensor:
    return torch.from_dlpack(array).to(tensor.device, tensor.dtype)


def _placing(tensor: Tensor, name: str) -> dict[str, Any]:
    """Options that keep the work on the tensor's device, in its precision."""
    if not isinstance(tensor, Tensor) or tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"{name} must be a tensor of float32 or float64. Convert it with torch.as_tensor(...).float()."
        )
    if tensor.device.type not in ("cpu", "cuda"):
        raise InputError(f"{name} is on {tensor.device}. Move it to the CPU or a CUDA device.")
    return {"device": str(tensor.device), "precision": str(tensor.dtype).removeprefix("torch.")}


class _Linear(torch.autograd.Function):
    """Its gradient is itself with the two maps swapped, so it has derivatives of any order."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, apply: Callable[[Any], Array], adjoint: Callable[[Any], Array]) -> Tensor:
        ctx.maps = adjoint, apply
        return _like(apply(values.detach()), values)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _linear(gradients[0], *ctx.maps), None, None


_linear: Callable[..., Tensor] = _Linear.apply


class Projector(torch.nn.Module):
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
        self._operator(torch.zeros(()))

    def _operator(self, tensor: Tensor) -> ArrayProjector:
        placing = _placing(tensor, "The input")
        if (key := tuple(placing.values())) not in self._made:
            self._made[key] = ArrayProjector(self.beam, self.grid, **placing | self._options)
        return self._made[key]

    def forward(self, images: Tensor) -> Tensor:
        """From (..., *grid.shape) to (..., *beam.shape)."""
        operator = self._operator(images)
        return _linear(images, operator, operator.T)

    def T(self, sinograms: Tensor) -> Tensor:
        """The adjoint."""
        operator = self._operator(sinograms)
        return _linear(sinograms, operator.T, operator)


class _Spectral(torch.nn.Module):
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
        if not bool(((weights >= 0) & weights.isfinite()).all() and (weights.sum(-1) > 0).all()):
            raise InputError("weights must be finite and not negative. Fit their logarithms.")
        return weights

    def _spectra(self, weights: Tensor) -> list[Spectrum]:
        return [Spectrum(self.energies.cpu().numpy(), table) for table in weights.detach().cpu().numpy()]

    def _readings(self, paths: Tensor, weights: Tensor) -> Tensor:
        """In PyTorch's own operations, which keep a value for every ray and bin."""
        exponents = -torch.tensordot(paths.movedim(0, -1), self.attenuation.to(paths), 1)
        readings = []
        for table in weights.to(paths):
            top = exponents.masked_fill(table == 0, -torch.inf).amax(-1, keepdim=True).detach()
            # Bins of no weight may lie over the top, and must not overflow.
            passed = (table * (exponents - top).clamp(max=60).exp()).sum(-1) / table.sum(-1)
            readings.append(-passed.log() - top[..., 0])
        return torch.stack(readings)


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
        placing, table = _placing(paths, "paths"), self._checked(weights)
        if paths.ndim == 0 or len(paths) != len(self.materials):
            raise InputError(f"paths has shape {tuple(paths.shape)}, but must be ({len(self.materials)}, ...).")
        if weights is not None:
            return self._readings(paths, table)
        values, slopes = forward_model(paths, self._spectra(table), self.materials, gradient=True, **placing)
        # The change is zero, and carries the gradient.
        return _like(values, paths) + (_like(slopes, paths) * (paths - paths.detach())).sum(1)


class Decompose(_Spectral):
    """`nkm.decompose` without photon counts: paths (materials, ...) for readings (channels, ...).

    First derivatives, to the readings and to `weights` as in `ForwardModel`, follow from the implicit function theorem.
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
        placing, table = _placing(readings, "readings"), self._checked(weights)
        found = decompose(readings, self._spectra(table), self.materials, **placing)
        paths, solved = _like(found.sinograms, readings), _like(found.status, readings) == int(Status.CONVERGED)
        if not bool(solved.all()):
            log.warning("%d of %d rays were not solved, and pass no gradient.", int((~solved).sum()), solved.numel())
        if not (torch.is_grad_enabled() and (readings.requires_grad or table.requires_grad)):
            return paths
        # At the solution the misfit's slope is zero, and it stays so as the readings and the spectra change.
        at = torch.where(solved, paths, 0).double().requires_grad_()
        residuals = torch.where(solved, self._readings(at, table) - torch.where(solved, readings, 0), 0)
        (slope,) = torch.autograd.grad(residuals.square().sum() / 2, at, create_graph=True)
        rows = [torch.autograd.grad(row.sum(), at, retain_graph=True)[0].movedim(0, -1) for row in slope]
        identity = torch.eye(len(paths), dtype=at.dtype, device=at.device)
        hessian = torch.where(solved[..., None, None], torch.stack(rows, -2), identity)
        change = torch.linalg.solve(hessian, (slope - slope.detach()).movedim(0, -1)[..., None])[..., 0]
        return paths - change.movedim(-1, 0).to(paths.dtype)
