"""The forecasts behind the exact residual rules, against plain NumPy."""

import numpy as np
import pytest
from scipy.sparse import random_array

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.kernels.row_action import ForecastSize
from nkm_gpu.projection.column_runs import LENGTH_ROUNDING, column_runs
from nkm_gpu.solvers.row_action import strategies
from tests import reference
from tests.helpers import EXACTLY, NAMES, materials, tubes
from tests.shapes import turn


def test_runs_hold_the_matrix():
    rows = random_array((ForecastSize.BAND_RAYS + 900, 7), density=0.6, random_state=0).tocsr()
    runs, rebuilt = column_runs(rows), np.zeros((rows.shape[0] + ForecastSize.RUN_LENGTH, 7))
    bands, pixels = np.divmod(np.repeat(np.arange(runs.starts.size - 1), np.diff(runs.starts)), 7)
    rays = (bands * ForecastSize.BAND_RAYS + runs.words[:, 0])[:, None] + np.arange(ForecastSize.RUN_LENGTH)
    np.add.at(rebuilt, (rays, pixels[:, None]), (runs.words[:, 1:].astype(np.uint32) << 16).view(np.float32))
    assert np.allclose(rebuilt[: rows.shape[0]], rows.toarray(), rtol=LENGTH_ROUNDING, atol=0)


class Stop(Exception):
    pass


@pytest.mark.parametrize(
    ("width", "views", "start_error"), [(2, 40, 1), (30, 40, 1), (30, 40, 1e-3), (2, 40, 1e-8), (8, 700, 0.02)]
)
def test_every_residual_stays_within_its_bounds_and_the_largest_is_taken(monkeypatch, width, views, start_error):
    """Thin and thick objects, far from the answer and near it. The most views need two bands."""
    truth, grid, random = nkm.forbild(8), nkm.Grid(8, width / 8), np.random.default_rng(0)
    beams = [nkm.ParallelBeam(turn(views, 180, start), 25, width / 17) for start in (0.2, 0.7)]
    spectra = tubes() if views < 100 else [nkm.Spectrum.tube(kvp, bin_width=10) for kvp in (80, 140)]
    scan = nkm.simulate(truth, grid, NAMES, spectra, beams)
    system, lanes = reference.System(scan, materials(), grid), CpuBackend().vector_width(np.float32)
    start = truth * (1 - start_error * random.random(truth.shape))

    def replay(equations, kernel, seed, report):
        images, table, launch = start.reshape(2, -1), kernel.forecasts, equations.space.bind(kernel)
        residuals = system.evaluate(images)[0]
        for step in range(60):
            launch(step, step + 1)
            assert abs(residuals[kernel.chosen[step]]) >= np.abs(residuals).max() - 1e-14
            images = system.step(images, kernel.chosen[step])
            residuals = system.evaluate(images)[0]
            fields = table.records.reshape(-1, 5, lanes).swapaxes(0, 1).reshape(5, -1)[:, : residuals.size]
            forecast, travelled, curvature, *gradient = fields.astype(float)
            bound = travelled * (curvature * travelled + table.rounding * sum(gradient)) + 1e-14
            assert (np.abs(np.abs(residuals) - np.abs(forecast)) <= bound)[travelled <= table.farthest].all()
        assert np.median(bound) < 0.5 * np.abs(residuals).max()
        raise Stop

    monkeypatch.setattr(strategies, "run_epoch", replay)
    with pytest.raises(Stop):
        nkm.reconstruct(scan, NAMES, grid, strategy="max-residual", initial=start, **EXACTLY)
