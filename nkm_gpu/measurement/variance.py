"""How far each ray can be trusted. The variance of a reading g is

    photon_factor (1 + S / T) exp(g) / photons  +  floor  +  edge_factor slope^2

The first term is the photons' noise, where S is any scatter that was taken off the transmission T. The others are the
model's own error: on any ray, and in proportion to the sinogram's change from one column to the next. Channels on the
same ray see the same pixels, so they share the last term in part. kernels/measurement/variance.h has the same sum.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nkm_gpu.backends.arrays import Array
from nkm_gpu.backends.kernels.measurement import Weigh
from nkm_gpu.backends.protocol import Backend
from nkm_gpu.values import Floats

# The channels' correlation in the error at an edge. On a dense vial this left two thirds of the false water; more
# gained little, and the cells' own averaging is not shared.
EDGE_CORRELATION = 0.8
# The error of a reading through metal, as a share of what the metal alone attenuates. It adds to the floor.
METAL_ERROR = 0.1


class Weighed(NamedTuple):
    """The first three are (views, slices, cells), or None if they were not asked for."""

    readings: Any
    """NaN for masked rays, and infinity for counts of zero."""
    variances: Any
    photon_variances: Any
    tally: Array
    """(views, rows, 2): the masked and the starved rays of each line."""


class Variance(NamedTuple):
    """The formula's terms: numbers, or an entry for each slice of a stack."""

    photon_factor: Any
    floor: Any
    edge_factor: Any = 0.0

    def at(self, readings: Floats, photons: Any = 1.0, slopes: Any = 0.0) -> Floats:
        """On the host, for a few rays from which no scatter was taken."""
        of_photons = self.photon_factor * np.exp(np.minimum(readings, 30)) / photons
        return np.asarray(of_photons + self.floor + self.edge_factor * slopes**2)

    def weighed(
        self,
        backend: Backend,
        real: DTypeLike,
        frames: Array,
        photons: Floats,
        scatter: Any,
        counts: bool,
        *wanted: str,
    ) -> Weighed:
        """The `wanted` fields for screened (views, rows, columns), over which the `photons` repeat.

        For a fit of the `counts`, the variances leave out the photons' term, which then follows the prediction.
        """
        (views, rows, columns), slices = frames.shape, len(self.floor)
        data, variance, photon_variance = (
            backend.zeros((views, slices, rows * columns // slices), real) if name in wanted else None
            for name in Weighed._fields[:3]
        )
        kernel = Weigh(
            views=views,
            rows=rows,
            columns=columns,
            counts=counts,
            slices=slices,
            photon_period=photons.size,
            photons=backend.upload(photons, real),
            photon_factors=backend.upload(self.photon_factor, real),
            floors=backend.upload(self.floor, real),
            edge_factors=backend.upload(self.edge_factor, real),
            sinogram=backend.upload(frames, real),
            removed_scatter=None if scatter is None else backend.upload(scatter, real),
            data=data,
            variance=variance,
            photon_variance=photon_variance,
            tally=backend.zeros((views, rows, 2), np.int32),
        )
        backend.bind(kernel, real)()
        return Weighed(data, variance, photon_variance, kernel.tally)
