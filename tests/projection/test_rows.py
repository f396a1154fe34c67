"""The tracer against closed forms, clipping and ASTRA; and the waves against the rows."""

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.projection import astra_rows as astra_module
from nkm_gpu.projection.images import TracedSpace
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.projection.traced import backproject, project
from tests import reference

ANGLES = np.linspace(0.1, 6.1, 11)


def dense(beam, grid, projector="exact", real=np.float64):
    return RowSet([beam], grid, projector, real).matrix().toarray()


def random_setup(seed):
    random = np.random.default_rng(seed)
    angles, columns, pitch, offset = (
        random.uniform(0, 6.28, 7),
        int(random.integers(5, 30)),
        random.uniform(0.1, 1),
        random.normal(),
    )
    shape, center = random.integers(1, 20, 3).tolist(), random.normal(size=3) / 3
    if seed % 4 == 3:
        beam = nkm.ConeBeam(
            angles,
            columns,
            pitch,
            9,
            14,
            offset,
            seed % 8 == 3,
            rows=6,
            row_pitch=random.uniform(0.3, 3),
            row_offset=0.2,
        )
        return beam, nkm.Grid(shape, 0.4, slice_thickness=random.uniform(0.1, 1), center=center)
    beam = (
        nkm.FanBeam(angles, columns, pitch, 9, 14, offset, seed % 4 == 1)
        if seed % 4
        else nkm.ParallelBeam(angles, columns, pitch, offset)
    )
    return beam, nkm.Grid(shape[1:], 0.4, center=center[:2])


@pytest.mark.parametrize("seed", range(24))
def test_lengths_match_clipping(seed):
    beam, grid = random_setup(seed)
    expected = reference.matrix(beam, grid)
    assert np.abs(dense(beam, grid) - expected).max() < 1e-10
    assert np.abs(dense(beam, grid, real=np.float32) - expected).sum() < 1e-4 * expected.sum()


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_rays_on_edges_are_shared_equally(real):
    rows = dense(nkm.ParallelBeam(np.arange(4) * np.pi / 2, 5, 0.1), nkm.Grid(4, 0.1), real=real).reshape(4, 5, 4, 4)
    assert rows.sum(axis=(2, 3)) == pytest.approx(np.tile([0.2, 0.4, 0.4, 0.4, 0.2], (4, 1)), rel=1e-6)
    assert rows[0, 1] == pytest.approx(np.tile([0.05, 0.05, 0, 0], (4, 1)), rel=1e-6)
    assert rows[1, 1] == pytest.approx(np.tile([0, 0, 0.05, 0.05], (4, 1)).T, rel=1e-6)


def test_rays_through_corners():
    rows = dense(nkm.ParallelBeam([np.pi / 4, 3 * np.pi / 4], 9, 0.5**0.5), nkm.Grid(4, 1)).reshape(2, 9, 4, 4)
    for shift in range(-4, 5):
        assert np.abs(rows[0, 4 + shift] - 2**0.5 * np.eye(4, k=shift)).max() < 1e-12
    assert np.abs(rows[1, 4] - 2**0.5 * np.eye(4)[::-1]).max() < 1e-12


def test_a_cone_beams_central_ray_on_a_voxel_edge():
    rows = dense(nkm.ConeBeam([0], 1, 1, 10, 20, rows=1), nkm.Grid((2, 3, 2), 1))
    assert rows == pytest.approx(np.full((1, 12), 0.25))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("slices", [1, 9])
def test_backprojection_is_the_adjoint(seed, slices):
    (beam, grid), random = random_setup(seed), np.random.default_rng(seed)
    rows, space = RowSet([beam], grid, "exact", np.float64), TracedSpace(CpuBackend(), np.float64, grid, 3, slices)
    images = random.normal(size=(3, slices, *grid.shape))
    paths = project(space, rows, images)
    values = random.normal(size=paths.shape)
    assert np.abs(paths[2, :, -1].ravel() - reference.matrix(beam, grid) @ images[2, -1].ravel()).max() < 1e-9
    assert np.vdot(paths, values) == pytest.approx(np.vdot(images, backproject(space, rows, values)), rel=1e-11)


@pytest.mark.parametrize(
    "setup", [*map(random_setup, range(12)), (nkm.FanBeam(ANGLES, 300, 0.02, 3, 6), nkm.Grid(8, 0.5))]
)
def test_waves_hold_every_ray_once_and_share_no_pixel(setup):
    rows = RowSet([setup[0]], setup[1], "exact", np.float32)
    touched = rows.matrix().toarray() != 0
    assert sorted(rows.tracing.waves.order) == np.flatnonzero(touched.any(axis=1)).tolist()
    for waves in (rows.tracing.waves, rows.waves):
        assert np.unique(waves.order).size == waves.order.size and touched[waves.order].sum() == touched.sum()
        assert np.array_equal(waves.spans[1:, 0], waves.spans[:-1, 1]) and waves.spans[-1, 1] == waves.order.size
        assert all(touched[waves.order[first:end]].sum(axis=0).max() <= 1 for first, end in waves.spans)


@pytest.mark.parametrize("seed", range(24))
def test_bounded_waves_need_no_tracing_and_are_nearly_as_few(seed):
    random = np.random.default_rng(seed)
    angles, pitch = (
        np.append(random.uniform(0, 6.3, 5), np.arange(3) * np.pi / 4),
        random.choice([0.1, 0.25, 0.5, 0.77]),
    )
    sizes, curved = (angles, int(12 / pitch), 2 * pitch, 30, 60, random.choice([0, 0.3])), seed % 2 == 1
    beam = [
        nkm.ParallelBeam(*sizes[:2], pitch, sizes[-1]),
        nkm.FanBeam(*sizes, curved=curved),
        nkm.ConeBeam(*sizes, rows=12, row_pitch=random.uniform(0.4, 2), row_offset=2, curved=curved),
    ][seed % 3]
    rows = RowSet([beam], nkm.Grid((8, 20, 24)[-2 - bool(beam.rows) :], 0.5, center=(0.5, -1, 0)), "exact", np.float32)
    waves = rows.waves
    assert rows._tracing is None
    touched = rows.matrix() != 0
    assert touched[waves.order].sum() == touched.sum()
    assert all(touched[waves.order[first:end]].sum(axis=0).max() <= 1 for first, end in waves.spans)
    assert len(waves.spans) < (2.5 if beam.rows else 1.5) * len(rows.tracing.waves.spans)


class TestAstra:
    @pytest.fixture
    def astra(self):
        return pytest.importorskip("astra")

    def geometries(self, astra):
        parallel, fan = (
            astra.create_proj_geom("parallel", 0.7, 19, ANGLES),
            astra.create_proj_geom("fanflat", 1.1, 19, ANGLES, 30, 20),
        )
        return [
            (parallel, "line"),
            (fan, "line_fanflat"),
            *((astra.geom_postalignment(g, 1.3), k) for g, k in ((parallel, "line"), (fan, "line_fanflat"))),
        ]

    @pytest.mark.parametrize("index", range(4))
    @pytest.mark.parametrize("projector", ["exact", "astra-line"])
    def test_rows_match_astras_own_projection(self, astra, index, projector, monkeypatch):
        monkeypatch.setattr(astra_module, "BLOCK_ENTRIES", 1500)
        (rays, kind), volume = self.geometries(astra)[index], astra.create_vol_geom(10, 14, -3, 4, -2.5, 2.5)
        image = np.random.default_rng(0).random((10, 14))
        expected = astra.create_sino(image, astra.create_projector(kind, rays, volume))[1]
        found = dense(nkm.from_astra(rays), nkm.from_astra(volume), projector) @ image.ravel()
        assert np.abs(found - expected.ravel()).max() < 1e-3

    @pytest.mark.parametrize("projector", ["astra-strip", "astra-linear"])
    @pytest.mark.parametrize("offset", [0, 0.33])
    def test_other_rows_agree_on_a_smooth_image(self, astra, projector, offset):
        grid, beam = nkm.Grid(40, 0.25), nkm.ParallelBeam(ANGLES, 30, 0.3, offset)
        x, y, _ = grid.coordinates()
        centers = np.cos(ANGLES)[:, None] * 0.8 + np.sin(ANGLES)[:, None] * -0.5
        expected = np.sqrt(2 * np.pi) * np.exp(-((beam.positions() - centers) ** 2) / 2)
        image = np.exp(-((x - 0.8) ** 2 + (y[:, None] + 0.5) ** 2) / 2)
        assert np.abs(dense(beam, grid, projector) @ image.ravel() - expected.ravel()).max() < 0.03

    def test_three_dimensional_kinds(self, astra):
        cone, volume = astra.create_proj_geom("cone", 0.9, 1.2, 4, 6, ANGLES, 20, 10), astra.create_vol_geom(5, 6, 3)
        grid, beam = nkm.from_astra(volume), nkm.from_astra(cone)
        assert grid == nkm.Grid((3, 5, 6), 1) and beam == nkm.ConeBeam(ANGLES, 6, 0.9, 20, 30, rows=4, row_pitch=1.2)
        assert np.abs(dense(nkm.from_astra(astra.geom_2vec(cone)), grid) - reference.matrix(beam, grid)).max() < 1e-10
        parallel = astra.create_proj_geom("parallel3d", 0.9, 1.2, 4, 6, ANGLES)
        assert nkm.from_astra(parallel).same_rays(nkm.from_astra(astra.geom_2vec(parallel)))
