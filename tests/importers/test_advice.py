"""Following a refusal's advice works, and titles and names are read as they are meant."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import nkm_gpu as nkm
from nkm_gpu.importers.tables.wedge import read_wedge
from tests.helpers import materials

SINOGRAM = np.tile(3 * np.sqrt(np.maximum(1 - np.linspace(-1.5, 1.5, 16) ** 2, 0)), (12, 1))


def test_a_field_of_a_matlab_struct_is_read_by_the_name_that_is_offered():
    savemat("low.mat", {"data": {"sinogram": SINOGRAM, "other": SINOGRAM + 1}})
    with pytest.raises(nkm.InputError) as refusal:
        nkm.read_projections("low.mat")
    name = re.search(r"[\w.]*sinogram", str(refusal.value))[0]
    scan = nkm.import_scan([f"low.mat::{name}"], [nkm.Spectrum([60], [1])], angles="0:180", pitch=1)
    np.testing.assert_allclose(scan.channels[0].sinogram, SINOGRAM, atol=1e-6)


def test_channels_from_files_of_one_name_are_told_apart():
    for folder in ("low", "high"):
        Path(folder).mkdir()
        np.save(f"{folder}/data.npy", SINOGRAM)
    scan = nkm.import_scan(["low/data.npy", "high/data.npy"], [nkm.Spectrum([60], [1])] * 2, angles="0:180", pitch=1)
    assert [channel.name for channel in scan.channels] == ["low/data.npy", "high/data.npy"]


@pytest.mark.parametrize(
    ("titles", "values"),
    [
        ("PMMA (mm),Al (mm)", (20, 5)),
        ("PMMA 1.18 g/cm3 (mm),Al 2.7 g/cm3 (mm)", (20, 5)),
        ("Alu (mm),PMMA (mm)", (5, 20)),
        ("aluminium [cm],PMMA [cm]", (0.5, 2)),
        ("PMMA (g cm-2),Al (mm)", (2 * nkm.Material.named("PMMA").density, 5)),
    ],
)
def test_a_wedges_titles(titles, values):
    rows = [[*np.multiply(values, step), 0.3 * step] for step in range(4)]
    np.savetxt("wedge.csv", rows, "%g", ",", header=f"{titles},low", comments="")
    plates = materials("PMMA", "Al")
    paths = read_wedge("wedge.csv", plates, 1, None)[1]
    assert paths[:, 1] == pytest.approx([2 * plates[0].density, 0.5 * plates[1].density], 1e-4)
