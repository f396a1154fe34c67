"""Matched rays, one at a time: basis sinograms from data, the model that they invert, and their precision."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.backends.arrays import Array, accept, cuda_index, reshaped, to_host
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.backends.memory import require_memory
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.backends.selection import open_backend
from nkm_gpu.data.arguments import per_channel, require_few_materials, require_finite
from nkm_gpu.data.decomposition import Decomposition
from nkm_gpu.data.finding import report_to
from nkm_gpu.data.scan import check_columns, check_photons, repeating_photons
from nkm_gpu.data.settings import PRECISIONS, check_seed, check_threads
from nkm_gpu.errors import InputError, check_flag, number, one_of, warn_idle, whole
from nkm_gpu.inspection.outcome import unsolved_rays
from nkm_gpu.inspection.values import wrong_values
from nkm_gpu.physics.material import MaterialLike
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.physics.spectrum import Spectrum, as_spectra
from nkm_gpu.solvers.per_ray.inverse_fit import fit_if_worthwhile
from nkm_gpu.solvers.per_ray.ray_model import RAY_STRATEGIES, RayModel, RayOptions
from nkm_gpu.solvers.selection import check_theta, warn_of_idle_rule

log = logging.getLogger(__name__)


def _prepare(
    name: str, values: Any, spectra: Iterable[Spectrum], materials: Iterable[MaterialLike], *, are_paths: bool
) -> tuple[Array, SpectralModel]:
    spectra, values = as_spectra(spectra), accept(name, values)
    model = SpectralModel.of(spectra, materials)
    count, noun = (len(model.materials), "materials") if are_paths else (model.channels, "spectra")
    if values.ndim == 0 or values.shape[0] != count or not values.size:
        raise InputError(
            f"{name} has shape {values.shape}, but with {count} {noun} it must be ({count}, ...) and not empty."
        )
    for spectrum in spectra:
        check_columns(spectrum, values.shape[-1] if values.ndim > 1 else 1)
    require_few_materials(len(model.materials))
    if are_paths:
        require_finite(name, values)
    return values, model


def _real(precision: str | None, values: Array, backend: Backend) -> np.dtype[Any]:
    if precision is None:
        return np.dtype(np.float32 if backend.name != "cpu" or values.dtype.type is np.float32 else np.float64)
    return np.dtype(one_of("precision", precision, PRECISIONS))


def _over_rays(
    rays: RayModel, solve: Callable[..., Sequence[Array]], inputs: Sequence[Array], outputs: int, period: int = 1
) -> list[Array]:
    """Applies `solve` to arrays of (n, ...) flattened to (n, rays), and shapes the results back."""
    shape = inputs[0].shape[1:]
    needed = math.prod(shape) * rays.real.itemsize * (outputs + 1)
    require_memory(f"Working on {math.prod(shape):,} rays", needed, "Pass a part of them at a time.")
    flat = [reshaped(array, array.shape[0], -1) for array in inputs]
    results = rays.backend.map_rays(solve, flat, math.lcm(period, rays.columns), rays.real)
    return [result.reshape((*result.shape[:-1], *shape)) for result in results]


def decompose(
    sinograms: Any,
    spectra: Iterable[Spectrum],
    materials: Iterable[MaterialLike],
    *,
    photons: Any = None,
    strategy: str = "block",
    tolerance: float | None = None,
    max_steps: int | None = None,
    theta: float | None = None,
    initial: Any = None,
    seed: int = 0,
    precision: str | None = None,
    device: str = "auto",
    threads: int | None = None,
) -> Decomposition:
    """Solves every ray of `sinograms` (channels, ...) for its basis line integrals. The last axis is the columns.

    Parameters
    ----------
    photons
        Counts in air, one for all channels or a list of one each. With them the block step maximises the Poisson
        likelihood; without, it minimises the squared residual.
    strategy
        "block" takes all channels at once. "max-residual", "cyclic", "positive", "theta", "random" and
        "weighted-random" take the paper's single-row steps.
    tolerance
        On the residual, relative to 1 + the largest reading: 1e-5 in float32 and 1e-13 in float64 by default.
    max_steps
        60 block steps or 20,000 single-row steps by default.
    initial
        Starting paths, (materials, ...). Zero by default.
    precision
        "float32" or "float64". By default float32 on a GPU or for float32 data, and otherwise float64.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> readings = nkm.forward_model([[20.0], [2.0]], spectra, ["water", "bone"])
    >>> basis = nkm.decompose(readings, spectra, ["water", "bone"])
    >>> basis.sinograms.round(6).tolist()
    [[20.0], [2.0]]
    """
    spectra = as_spectra(spectra)
    data, model = _prepare("sinograms", sinograms, spectra, materials, are_paths=False)
    model.require_separable()
    options = RayOptions(
        one_of("strategy", strategy, RAY_STRATEGIES),
        None if tolerance is None else number("tolerance", tolerance, least=0),
        None if max_steps is None else whole("max_steps", max_steps),
        check_theta(theta, model.channels),
        check_seed(seed),
    )
    warn_of_idle_rule(strategy, theta, seed)
    if photons is not None and strategy != "block":
        warn_idle("photons", "single-row steps use it only to replace zero counts")
    inputs = {"data": data}
    if initial is not None:
        inputs["paths"] = _prepare("initial", initial, spectra, model.materials, are_paths=True)[0]
        if inputs["paths"].shape[1:] != data.shape[1:]:
            raise InputError(f"initial has shape {inputs['paths'].shape}, but the rays have shape {data.shape[1:]}.")
    table = (
        None if photons is None else repeating_photons(per_channel("photons", photons, model.channels), data.shape[1:])
    )
    if table is not None and table.size == data.size:
        inputs["photons"], table = table, None
    flat = reshaped(data, model.channels, -1)
    sample = np.nan_to_num(to_host(flat[:, :: max(1, flat.shape[1] // 509)]).astype(np.float64), posinf=0, neginf=0)
    if problem := wrong_values(sample):
        log.warning("The sinogram does not look like -ln(I/I0): %s", problem)

    with open_backend(device, check_threads(threads), near=data) as backend:
        rays = RayModel(backend, model, _real(precision, data, backend))
        shared = {} if table is None else {"photons": backend.upload(table, rays.real)}
        fit = fit_if_worthwhile(rays, flat, options) if photons is None and initial is None else None

        def solve(*arrays: Array) -> tuple[Array, Array]:
            given = dict(zip(inputs, arrays, strict=True))
            if "paths" in given:
                given["paths"] = given["paths"].copy()
            return fit.solve(rays, given["data"], options) if fit else rays.solve(options=options, **given, **shared)

        if cuda_index(data) is None:
            inputs = {name: to_host(array) for name, array in inputs.items()}
        period = 1 if table is None else table.shape[1]
        paths, status = _over_rays(rays, solve, list(inputs.values()), rays.materials, period)
        if int(status.max()):
            counts = {reason: int((status == int(reason)).sum()) for reason in Status}
            report_to(log, unsolved_rays(counts, "See the result's status."))
    return Decomposition(paths, status, model.materials)


def forward_model(
    paths: Any,
    spectra: Iterable[Spectrum],
    materials: Iterable[MaterialLike],
    *,
    gradient: bool = False,
    precision: str | None = None,
    device: str = "auto",
    threads: int | None = None,
) -> Any:
    """What each spectrum reads through given amounts of the materials.

    Parameters
    ----------
    paths
        (materials, ...) in g/cm2. The last axis is the detector's columns.
    spectra, materials
        The detected spectrum of each channel, and what the paths are through.
    gradient
        Whether to return the derivatives too, as (channels, materials, ...).
    precision, device, threads
        As in `decompose`.

    Returns
    -------
    array, or two
        -ln(I/I0) as (channels, ...): the paper's -H.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.forward_model(np.ones((2, 90, 64)), spectra, ["water", "bone"]).shape
    (2, 90, 64)
    """
    gradient = check_flag("gradient", gradient)
    paths, model = _prepare("paths", paths, spectra, materials, are_paths=True)
    with open_backend(device, check_threads(threads), near=paths) as backend:
        # Each channel over its own bins, so that none underflows however long the paths.
        alone = [RayModel(backend, model.channel(p), _real(precision, paths, backend)) for p in range(model.channels)]

        def evaluate(part: Array) -> list[Array]:
            shapes = [(), (len(model.materials),)][: 1 + gradient]
            outputs = [backend.zeros((model.channels, *shape, part.shape[-1]), part.dtype) for shape in shapes]
            for index, rays in enumerate(alone):
                for output, function in zip(outputs, (rays.values, rays.gradients), strict=False):
                    output[index] = function(part)[0]
            return outputs

        widest = max(alone, key=lambda rays: rays.columns)
        outputs = _over_rays(widest, evaluate, [paths], model.channels * (1 + gradient * widest.materials))
    return tuple(outputs) if gradient else outputs[0]


def cramer_rao_bound(
    paths: Any,
    spectra: Iterable[Spectrum],
    materials: Iterable[MaterialLike],
    photons: Any,
    *,
    device: str = "auto",
    threads: int | None = None,
) -> NDArray[np.float64]:
    """The least covariance (materials, materials, ...) of an unbiased estimate of each ray's `paths`.

    Channels are taken as independent Poisson counts, with `photons` in air: one for all or a list of one each.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> nkm.cramer_rao_bound([20.0, 2.0], spectra, ["water", "bone"], 1e5).shape
    (2, 2)
    """
    spectra = as_spectra(spectra)
    paths, model = _prepare("paths", to_host(accept("paths", paths)), spectra, materials, are_paths=True)
    model.require_separable()
    readings = forward_model(paths, spectra, model.materials, precision="float64", device=device, threads=threads)
    doses = [check_photons(dose, paths.shape[1:]) for dose in per_channel("photons", photons, model.channels)]
    variance = np.stack(
        [np.exp(np.minimum(g, 200)) / np.maximum(dose, 1e-30) for g, dose in zip(readings, doses, strict=True)]
    )
    with open_backend(device, threads) as backend:
        rays = RayModel(backend, model, np.float64)
        return _over_rays(rays, lambda *arrays: [rays.covariance(*arrays)], [paths, variance], rays.materials**2)[0]
