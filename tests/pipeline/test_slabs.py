"""A result in slabs has the findings of one solved whole, and nearly its images."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.data import scan_source
from nkm_gpu.geometry.field_of_view import is_helical
from nkm_gpu.jobs.file_job import decisions
from nkm_gpu.jobs.settings import JobSettings
from tests.helpers import NAMES, exhaustive
from tests.shapes import LONG, ball, helix, hu_errors, light_tubes, rod, scan_of, told, turn

ORBITS, GRIDS, FLAWS = ("cone", "helix"), ("plain", "tall", "zoom"), ("none", "air level", "masked", "spectra", "none")


def random_case(seed):
    random = np.random.default_rng(seed)
    orbit, kind, flaw = ORBITS[seed % 2], GRIDS[seed // 2 % 3], FLAWS[seed % 5]
    length = random.choice([LONG, random.uniform(6, 8)])
    shapes = [((0, 0, 0), (random.uniform(6, 7), random.uniform(5, 6), length), {"water": 1})]
    shapes.append(ball(*random.uniform(-2, 2, 3), 1.3, bone=0.5))
    starts = 0, random.choice([0, 0.5])
    if orbit == "helix":
        beams = [helix(turn(240, 1800, start), 40, 0.75, 10, 3.4) for start in starts]
    else:
        beams = [nkm.ConeBeam(turn(60, start=start), 40, 0.75, 50, 90, rows=44) for start in starts]
    scan = scan_of(shapes, beams, light_tubes(), 10 ** random.uniform(5, 6), seed)
    if flaw == "air level":
        scan = told(scan, sinogram=[channel.sinogram + 0.05 for channel in scan.channels])
    elif flaw == "masked":
        scan.channels[1].sinogram[random.random(beams[1].shape) < 0.01] = np.nan
    elif flaw == "spectra":
        scan = told(scan, spectrum=[spectrum.filtered("Al", 8) for spectrum in light_tubes()])
    grids = {"plain": nkm.Grid((32, 40, 40), 0.42), "tall": nkm.Grid((80, 40, 40), 0.42)}
    return scan, shapes, grids.get(kind, nkm.Grid((56, 20, 20), 0.2, center=(1, 0.5, 0))), random.uniform(0.6, 0.8)


def whole_and_in_slabs(scan, grid, share, **options):
    scan.save("scan.h5")

    def plan(memory):
        return decisions("scan.h5", JobSettings.of(NAMES, grid, options | {"memory": memory})).plan

    memory = share * plan(None).parts[0].peak.host / 1e9
    assert len(plan(memory).parts) > 1
    nkm.reconstruct_file("scan.h5", "slabs.h5", NAMES, grid, memory=memory, **options)
    whole, slabs = nkm.reconstruct(scan, NAMES, grid, **options), nkm.Result.load("slabs.h5")
    assert [(each.code, each.severity) for each in slabs.findings] == [(f.code, f.severity) for f in whole.findings]
    for found, expected in zip(slabs.findings, whole.findings, strict=True):
        # In a helix, hardening is fitted to the images with a standard error of a fifth.
        is_fitted = found.code == "spectra-or-scatter" and is_helical(scan.channels[0].geometry)
        assert found.size == pytest.approx(expected.size, rel=0.2 if is_fitted else 0.1)
    assert slabs.grid == whole.grid == grid and slabs.residual == pytest.approx(whole.residual, rel=0.1)
    return whole, slabs


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, exhaustive(3), 4, exhaustive(5)])
def test_random_scans(seed, monkeypatch):
    monkeypatch.setattr(scan_source, "BLOCK_RAYS", 60_000)
    scan, shapes, grid, share = random_case(seed)
    whole, slabs = whole_and_in_slabs(scan, grid, share)
    # In the slices that are measured in full, and two pixels from edges, whose overshoots are levelled or not.
    water = hu_errors(whole, shapes, margin=0.85)[1][0] & (np.abs(grid.coordinates()[2]) < 6.5)[:, None, None]
    squares = ((slabs.vmi(70, unit="HU") - whole.vmi(70, unit="HU")) ** 2 * water).sum(axis=(1, 2))
    assert np.sqrt(squares / np.maximum(water.sum(axis=(1, 2)), 1)).max() < 2


def test_fdk_in_slabs_is_reviewed_as_a_whole():
    shapes, beam = [((0, 0, 0), (7, 5, 6.5), {"water": 1})], nkm.ConeBeam(turn(60), 48, 0.6, 50, 90, rows=48, roll=0.03)
    scan = told(scan_of(shapes, beam, light_tubes()), spectrum=[each.filtered("Al", 8) for each in light_tubes()])
    whole, slabs = whole_and_in_slabs(scan, nkm.Grid((48, 48, 48), 1 / 3), 0.7, inversion="fbp")
    assert whole.warnings and np.abs(slabs.vmi(70, unit="HU") - whole.vmi(70, unit="HU")).max() < 2


@pytest.mark.slow
def test_metal_is_one_finding_of_one_size():
    shapes = [rod(0, 0, 6.5, water=1), ball(2, 1, 3, 0.9, Fe=7.9)]
    scan = scan_of(shapes, nkm.ConeBeam(turn(60), 40, 0.75, 50, 90, rows=44), light_tubes())
    assert "metal" in {each.code for each in whole_and_in_slabs(scan, nkm.Grid((32, 40, 40), 0.42), 0.7)[0].findings}
