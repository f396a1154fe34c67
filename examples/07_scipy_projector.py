"""Reconstructs one linear image with SciPy's LSQR."""

import numpy as np
from scipy.sparse.linalg import lsqr

import nkm_gpu as nkm

image, grid = nkm.forbild(64).sum(axis=0), nkm.Grid(64, 0.4)
a = nkm.Projector(nkm.FanBeam(np.radians(np.arange(0, 360, 2)), 128, 0.5, 50, 90), grid)
found = lsqr(a.as_linear_operator(), a(image).ravel(), iter_lim=100)[0].reshape(grid.shape)
print(f"The relative error is {np.linalg.norm(found - image) / np.linalg.norm(image):.1e}.")
