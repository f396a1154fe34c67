"""Scans whose data lie in other files."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import nkm_gpu as nkm
from tests.helpers import small_scan


def make_virtual(path, name, source, views=slice(None), shape=(24, 24), **options):
    layout = h5py.VirtualLayout(shape, float)
    layout[views] = h5py.VirtualSource(source, "data", shape)[views]
    with h5py.File(path, "a") as file:
        file.pop(name, None)
        file.create_virtual_dataset(name, layout, **options)


@pytest.fixture
def nested():
    """scan.h5 takes a sinogram from middle.h5, which takes it from raw.h5."""
    scan = small_scan(8)[0]
    scan.save("scan.h5")
    with h5py.File("raw.h5", "w") as file:
        file["data"] = scan.channels[0].sinogram
    make_virtual("middle.h5", "data", "raw.h5")
    make_virtual("scan.h5", "channels/0/sinogram", "middle.h5")
    return scan


def test_the_files_behind_a_scan_are_inputs(nested):
    assert np.array_equal(nkm.Scan.load("scan.h5").channels[0].sinogram, nested.channels[0].sinogram)
    with pytest.raises(nkm.InputError, match="is an input"):
        nkm.reconstruct_file("scan.h5", "raw.h5", overwrite=True)
    Path("other").mkdir()
    nested.save("other/raw.h5")
    with pytest.raises(nkm.InputError, match="is an input"):
        nkm.reconstruct_batch(["scan.h5", "other/raw.h5"], ".", overwrite=True, workers=1)


@pytest.mark.parametrize("fault", ["dangling", "less than", "never written", "values mapped"])
def test_data_that_are_not_there_are_not_zeros(nested, fault):
    if fault == "values mapped":
        make_virtual("middle.h5", "data", "raw.h5", slice(0, 20))
    else:
        Path("raw.h5").unlink()
    if fault in ("less than", "never written"):
        with h5py.File("raw.h5", "w") as file:
            file.create_dataset("data", (20 if fault == "less than" else 24, 24), float, chunks=(4, 24))[:20] = 1
    with pytest.raises(nkm.InputError, match=fault):
        nkm.Scan.load("scan.h5")


def test_gaps_filled_with_nan_are_masked_rays(nested):
    make_virtual("middle.h5", "data", "raw.h5", slice(0, 20), fillvalue=np.nan)
    assert np.isnan(nkm.Scan.load("scan.h5").channels[0].sinogram).sum() == 4 * 24
