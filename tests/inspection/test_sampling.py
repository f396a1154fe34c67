"""Samples cover all directions, heights and channels, whatever the views, the turns and the masks."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.data.scan_source import InMemory
from nkm_gpu.inspection.sampling import sampled_views
from nkm_gpu.inspection.validity import screen
from tests.helpers import materials
from tests.shapes import LONG, light_tubes, rod, scan_of, turn, water_rms


def widest_gap(angles):
    ordered = np.sort(angles % (2 * np.pi))
    return np.degrees(np.diff(ordered, append=ordered[0] + 2 * np.pi).max())


def random_helix(random):
    turns, in_turn = int(random.choice([1, 2, 8, 15, 16, 32, 64, 89])), int(random.choice([24, 32, 48, 64, 97, 360]))
    return nkm.ConeBeam(
        turn(turns * in_turn, 360 * turns), 6, 1.0, 50, 90, rows=16, table_feed=8.0 * (turns > 1)
    ), turns


@pytest.mark.parametrize("seed", range(40))
def test_every_direction_and_height_is_sampled(seed):
    beam, turns = random_helix(np.random.default_rng(seed))
    views = sampled_views(beam)
    assert (np.diff(views) > 0).all() and views.size <= 32 + 6 * turns
    assert widest_gap(beam.angles[views]) < 31
    for part in np.array_split(np.arange(beam.views), max(1, turns // 3)):
        # Opposite views see the same outline.
        assert widest_gap(2 * beam.angles[np.intersect1d(views, part)]) / 2 < 70


@pytest.mark.parametrize("seed", range(40))
def test_no_pattern_of_masks_starves_the_sample(seed):
    random = np.random.default_rng(seed)
    beam, channels = random_helix(random)[0], []
    period, row_period = int(random.integers(2, 5)), int(random.choice([1, 2]))
    views, rows = np.arange(beam.views)[:, None, None], np.arange(beam.rows)[:, None]
    for phase, spectrum in enumerate(light_tubes()):
        is_measured = (views % period == phase) & (rows % row_period == 0) & np.ones(beam.shape, bool)
        # In half the scans the other views are not quite empty, and so are kept.
        is_measured[:, 0, 0] |= seed % 2 == 1
        channels.append(nkm.Channel(np.where(is_measured, random.random(beam.shape), np.nan), spectrum, beam))
    evidence = screen(CpuBackend(), InMemory(nkm.Scan(channels)), materials(), check_data=False).evidence
    for channel, lines in zip(evidence.views.channels, evidence.lines, strict=True):
        is_useful = np.isfinite(lines).mean(axis=(1, 2)) > 0.4
        assert is_useful.sum() >= min(8, beam.views // period) and widest_gap(channel.geometry.angles[is_useful]) < 100


@pytest.mark.parametrize("turns", [16, 32])
def test_a_zoom_into_a_helix_of_many_turns(turns):
    body = [((0, 0, 0), (5, 10, LONG), {"water": 1}), rod(0, 1, 1.6, bone=0.3)]
    beam = nkm.ConeBeam(turn(48 * turns, 360 * turns), 56, 0.75, 50, 90, rows=4, table_feed=1.3)
    grid = nkm.Grid((6, 24, 24), 0.42, center=(0, 0, turns * 0.65))
    assert np.median(water_rms(nkm.reconstruct(scan_of(body, beam, light_tubes()), grid=grid), body)) < 15
