"""A photon counter's bins, from one array or from a file for each."""

import h5py
import numpy as np
import pytest
import SimpleITK
import tifffile
from scipy.io import savemat

import nkm_gpu as nkm

RANDOM, AXES = np.random.default_rng(0), ["views", "bins", "rows", "columns"]
TUBE, DETECTOR = nkm.Spectrum.tube(120, bin_width=2), nkm.Detector.photon_counting([25, 45, 65, 85], resolution=6)
AIR = RANDOM.poisson(40_000 * DETECTOR.efficiency(TUBE)[:, None, None], (4, 3, 5))
COUNTS = RANDOM.poisson(AIR * RANDOM.uniform(0.2, 0.9, (6, 1, 3, 5)))


def imported(sources, spectra=(TUBE,), **options):
    given = {"detector": DETECTOR, "angles": "0:180", "pitch": 1, "check_data": False, "axes": ",".join(AXES)}
    return nkm.import_scan(sources, spectra, **given | options)


def assert_holds(scan, counts=COUNTS, air=AIR):
    found = np.stack([channel.sinogram for channel in scan.channels], axis=1)
    np.testing.assert_allclose(found, np.log(air / counts), atol=1e-5)


def saved(name, kind, values):
    if kind == "h5":
        with h5py.File(f"{name}.h5", "w") as file:
            file["entry/data"] = values
        return f"{name}.h5::/entry/data"
    savemat(f"{name}.mat", {"values": values}) if kind == "mat" else np.save(f"{name}.npy", values)
    return f"{name}.{kind}"


@pytest.mark.parametrize("kind", ["npy", "h5", "mat"])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (0, 2, 3, 1), (3, 2, 1, 0)])
def test_the_bins_may_lie_along_any_axis(kind, order):
    flats = saved("air", kind, np.squeeze(AIR[None].transpose(order), order.index(0)))
    scan = imported([saved("data", kind, COUNTS.transpose(order))], flats=flats, axes=[AXES[k] for k in order])
    assert_holds(scan)
    assert [channel.spectrum for channel in scan.channels] == list(DETECTOR.spectra(TUBE))
    assert np.mean(scan.channels[2].photons) == pytest.approx(AIR[2].mean())


def test_pages_of_a_tiff_are_bins_if_that_is_said_and_are_asked_about_if_not():
    for view, pages in enumerate(COUNTS.astype("u2")):
        tifffile.imwrite(f"view{view}.tif", pages, photometric="minisblack")
    tifffile.imwrite("air.tif", AIR.astype("u2"), photometric="minisblack")
    assert_holds(imported(["view*.tif"], flats="air.tif"))
    with pytest.raises(nkm.InputError, match="views,bins,rows,columns"):
        nkm.read_projections("view*.tif", flats=40_000)


def test_a_vector_metaimage_has_its_bins_last():
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(np.moveaxis(COUNTS, 1, -1).astype("f4"), True), "data.mha")
    assert_holds(imported(["data.mha"], flats=np.moveaxis(AIR, 0, -1), axes=None))


@pytest.mark.parametrize("in_one_file", [True, False])
def test_counters_of_all_photons_over_a_threshold_become_bins(in_one_file):
    over, air = COUNTS[:, ::-1].cumsum(axis=1)[:, ::-1], AIR[::-1].cumsum(axis=0)[::-1]
    if in_one_file:
        scan = imported([saved("data", "npy", over)], flats=air, counters="thresholds")
    else:
        sources = [saved(f"data{k}", "npy", over[:, k]) for k in range(4)]
        scan = imported(sources, flats=list(air), counters="thresholds", axes=None)
    assert_holds(scan)
    assert np.mean(scan.channels[0].photons) == pytest.approx(AIR[0].mean())


def test_bins_are_summed_and_left_out():
    scan = imported([saved("data", "npy", COUNTS)], flats=AIR, bins="1:3,3")
    assert_holds(scan, np.add.reduceat(COUNTS, [1, 3], axis=1), np.add.reduceat(AIR, [1, 3]))
    wide = nkm.Detector.photon_counting([45, 85], resolution=6).spectra(TUBE)[0]
    assert scan.channels[0].spectrum.mean_energy == pytest.approx(wide.mean_energy, abs=0.1)
    for bins in ("2,1", "0:5", "x", "0:2,1:3"):
        with pytest.raises(nkm.InputError, match="bins must list"):
            imported(["data.npy"], flats=AIR, bins=bins)


def test_flats_for_each_view_are_used_view_by_view():
    flats = AIR * np.linspace(1, 2, 6)[:, None, None, None]
    assert_holds(imported([saved("data", "npy", COUNTS)], flats=saved("air", "npy", flats)), air=flats)


def test_a_wrong_number_of_thresholds_is_refused():
    with pytest.raises(nkm.InputError, match="4 bins, and there are 2 spectra"):
        imported([saved("data", "npy", COUNTS)], flats=AIR, detector=nkm.Detector.photon_counting([25, 60]))
