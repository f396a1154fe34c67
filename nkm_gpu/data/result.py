"""What a reconstruction returns."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nkm_gpu.backends.arrays import Array, on_its_device
from nkm_gpu.data.acquisition import ChannelRecord
from nkm_gpu.data.basis_change import Matching, change_of_basis, volume_fractions
from nkm_gpu.data.calibration_record import CalibrationRecord
from nkm_gpu.data.finding import Finding, report_to
from nkm_gpu.errors import InputError, check_flag
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics import quantities
from nkm_gpu.physics.material import Material, MaterialLike, as_materials
from nkm_gpu.solvers.iteration import Epoch
from nkm_gpu.values import Floats

log = logging.getLogger(__name__)

# Stands in for images that stay in a file.
NO_IMAGES = np.empty(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Basis images in g/cm3, (materials, y, x) or (materials, z, y, x), and how they were made.

    Examples
    --------
    >>> beam, grid = nkm.ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), 48, 0.6), nkm.Grid(32, 0.8)
    >>> spectra = [nkm.Spectrum.tube(80), nkm.Spectrum.tube(140)]
    >>> scan = nkm.simulate(nkm.forbild(32), grid, ["water", "bone"], spectra, beam, photons=1e6)
    >>> result = nkm.reconstruct(scan, ["water", "bone"], grid)
    >>> result.images.shape, result.vmi(70, unit="HU").shape, result.converged
    ((2, 32, 32), (32, 32), True)
    """

    images: Array = field(repr=False)
    materials: tuple[Material, ...]
    grid: Grid
    stop_reason: str
    """"tolerance", "stagnation", "epoch limit", "callback", "divergence", or "direct" after FBP."""
    residual: float
    """The norm of the final images' misfit over that of the data, on the rays that meet the grid."""
    history: tuple[Epoch, ...] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    """Every option as resolved; `reconstruct(scan, result.materials, result.grid, **settings)` repeats the run."""
    warnings: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    """The warnings again, with stable codes and sizes, and what was corrected."""
    calibration: CalibrationRecord | None = None
    acquisition: tuple[ChannelRecord, ...] = field(default=(), repr=False)
    """Each channel's geometry and spectrum. Results of versions before 0.3 have none."""

    @property
    def converged(self) -> bool:
        return self.stop_reason in ("tolerance", "direct")

    @property
    def method(self) -> str:
        return str(self.settings["method"])

    def vmi(self, energy: float, *, unit: str = "1/cm") -> Array:
        """The virtual monochromatic image at `energy` keV, in "1/cm" or "HU"."""
        with on_its_device(self.images):
            return quantities.monochromatic(self.images, self.materials, energy, unit)

    def concentration(self, material: str) -> Array:
        """One basis image in mg/ml."""
        with on_its_device(self.images):
            return self.images[self._index(material)] * 1000

    def virtual_non_contrast(self, energy: float, *, agent: str = "iodine", unit: str = "HU") -> Array:
        """The VMI without the contrast agent's basis image."""
        with on_its_device(self.images):
            return quantities.monochromatic(self.images, self.materials, energy, unit, without=self._index(agent))

    def electron_density(self) -> Array:
        """Relative to water."""
        with on_its_device(self.images):
            return quantities.electron_density(self.images, self.materials)

    def effective_atomic_number(self) -> Array:
        """By Mayneord's power law. 0 in air, where it is not defined."""
        with on_its_device(self.images):
            return quantities.effective_atomic_number(self.images, self.materials)

    def in_basis(self, materials: Iterable[MaterialLike], *, energies: tuple[float, float] | None = None) -> Result:
        """The same result in as many other materials, with a warning if a K-edge makes that poor.

        They attenuate the scan's spectra, as those were behind the object, as the basis does. With `energies`, as
        (low, high) in keV, that range is fitted instead; 40 to 140 keV if the result does not know its spectra.
        """
        basis, matching = as_materials(materials), Matching.of(self.acquisition, energies)
        matrix = change_of_basis(self.materials, basis, matching)
        findings = self._said(matching, basis)
        images = self.images if self.images is NO_IMAGES else _mixed(self.images, matrix, np.zeros(len(basis)))
        warnings = (*self.warnings, *map(str, findings))
        return replace(self, images=images, materials=basis, findings=(*self.findings, *findings), warnings=warnings)

    def fractions(self, materials: Iterable[MaterialLike], *, energies: tuple[float, float] | None = None) -> Array:
        """Volume fractions, (materials, ...), of one more material than the basis has. They sum to one.

        They are fitted as in `in_basis`, and are not clipped: matter that is no mixture of these, such as air, lies
        outside 0 to 1. A fraction times its material's density is in g/cm3.
        """
        parts, matching = as_materials(materials), Matching.of(self.acquisition, energies)
        mapping = volume_fractions(self.materials, parts, matching)
        self._said(matching, parts)
        return _mixed(self.images, *mapping)

    def _said(self, matching: Matching, materials: tuple[Material, ...]) -> list[Finding]:
        log.info("The materials are matched over %s.", matching.description)
        report_to(log, findings := matching.edge_findings(self.materials, materials))
        return findings

    def _index(self, material: str) -> int:
        names = [basis.name for basis in self.materials]
        if not isinstance(material, str) or material not in names:
            raise InputError(
                f"{material!r} is not among the basis materials {names}. Reconstruct with it as one of them."
            )
        return names.index(material)

    def save(self, path: str | os.PathLike[str], *, vmis: Iterable[float] = (), overwrite: bool = True) -> None:
        """Writes a result file, whole or not at all, with VMIs at the given energies."""
        from nkm_gpu.storage.result_file import write_result

        write_result(path, self, vmis, overwrite)

    def save_tiff(self, path: str | os.PathLike[str], *, vmi: float | None = None, overwrite: bool = True) -> None:
        """Writes the basis images, or the VMI at `vmi` keV in HU, as a float32 ImageJ TIFF with its pixel size."""
        from nkm_gpu.analysis.maps import maps_of
        from nkm_gpu.exporters.tiff import write_tiff

        write_tiff(path, maps_of(self, self.images, vmi), overwrite)

    def save_nifti(self, path: str | os.PathLike[str], *, vmi: float | None = None, overwrite: bool = True) -> None:
        """Writes the basis images, or the VMI at `vmi` keV in HU, as a .nii or .nii.gz file with its place in mm."""
        from nkm_gpu.analysis.maps import maps_of
        from nkm_gpu.exporters.nifti import write_nifti

        write_nifti(path, maps_of(self, self.images, vmi), overwrite)

    def save_dicom(self, folder: str | os.PathLike[str], vmi: float, *, overwrite: bool = False) -> None:
        """Writes the VMI at `vmi` keV as a DICOM CT series in HU, a file for each slice."""
        from nkm_gpu.analysis.maps import maps_of
        from nkm_gpu.exporters.dicom import write_dicom

        write_dicom(folder, maps_of(self, self.images, vmi), check_flag("overwrite", overwrite))

    def _repr_html_(self) -> str:
        from nkm_gpu.reports.notebook import result_html

        return result_html(self)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        from nkm_gpu.storage.result_file import read_result

        return read_result(path)


def _mixed(images: Array, matrix: Floats, offsets: Floats) -> Array:
    with on_its_device(images):
        return np.stack(
            [quantities.combined(images, row) + float(offset) for row, offset in zip(matrix, offsets, strict=True)]
        )


def failure_of(result: Result) -> Finding | None:
    return next((finding for finding in result.findings if finding.severity == "failure"), None)
