"""Basis sinograms, as `decompose` returns them."""

from __future__ import annotations

import functools
import os
from dataclasses import KW_ONLY, dataclass, field

from nkm_gpu.backends.arrays import Array, on_its_device
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.physics.material import Material


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Basis `sinograms` (materials, ...) in g/cm2, and for each ray a `status` that compares with `Status`.

    Examples
    --------
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> readings = nkm.forward_model([[20.0], [2.0]], spectra, ["water", "bone"])
    >>> basis = nkm.decompose(readings, spectra, ["water", "bone"])
    >>> basis.converged.tolist()
    [True]
    """

    sinograms: Array = field(repr=False)
    status: Array = field(repr=False)
    materials: tuple[Material, ...]
    _: KW_ONLY
    calibration: CalibrationRecord | None = None

    @functools.cached_property
    def converged(self) -> Array:
        with on_its_device(self.status):
            return self.status == int(Status.CONVERGED)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Writes a decomposition file, whole or not at all."""
        from nkm_gpu.storage.result_file import write_decomposition

        write_decomposition(path, [self], overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Decomposition:
        from nkm_gpu.storage.result_file import read_decomposition

        return read_decomposition(path)
