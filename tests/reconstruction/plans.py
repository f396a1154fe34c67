from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data.options import with_defaults
from nkm_gpu.data.scan_source import InMemory
from nkm_gpu.data.settings import Settings
from nkm_gpu.inspection.validity import screen
from nkm_gpu.pipeline.reconstruct import decide, load_part
from nkm_gpu.reconstruction.memory import Room
from nkm_gpu.reconstruction.method import checked_settings
from nkm_gpu.reconstruction.plan import make_plan
from nkm_gpu.reconstruction.problem import Problem
from tests.helpers import materials

PLENTY = Room("cpu", 1e12, None)


def evidence_of(scan, *names):
    return screen(CpuBackend(), InMemory(scan), materials(*names), check_data=False).evidence


def settings_for(scan, grid, **options):
    return checked_settings(with_defaults(Settings, options), InMemory(scan).beams, grid, 2)


def plan_of(scan, grid, room=PLENTY, **options):
    return make_plan(evidence_of(scan), grid, settings_for(scan, grid, **options), room)


def problem_of(scan, grid, **options):
    backend, source = CpuBackend(), InMemory(scan)
    decided = decide(backend, source, materials(), grid, None, settings_for(scan, grid, **options), PLENTY)
    (part,) = decided.plan.parts
    rays = load_part(backend, decided, source, part)
    return Problem(backend, rays, decided.model, decided.outline, decided.plan, part, decided.noise)
