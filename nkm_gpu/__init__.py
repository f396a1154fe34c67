"""Dual-energy and multi-spectral CT reconstruction by the nonlinear Kaczmarz method.

The names in `__all__` are the public interface. Everything in the submodules is private.
"""

from nkm_gpu.errors import InputError
from nkm_gpu.geometry.astra import from_astra
from nkm_gpu.geometry.beams import ConeBeam, FanBeam, ParallelBeam
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.physics.detector import Detector
from nkm_gpu.physics.material import Material
from nkm_gpu.physics.phantoms import forbild
from nkm_gpu.physics.spectrum import Spectrum
from nkm_gpu.pipeline.decompose import Decomposition, cramer_rao_bound, decompose, forward_model
from nkm_gpu.pipeline.reconstruct import Progress, Reconstructor, reconstruct
from nkm_gpu.pipeline.result import Result
from nkm_gpu.pipeline.scan import Channel, Scan
from nkm_gpu.pipeline.simulate import simulate
from nkm_gpu.solvers.per_ray import Status
