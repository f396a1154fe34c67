"""The package's kernels as PyTorch operators, which torch.compile, vmap and autograd can all see through.

An operator takes only tensors and numbers, so it finds its module by a handle.
"""

from __future__ import annotations

import itertools
import logging
import weakref
from typing import Any

import torch
from torch import Tensor

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.errors import InputError
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.decompose import decompose, forward_model

log = logging.getLogger(__name__)

_MODULES: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


def registered(module: object) -> int:
    _MODULES[handle := next(_HANDLES)] = module
    return handle


def placing(tensor: Tensor) -> dict[str, Any]:
    """Options that keep the work on the tensor's device, in its precision."""
    return {"device": str(tensor.device), "precision": str(tensor.dtype).removeprefix("torch.")}


def _like(array: Array, tensor: Tensor) -> Tensor:
    return torch.from_dlpack(array).to(tensor.device, tensor.dtype).contiguous()


def require_weights(weights: Tensor) -> None:
    if not bool(((weights >= 0) & weights.isfinite()).all() and (weights.sum(-1) > 0).all()):
        raise InputError("weights must be finite and not negative. Fit their logarithms.")


def _spectra(module: Any, weights: Tensor) -> list[Spectrum]:
    require_weights(weights)
    return [Spectrum(module.energies.cpu().numpy(), table) for table in weights.detach().cpu().numpy()]


def readings_and_slopes(paths: Tensor, weights: Tensor, attenuation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In PyTorch's own operations, which keep a value for every ray and bin.

    The readings (channels, ...), their slopes (channels, ..., materials), and each bin's share (channels, ..., bins).
    """
    exponents, readings, shares = -paths.movedim(0, -1) @ attenuation.to(paths), [], []
    for table in weights.to(paths):
        top = exponents.masked_fill(table == 0, -torch.inf).amax(-1, keepdim=True).detach()
        # Bins of no weight may lie over the top, and must not overflow.
        passed = table * (exponents - top).clamp(max=60).exp()
        readings.append((table.sum(-1) / passed.sum(-1)).log() - top[..., 0])
        shares.append(passed / passed.sum(-1, keepdim=True))
    return torch.stack(readings), torch.stack(shares) @ attenuation.to(paths).T, torch.stack(shares)


@torch.library.custom_op("nkm_gpu::project", mutates_args=())
def project(values: Tensor, handle: int, adjoint: bool) -> Tensor:
    operator = _MODULES[handle].operator(values)
    return _like((operator.T if adjoint else operator)(values.detach()), values)


@project.register_fake
def _projected_shape(values: Tensor, handle: int, adjoint: bool) -> Tensor:
    before, after = (_MODULES[handle].grid.shape, _MODULES[handle].beam.shape)[:: -1 if adjoint else 1]
    return values.new_empty((*values.shape[: -len(before)], *after))


def _keep_arguments(ctx: Any, inputs: Any, output: Any) -> None:
    # The graph keeps the module alive.
    ctx.arguments, ctx.module = inputs[1:], _MODULES[inputs[1]]


# Its gradient is itself with the two maps swapped, so it has derivatives of any order.
project.register_autograd(
    lambda ctx, gradient: (project(gradient, ctx.arguments[0], not ctx.arguments[1]), None, None),
    setup_context=_keep_arguments,
)
project.register_vmap(lambda _, axes, values, *rest: (project(values.movedim(axes[0], 0), *rest), 0))


@torch.library.custom_op("nkm_gpu::read", mutates_args=())
def read(paths: Tensor, weights: Tensor, attenuation: Tensor, handle: int) -> tuple[Tensor, Tensor]:
    """The readings, and their slopes (channels, materials, ...)."""
    module = _MODULES[handle]
    values, slopes = forward_model(
        paths.detach(), _spectra(module, weights), module.materials, gradient=True, **placing(paths)
    )
    return _like(values, paths), _like(slopes, paths)


@read.register_fake
def _read_shapes(paths: Tensor, weights: Tensor, attenuation: Tensor, handle: int) -> tuple[Tensor, Tensor]:
    return paths.new_empty((len(weights), *paths.shape[1:])), paths.new_empty((len(weights), *paths.shape))


def _keep_slopes(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(*inputs[:3], output[1])


def _read_backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    paths, weights, attenuation, slopes = ctx.saved_tensors
    if torch.is_grad_enabled():
        # A second derivative may follow, and needs the slopes as a function of the paths.
        slopes = readings_and_slopes(paths, weights, attenuation)[1].movedim(-1, 1)
    return (slopes * gradient[:, None]).sum(0), None, None, None


read.register_autograd(_read_backward, setup_context=_keep_slopes)


@torch.library.custom_op("nkm_gpu::decompose", mutates_args=())
def decomposed(readings: Tensor, weights: Tensor, attenuation: Tensor, handle: int) -> tuple[Tensor, Tensor]:
    """The paths, and which rays were solved."""
    module = _MODULES[handle]
    found = decompose(readings.detach(), _spectra(module, weights), module.materials, **placing(readings))
    solved = _like(found.status, readings) == int(Status.CONVERGED)
    if not bool(solved.all()):
        log.warning("%d of %d rays were not solved, and pass no gradient.", int((~solved).sum()), solved.numel())
    return _like(found.sinograms, readings), solved


@decomposed.register_fake
def _decomposed_shapes(readings: Tensor, weights: Tensor, attenuation: Tensor, handle: int) -> tuple[Tensor, Tensor]:
    return readings.new_empty((len(attenuation), *readings.shape[1:])), readings.new_empty(
        readings.shape[1:], dtype=torch.bool
    )


def _keep_solution(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.save_for_backward(*inputs[:3], *output)


def _decomposed_backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    """At the solution the misfit's slope is zero, and it stays so as the readings and the spectra change."""
    given, weights, attenuation, paths, solved = ctx.saved_tensors
    readings, paths, gradient = (torch.where(solved, each, 0).double() for each in (given, paths, gradient))
    values, slopes, shares = readings_and_slopes(paths, weights, attenuation)
    table, residuals = attenuation.double(), (values - readings)[..., None]
    hessian = torch.einsum("p...i,p...j->...ij", slopes * (1 + residuals), slopes)
    hessian = hessian - torch.einsum("...e,ie,je->...ij", (residuals * shares).sum(0), table, table)
    hessian = torch.where(
        solved[..., None, None], hessian, torch.eye(len(paths), dtype=table.dtype, device=table.device)
    )
    response = torch.linalg.solve(hessian, gradient.movedim(0, -1)[..., None])[..., 0]

    def misfit_slope(tables: Tensor) -> Tensor:
        own_values, own_slopes, _ = readings_and_slopes(paths, tables, attenuation)
        return ((own_values - readings)[..., None] * own_slopes).sum(0)

    to_weights = torch.func.vjp(misfit_slope, weights)[1](-response)[0] if ctx.needs_input_grad[1] else None
    return (slopes * response).sum(-1).to(given.dtype), to_weights, None, None


decomposed.register_autograd(_decomposed_backward, setup_context=_keep_solution)


def _as_more_rays(operator: Any, batch_axes: tuple[int, int]) -> None:
    """Under vmap, the batch becomes the first axis of the rays."""

    def batched(_: Any, axes: Any, values: Tensor, *rest: Any) -> Any:
        if axes[1] is not None:
            raise InputError("vmap cannot run over weights. Loop over them.")
        return operator(values.movedim(axes[0], 1), *rest), batch_axes

    operator.register_vmap(batched)


_as_more_rays(read, (1, 2))
_as_more_rays(decomposed, (1, 0))
