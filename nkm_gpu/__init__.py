"""Dual-energy and multi-spectral CT reconstruction by the nonlinear Kaczmarz method.

The names in `__all__` are the public interface. Every other module is private.
"""

from nkm_gpu import diagnostics, released_paths  # noqa: F401
from nkm_gpu.backends.kernels.per_ray import Status
from nkm_gpu.calibration.align import align
from nkm_gpu.calibration.axis import find_axis
from nkm_gpu.calibration.calibrate import calibrate
from nkm_gpu.calibration.steps import calibrate_steps
from nkm_gpu.data.calibration import Calibration
from nkm_gpu.data.decomposition import Decomposition
from nkm_gpu.data.finding import Finding
from nkm_gpu.data.result import Result
from nkm_gpu.data.scan import Channel, Scan
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.astra import from_astra
from nkm_gpu.geometry.beams import ConeBeam, FanBeam, ParallelBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.importers.channel import read_projections
from nkm_gpu.importers.scan import import_scan
from nkm_gpu.jobs.batch import Outcome, reconstruct_batch
from nkm_gpu.jobs.file_job import reconstruct_file
from nkm_gpu.operators.projector import Projector
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.check import check
from nkm_gpu.pipeline.decompose import cramer_rao_bound, decompose, forward_model
from nkm_gpu.pipeline.reconstructor import Reconstructor, reconstruct
from nkm_gpu.reconstruction.epochs import Progress
from nkm_gpu.simulation.phantoms import forbild
from nkm_gpu.simulation.simulate import simulate
from nkm_gpu.solvers.general import solve_system
from nkm_gpu.version import VERSION

__version__ = VERSION

__all__ = [
    "Calibration",
    "Channel",
    "ConeBeam",
    "Decomposition",
    "Detector",
    "FanBeam",
    "Finding",
    "Grid",
    "InputError",
    "Material",
    "Outcome",
    "ParallelBeam",
    "Progress",
    "Projector",
    "Reconstructor",
    "Result",
    "Scan",
    "Spectrum",
    "Status",
    "align",
    "calibrate",
    "calibrate_steps",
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
