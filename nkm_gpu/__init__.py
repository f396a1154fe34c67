"""Dual-energy and multi-spectral CT reconstruction by the nonlinear Kaczmarz method.

The names in `__all__` are the public interface. Every other module is private.
"""

from nkm_gpu import diagnostics
from nkm_gpu.batch.run import Outcome, reconstruct_batch
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.astra import from_astra
from nkm_gpu.geometry.axis import find_axis
from nkm_gpu.geometry.beams import ConeBeam, FanBeam, ParallelBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.io.importer import import_scan
from nkm_gpu.io.job import reconstruct_file
from nkm_gpu.io.projections import read_projections
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.phantoms import forbild
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.check import check
from nkm_gpu.pipeline.decompose import Decomposition, cramer_rao_bound, decompose, forward_model
from nkm_gpu.pipeline.reconstruct import Progress, Reconstructor, reconstruct
from nkm_gpu.pipeline.result import Result
from nkm_gpu.pipeline.scan import Channel, Scan
from nkm_gpu.pipeline.simulate import simulate
from nkm_gpu.solvers.general import solve_system
from nkm_gpu.solvers.per_ray import Status
from nkm_gpu.version import VERSION

__version__ = VERSION

__all__ = [
    "Channel",
    "ConeBeam",
    "Decomposition",
    "Detector",
    "FanBeam",
    "Grid",
    "InputError",
    "Material",
    "Outcome",
    "ParallelBeam",
    "Progress",
    "Reconstructor",
    "Result",
    "Scan",
    "Spectrum",
    "Status",
    "check",
    "cramer_rao_bound",
    "decompose",
    "diagnostics",
    "find_axis",
    "forbild",
    "forward_model",
    "from_astra",
    "import_scan",
    "read_projections",
    "reconstruct",
    "reconstruct_batch",
    "reconstruct_file",
    "simulate",
    "solve_system",
]
