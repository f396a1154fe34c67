"""The curvature that the refit divides by."""

import numpy as np

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.physics.model import SpectralModel
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet
from nkm_gpu.solvers.block import view_misfit
from tests.helpers import NAMES
from tests.shapes import turn

GRID = nkm.Grid(128, 0.05)
RADII = np.hypot(*np.meshgrid(*GRID.coordinates()[:2]))


def curvature_in_water(real):
    """Under an unfiltered tube, with air that reads a little under zero."""
    space = FootprintSpace(CpuBackend(), real, GRID, 2, 1)
    views = ViewSet(space, [nkm.ParallelBeam(turn(30, 180), 128, 0.05)])
    model = SpectralModel.of([nkm.Spectrum.tube(50, {}), nkm.Spectrum.tube(120)], NAMES)
    misfit = view_misfit.SpectralViews(views, model, views.zeros(2), views.zeros(2) + 1, singly=True)
    image, target = space.pack(np.array([np.where(RADII < 2, 1, -1e-3), 0 * RADII])), space.zeros()
    misfit.probe(image, np.eye(2)[None], 0, target)
    return space.unpack(target)[0, 0, RADII < 1.5]


def test_soft_photons_in_the_air_do_not_drown_the_objects_in_rounding(monkeypatch):
    found = curvature_in_water(np.float32)
    monkeypatch.setattr(view_misfit, "STEEPEST", 1e9)
    exact = curvature_in_water(np.float64)
    assert np.abs(found / exact - 1).max() < 1e-3 < 1e-2 < np.abs(curvature_in_water(np.float32) / exact - 1).max()
