from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data.options import with_defaults
from nkm_gpu.data.scan_source import InMemory
from nkm_gpu.data.settings import Settings
from nkm_gpu.inspection.scan_evidence import ScanEvidence
from nkm_gpu.pipeline.reconstruct import decide
from nkm_gpu.reconstruction.memory import Room
from nkm_gpu.reconstruction.method import checked_settings
from nkm_gpu.reconstruction.plan import make_plan
from nkm_gpu.reconstruction.problem import Problem
from tests.helpers import materials

PLENTY = Room("cpu", 1e12, None)


def evidence_of(scan, *names):
    return ScanEvidence(InMemory(scan), materials(*names))


def settings_for(scan, grid, **options):
    return checked_settings(with_defaults(Settings, options), InMemory(scan).beams, grid, 2)


def plan_of(scan, grid, room=PLENTY, **options):
    return make_plan(evidence_of(scan), grid, settings_for(scan, grid, **options), room)


def problem_of(scan, grid, **options):
    backend, evidence = CpuBackend(), evidence_of(scan)
    decided = decide(backend, evidence, grid, settings_for(scan, grid, **options), PLENTY)
    (part,) = decided.plan.parts
    rays = decided.corrections.applied_to(evidence.source).read_windows(part.windows)
    return Problem(backend, rays, decided.model, decided.outline, decided.plan, part, decided.weights)
