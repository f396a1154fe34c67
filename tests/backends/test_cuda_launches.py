"""The default path fills a device with few calls, by the mock's log; and large jobs' launch shapes are right."""

import collections

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import cuda_launches
from nkm_gpu.backends.cpu import CpuBackend
from nkm_gpu.backends.kernels.footprint import BackprojectViews
from nkm_gpu.cli.parity import bell_spectra
from nkm_gpu.projection.images import FootprintSpace
from nkm_gpu.projection.views import ViewSet
from tests.backends.sized import sized_grid, sized_scan, without_kernels
from tests.helpers import NAMES, error
from tests.shapes import turn


def widest_launches(mock, kind, columns, views, size, **options):
    without_kernels(mock)
    scan = sized_scan(kind, columns, views, matched="inversion" in options)
    nkm.reconstruct(scan, NAMES, sized_grid(kind, size), device="cuda", **options)
    widest = collections.defaultdict(int)
    for work in mock.of_kind("launch", "node"):
        name = work.name.split("<")[0], work.name.partition("nkm::")[2].split("<")[0]
        widest[name] = max(widest[name], work.size)
    return widest


def test_a_slice_gets_a_thread_for_each_pixel_and_many_for_each_ray(mock):
    widest = widest_launches(mock, "slice", 768, 720, 512, max_epochs=1, skip_air=False)
    assert widest["each_cell", "SpectralViewStep"] >= cuda_launches.RESIDENT_THREADS
    for name in [("each_pixel", "SpectralViewStep"), ("each_place", "HuberDual"), ("each_place", "HuberPrimal")]:
        assert widest[name] == 512**2
    # Three nodes for each pass of 11 or 12 views, and two for each pass of the refit's probes.
    assert 3 * 128 < len(mock.of_kind("node")) < 4 * 128 and len(mock.of_kind("launch", "graph", "cupy")) < 400


def test_finding_the_air_takes_few_launches(mock):
    counts = []
    for skips in (False, True):
        mock.log.clear()
        widest_launches(mock, "slice", 192, 180, 128, max_epochs=1, skip_air=skips)
        counts.append(len(mock.of_kind("launch", "graph", "cupy")))
    assert 0 < counts[1] - counts[0] < 130


def test_fbp_gets_a_thread_for_each_pixel(mock):
    assert (
        widest_launches(mock, "slice", 384, 360, 256, inversion="fbp")["each_place", "BackprojectFiltered"]
        == 2 * 256**2
    )


def test_four_slices_of_a_stack_share_each_footprint_and_a_warp_does_in_a_volume(mock):
    assert widest_launches(mock, "stack", 64, 90, 64, max_epochs=1)["each_pixel", "SpectralViewStep"] == 64**2 * 16 / 4
    widest = widest_launches(mock, "cone", 64, 90, 64, max_epochs=1)
    assert (
        widest["each_voxel", "SpectralViewStep"] == 64**2 * 32
        and widest["each_column", "SpectralViewStep"] == 6 * 64 * 128
    )


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_large_volume_takes_many_views_at_once_in_launches_that_are_cut_by_voxels(precision):
    beam, grid = nkm.ConeBeam(turn(720), 1024, 0.045, 54, 95, rows=1024), sized_grid("cone", 1024)
    views = ViewSet(FootprintSpace(CpuBackend(), precision, grid, 2, 1), [beam]).arguments
    (shape,) = cuda_launches.launch_shapes(BackprojectViews(views=views, values=None, image=None), np.dtype(precision))
    blocks, firsts = zip(*((count, first) for count, (first,) in shape.runs(32)), strict=True)
    assert list(firsts) == [0, *np.cumsum(blocks)[:-1]] and sum(blocks) * shape.block == shape.fixed_threads
    # At 60 instructions for each voxel and view.
    assert max(blocks) / sum(blocks) * 60 * 32 * 1024**3 < cuda_launches.FOOTPRINT_BUDGET[np.dtype(precision).itemsize]


def test_only_a_sample_of_the_views_comes_back_from_the_device(mock, cupy):
    without_kernels(mock)
    scan = sized_scan("cone", 96, 640)
    resident = nkm.Scan(
        nkm.Channel(cupy.empty(c.sinogram.shape, "f4"), c.spectrum, c.geometry, 1e5) for c in scan.channels
    )
    nkm.reconstruct(resident, NAMES, sized_grid("cone", 64), max_epochs=1)
    assert max(work.size for work in mock.of_kind("download")) <= scan.channels[0].sinogram.nbytes / 10


@pytest.mark.parametrize("resident_threads", [1, 2**17])
@pytest.mark.parametrize(("rows", "thickness", "images"), [(None, 1, 1), (None, 1, 7), (5, 0.3, 2), (11, 2.6, 2)])
def test_footprints_match_however_rays_are_split(mock, monkeypatch, resident_threads, rows, thickness, images):
    monkeypatch.setitem(cuda_launches.FOOTPRINT_BUDGET, 4, 4 * resident_threads**2 + 10**5)
    monkeypatch.setattr(cuda_launches, "RESIDENT_THREADS", resident_threads)
    sizes, random = (turn(5, start=0.3), 37, 1.4, 70, 120, 0.4), np.random.default_rng(0)
    beam = nkm.ConeBeam(*sizes, rows=rows, row_offset=0.5) if rows else nkm.FanBeam(*sizes, curved=True)
    grid = nkm.Grid((9, 34, 21)[-2 - bool(rows) :], 1.0, slice_thickness=thickness)
    on_gpu, on_cpu = (nkm.Projector(beam, grid, projector="footprint", device=name) for name in ("cuda", "cpu"))
    image, sinogram = random.random((images, *grid.shape)), random.random((images, *beam.shape))
    assert error(on_gpu(image), on_cpu(image)) < 1e-5 and error(on_gpu.T(sinogram), on_cpu.T(sinogram)) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_the_volume_pair_matches_the_cpu_and_is_adjoint_for_any_aspect(mock, seed):
    """Half of the seeds have more rows, or slices, than one warp takes."""
    random, height = np.random.default_rng(seed), 6.0
    slices, rows = random.integers(3, 40, 2) if seed % 2 else random.integers(130, 300, 2)
    sizes = turn(3, start=random.random()), random.integers(3, 14), random.uniform(0.8, 3), 40, 70, 0.3, seed % 4 > 1
    beam = nkm.ConeBeam(*sizes, rows=rows, row_pitch=1.7 * height / rows, row_offset=random.uniform(-2, 2))
    grid = nkm.Grid((slices, 5, 7), 1.0, slice_thickness=height / slices)
    on_gpu, on_cpu = (nkm.Projector(beam, grid, precision="float64", device=name) for name in ("cuda", "cpu"))
    image, sinogram = random.normal(size=(2, *grid.shape)), random.normal(size=(2, *beam.shape))
    forward, back = on_gpu(image), on_gpu.T(sinogram)
    assert error(forward, on_cpu(image)) < 1e-10 and error(back, on_cpu.T(sinogram)) < 1e-10
    assert np.vdot(forward, sinogram) == pytest.approx(np.vdot(image, back), rel=1e-10)


def test_rays_longer_than_the_registers_hold(mock):
    grid, random = nkm.Grid((3, 300), 0.05), np.random.default_rng(0)
    beams = [nkm.ParallelBeam(np.pi / 2 + np.array([0, 0.004]) + shift, 4, 0.04) for shift in (0, 0.001)]
    scan = nkm.simulate(random.random((2, 3, 300)), grid, NAMES, bell_spectra(), beams, device="cpu")
    options = {"regularization": 0, "max_epochs": 2, "precision": "float64", "check_data": False}
    found, expected = (nkm.reconstruct(scan, NAMES, grid, device=name, **options).images for name in ("cuda", "cpu"))
    assert error(found, expected) < 1e-9
