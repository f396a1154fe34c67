"""The rules that look at every residual before every step: maximum residual, theta and weighted-random.

The kernel keeps a linear forecast of each residual (forecasts.h), whose error is bounded as follows. Let a ray's line
integrals move by at most t since its evaluation, with t <= T. The Hessian of h is the covariance of the attenuation
b under the bins' shares of the signal. With u = |b - c| for any fixed c, a move multiplies a bin's share by at most
exp(u T) / E[exp(-u T)], and by Jensen's inequality that mean is at least exp(-T sqrt(E[u^2])). So with
Q = E[u^2 exp(u T)] at the evaluation, the forecast is off by at most Q exp(T sqrt(Q)) t^2 / 2, beside rounding.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.common import Size
from nkm_gpu.backends.kernels.per_ray import Strategy
from nkm_gpu.backends.kernels.row_action import Forecasts, ForecastSize, ResidualRule
from nkm_gpu.backends.protocol import pieces
from nkm_gpu.projection.column_runs import LENGTH_ROUNDING, column_runs
from nkm_gpu.solvers.iteration import Report
from nkm_gpu.solvers.row_action.equations import SpectralEquations
from nkm_gpu.values import Floats

# These two only set how tight the bound is. Within T the softest bin's share grows by at most e^8, and a typical one's
# by at most e^0.5.
SOFTEST_EXPONENT, TYPICAL_EXPONENT = 8.0, 0.5
# Keeps a single energy's Q within the range of the kernel's sums.
LEAST_SPREAD = 1e-6
REPORTS_IN_EPOCH = 100


def spread_weights(attenuation: Floats, weights: Floats) -> tuple[Floats, float]:
    """The spectra (count, bins) times u^2 exp(u T), and T. Each spectrum's c is its mean attenuation in air."""
    means = weights @ attenuation.T / weights.sum(axis=1, keepdims=True)
    distances = np.linalg.norm(attenuation - means[:, :, None], axis=1) * (weights > 0)
    typical = math.sqrt(max((weights * distances**2).sum(axis=1).max(), LEAST_SPREAD))
    farthest = min(SOFTEST_EXPONENT / max(distances.max(), typical), TYPICAL_EXPONENT / typical)
    return weights * np.maximum(distances**2 * np.exp(distances * farthest), LEAST_SPREAD), farthest


def _forecasts(equations: SpectralEquations, farthest: float) -> Forecasts:
    space, rows = equations.space, equations.rows
    backend, runs = space.backend, column_runs(rows.matrix(padded=True))
    # Whole vectors of blocks.
    unit = ForecastSize.BLOCK_VECTORS * Size.WIDEST**2
    rays = -(-rows.count // unit) * unit
    epsilon = float(np.finfo(np.float32).eps)
    # An overlap is a sum of products of rounded lengths, and a few more operations turn it into a forecast's change.
    rounding = LENGTH_ROUNDING + (rows.on_host.longest + 4 * space.materials + 8) * epsilon
    least_slope = max(float(equations.model.attenuation.sum(axis=0).min()), 1e-6)

    def floats(*shape: int) -> Array:
        return backend.zeros(shape, np.float32)

    return Forecasts(
        materials=space.materials,
        rays=rays,
        pixels=space.layout.pixels,
        bands=(runs.starts.size - 1) // space.layout.pixels,
        run_count=len(runs.words),
        farthest=farthest,
        rounding=rounding,
        own_rounding=epsilon / (rounding * least_slope),
        column_starts=backend.upload(runs.starts, np.int64),
        runs=backend.upload(runs.words, np.uint16),
        overlaps=floats(ForecastSize.BAND_RAYS + ForecastSize.RUN_LENGTH),
        records=floats(rays, 3 + space.materials),
        block_uppers=floats(rays // ForecastSize.BLOCK_VECTORS),
        block_lowers=floats(rays // ForecastSize.BLOCK_VECTORS),
        block_squares=floats(rays // ForecastSize.BLOCK_VECTORS),
        loosest=floats(1),
    )


def residual_rule(
    equations: SpectralEquations, image: Array, name: str, relaxation: float, theta: float | None
) -> ResidualRule:
    """The kernel for an epoch on one slice."""
    space, rows, spectra = equations.space, equations.rows, equations.spectra
    backend = space.backend
    attenuation, weights = (
        backend.download(table).astype(np.float64) for table in (spectra.attenuation, spectra.weights)
    )
    spreads, farthest = spread_weights(attenuation, weights)
    return ResidualRule(
        seed=0,
        steps=rows.tracing.waves.order.size,
        strategy=Strategy.named(name),
        theta=theta or 1 / math.sqrt(rows.count),
        relaxation=relaxation,
        layout=space.layout,
        rows=rows.on(backend),
        spectra=spectra,
        forecasts=_forecasts(equations, farthest),
        spread_weights=backend.upload(spreads, space.real),
        data=equations.data,
        row_pixels=backend.zeros(rows.on_host.longest, np.int32),
        row_lengths=backend.zeros(rows.on_host.longest, np.float32),
        chosen=backend.zeros(rows.count, np.int32),
        image=image,
    )


def run_epoch(equations: SpectralEquations, kernel: ResidualRule, seed: int, report: Report) -> None:
    """An epoch can take minutes, so `report` gets the share of it that is done."""
    launch = equations.space.bind(replace(kernel, seed=seed))
    for first, last in pieces(0, kernel.steps, max(kernel.steps / REPORTS_IN_EPOCH, 1000)):
        launch(first, last)
        report(last / kernel.steps)
