"""Validity is decided on raw values, before cells are binned or thresholds subtracted, and is stored."""

import shutil

import h5py
import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.measurement.validity import Validity, validity_of
from tests.helpers import SAMPLES
from tests.shapes import light_tubes, turn

AIR = 1000
COUNTS = np.random.default_rng(0).integers(200, 900, (6, 4, 8))


def imported(counts, spectra=None, **options):
    np.save("counts.npy", counts)
    given = {"flats": AIR, "angles": "0:180", "pitch": 1, "check_data": False} | options
    return nkm.import_scan(["counts.npy"], spectra or light_tubes()[:1], **given)


def flawed():
    counts, flat, expected = COUNTS.astype("i2"), np.full((4, 8), AIR), np.zeros(COUNTS.shape)
    counts[:, 1], expected[:, 1] = -1, Validity.MASKED
    counts[2, 0, 3], expected[2, 0, 3] = -2, Validity.MASKED
    counts[3, 0, 1], expected[3, 0, 1] = 2**15 - 1, Validity.SATURATED
    counts[4, 2, 2], expected[4, 2, 2] = 0, Validity.ZERO_COUNT
    counts[:, 3, 5], flat[3, 6], expected[:, 3, 5:7] = 0, 0, Validity.DEAD
    counts[5, 2], expected[5, 2] = 0, Validity.DEAD
    return counts, flat, expected


def test_each_reason_is_stored_and_read_back(run):
    counts, flat, expected = flawed()
    np.save("flat.npy", flat)
    imported(counts, flats=flat).save("saved.h5")
    run("import counts.npy --flats flat.npy --spectrum 80 --angles 0:180 --pitch 1 --no-check-data -o streamed.h5")
    for name in ("saved.h5", "streamed.h5"):
        with h5py.File(name) as file:
            assert np.array_equal(file["channels/0/validity"], expected) and file.attrs["format_version"] == 4
        sinogram = nkm.Scan.load(name).channels[0].sinogram
        assert np.array_equal(validity_of(sinogram), expected)
        assert sinogram[expected == 0] == pytest.approx(np.log(AIR / COUNTS)[expected == 0], abs=1e-6)


def test_a_validity_written_by_hand_is_obeyed_or_refused():
    imported(COUNTS).save("scan.h5")
    with h5py.File("scan.h5", "a") as file:
        assert "validity" not in file["channels/0"]
        file["channels/0/validity"] = 2 * (np.arange(8) == 3)
    assert np.array_equal(np.isnan(nkm.Scan.load("scan.h5").channels[0].sinogram).all(axis=(0, 1)), np.arange(8) == 3)
    with h5py.File("scan.h5", "a") as file:
        file["channels/0/validity"][0] = 9
    with pytest.raises(nkm.InputError, match="may hold only"):
        nkm.Scan.load("scan.h5")


@pytest.mark.parametrize(("version", "meaning"), [(1, Validity.DEAD), (2, Validity.DEAD), (3, Validity.ZERO_COUNT)])
def test_infinity_means_what_it_did_in_each_format(version, meaning):
    shutil.copy(SAMPLES / f"scan-v{version}.h5", "scan.h5")
    with h5py.File("scan.h5", "a") as file:
        file["channels/0/sinogram"][1, ..., 2] = np.inf
    assert (validity_of(nkm.Scan.load("scan.h5").channels[0].sinogram[1, ..., 2]) == meaning).all()


@pytest.mark.parametrize(
    ("dtype", "flag"), [("i4", -1), ("i4", -2), ("u4", 2**32 - 1), ("f4", -1), ("i2", 0), ("u2", 65535)]
)
def test_flagged_dead_and_full_cells_stay_out_of_their_bins(dtype, flag):
    counts = np.full((6, 4, 8), 500, dtype)
    counts[:, 1, 3] = flag
    assert imported(counts, bin=2).channels[0].sinogram == pytest.approx(np.log(2), abs=1e-6)


@pytest.mark.parametrize(("kind", "value", "dead"), [("log", 1.0, np.inf), ("transmission", np.exp(-1), 0)])
def test_dead_cells_stay_out_of_the_bins_of_other_kinds(kind, value, dead):
    values = np.full((6, 4, 8), value)
    values[:, 1, 3] = dead
    assert imported(values, bin=2, kind=kind, flats=None).channels[0].sinogram == pytest.approx(1, abs=1e-6)


def test_true_zeros_and_noise_below_zero_are_binned_as_counts():
    counts = np.full((6, 4, 8), 8, "i2")
    counts[0, 0, :4] = 0, -1, -3, 8
    assert np.exp(-imported(counts, bin=2).channels[0].sinogram[0, 0, :2]) * AIR == pytest.approx([15 / 4, 21 / 4])


@pytest.mark.parametrize("in_flats_too", [True, False])
@pytest.mark.parametrize(("counter", "spoilt"), [(0, [0]), (1, [0, 1]), (2, [1, 2])])
def test_a_dead_threshold_masks_both_bins_that_need_it(counter, spoilt, in_flats_too):
    over, air = COUNTS[:, :3].cumsum(axis=1)[:, ::-1].copy(), np.repeat([[3000], [2000], [1000]], 8, axis=1)
    over[:, counter, 4] = 0
    air[counter, 4] *= not in_flats_too
    spectra = [*light_tubes(), nkm.Spectrum([90], [1])]
    scan = imported(over, spectra, flats=air, axes="views,bins,columns", counters="thresholds")
    for index, channel in enumerate(scan.channels):
        assert np.array_equal(~np.isfinite(channel.sinogram).all(axis=0), (np.arange(8) == 4) & (index in spoilt))


def test_a_bin_that_hardly_counts_does_not_mask_its_group():
    counts, air = COUNTS[:, :2].copy(), np.array([[AIR] * 8, [1, 0, 2, 0, 0, 1, 0, 1]])
    counts[:, 1] = 0
    assert np.isfinite(
        imported(counts, light_tubes(), flats=air, axes="views,bins,columns", bins="0:2").channels[0].sinogram
    ).all()


def test_numpy_masks_act_as_nan_wherever_arrays_are_taken():
    flats = np.ma.masked_array(np.full((3, 4, 8), AIR), False)
    flats[0, 0, 0], flats[:, 1, 1] = 7, 7
    sinogram = imported(COUNTS, flats=np.ma.masked_equal(flats, 7)).channels[0].sinogram
    assert sinogram[:, 0, 0] == pytest.approx(np.log(AIR / COUNTS[:, 0, 0])) and np.isnan(sinogram[:, 1, 1]).all()

    beam, dead = nkm.ParallelBeam(turn(90), 48, 1.0), np.broadcast_to(np.arange(48) // 4 == 1, (90, 48))
    shadow = np.sqrt(np.maximum(100 - (beam.positions() - 2 - 5 * np.cos(beam.angles)[:, None]) ** 2, 0)) / 5
    assert nkm.find_axis(np.ma.masked_array(np.where(dead, 6, shadow), dead), beam.angles) == pytest.approx(
        25.5, abs=0.1
    )
    photons = nkm.Channel(shadow, light_tubes()[0], beam, np.ma.masked_array(np.full(48, 9.0), dead[0])).photons
    assert np.array_equal(photons == 0, dead[0])
    readings = [np.ma.masked_array([2.0, 2.0], [True, False]), np.ma.masked_array([1.5, 1.5])]
    assert nkm.decompose(readings, light_tubes(), ["water", "bone"]).status[0] == nkm.Status.INVALID_DATA


@pytest.mark.parametrize("darks", [-1, np.random.default_rng(0).integers(-1, 2, (4, 8))])
def test_a_dark_field_may_be_negative(darks):
    assert imported(COUNTS, darks=darks).channels[0].sinogram == pytest.approx(
        np.log((AIR - darks) / (COUNTS - darks)), abs=1e-6
    )


def test_stuck_elements_and_dead_lines_stay_out_of_their_bins():
    counts = np.random.default_rng(0).integers(498, 503, (12, 4, 12))
    counts[:, 1, 5], counts[3, 2] = 30_000, 0
    assert imported(counts, bin=2).channels[0].sinogram == pytest.approx(np.log(2), abs=0.005)
