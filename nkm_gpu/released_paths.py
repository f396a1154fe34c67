"""Released pickles name each class by the module that held it then. These modules stand in for those that have gone."""

import sys
import types

from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.elements import ElementCorrection
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.pipeline.check import Sensitivity
from nkm_gpu.reconstruction.epochs import Progress

MOVED: dict[str, list[type]] = {
    "physics.pile_up": [PileUp],
    "physics.readout": [ElementCorrection, Readout, SmoothCorrection],
    "pipeline.sensitivity": [Sensitivity],
    "solving": [],
    "solving.epochs": [Progress],
}

for path, classes in MOVED.items():
    module = sys.modules[f"nkm_gpu.{path}"] = types.ModuleType(f"nkm_gpu.{path}")
    vars(module).update({kind.__name__: kind for kind in classes})
