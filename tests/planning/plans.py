from nkm_gpu.data.options import with_defaults
from nkm_gpu.data.scan_source import InMemory
from nkm_gpu.data.settings import Settings
from nkm_gpu.evidence.scan_evidence import ScanEvidence
from nkm_gpu.planning.memory import Room
from nkm_gpu.planning.method import checked_settings
from nkm_gpu.planning.plan import make_plan
from tests.helpers import materials

PLENTY = Room("cpu", 1e12, None)


def evidence_of(scan, *names):
    return ScanEvidence(InMemory(scan), materials(*names))


def settings_for(scan, grid, **options):
    return checked_settings(with_defaults(Settings, options), InMemory(scan).beams, grid, 2)


def plan_of(scan, grid, room=PLENTY, **options):
    return make_plan(evidence_of(scan), grid, settings_for(scan, grid, **options), room)
