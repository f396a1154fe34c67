"""NVRTC compiles every kernel that we launch, with production's source, options and names."""

import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from nkm_gpu.backends.cpu import usable_cores
from nkm_gpu.backends.kernels.common import MostMaterials
from tests.backends.nvrtc import ARCHITECTURES, compiled, instantiations
from tests.helpers import exhaustive

pytest.importorskip("cupy")
pytestmark = pytest.mark.slow


def reports(materials, architecture, precisions):
    jobs = [(file, sorted(names)) for count in materials for file, names in instantiations([count], precisions).items()]
    with ThreadPoolExecutor(usable_cores()) as pool:
        parts = pool.map(lambda job: compiled(*job, architecture).items(), jobs)
    return dict(itertools.chain.from_iterable(parts))


@pytest.mark.parametrize("architecture", [*ARCHITECTURES[:2], *map(exhaustive, ARCHITECTURES[2:])])
def test_no_spills_no_float64_in_float32_and_vector_loads(architecture):
    found = reports([1, 2, 3] if architecture == 86 else [2], architecture, ["float32"])
    if architecture == 86:
        found |= reports([2], architecture, ["float64"])
    assert {name: usage.spilled for name, usage in found.items() if usage.spilled} == {}
    assert {name for name, usage in found.items() if ".f64" in usage.ptx} == {
        name for name in found if "<double" in name
    }
    for name, usage in found.items():
        if "<float, 2" in name and ("STACK" in name or "VOLUME" in name):
            assert re.search(r"ld\.global\S*\.v4\.[fbu]32", usage.ptx), name
        if name.startswith("each_ray<float, 2") and "Step" in name:
            # A ray's 32 pixels in each thread are loaded once, whole, and never put in local memory.
            assert len(re.findall(r"ld\.global\S*\.v2\.[fbu]32", usage.ptx)) >= 32 and ".local" not in usage.ptx, name


@pytest.mark.parametrize(
    ("materials", "architecture"),
    [(4, ARCHITECTURES[0]), exhaustive(MostMaterials.ANY_MATERIALS.value, ARCHITECTURES[-1])],
)
def test_many_materials(materials, architecture):
    """In float32 on one architecture each: all numbers on all would take most of CI's time."""
    assert all(0 < usage.registers <= 255 for usage in reports([materials], architecture, ["float32"]).values())
