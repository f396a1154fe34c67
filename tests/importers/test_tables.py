import numpy as np
import pytest

import nkm_gpu as nkm
from tests.helpers import outside

ENERGIES = np.arange(20.5, 80, 2)
WEIGHTS = np.round(1500 * np.exp(-(((ENERGIES - 45) / 15) ** 2)) + 0.25, 2)
MEAN = ENERGIES @ WEIGHTS / WEIGHTS.sum()
IODINE = ["20 25.43", "30 8.561", "33.1694 6.553", "33.1694 35.82", "40 22.10", "60 7.579", "100 1.942"]


def rows(form, scale=1):
    return "".join(form.format(energy * scale, weight) + "\n" for energy, weight in zip(ENERGIES, WEIGHTS, strict=True))


def written(folder, content):
    (path := folder / "table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


SPECTRA = {
    "spaces": rows("  {}   {}"),
    "commas and a header": "energy,fluence\n" + rows("{},{}"),
    "comma and space": rows("{}, {}"),
    "quoted": rows('"{}","{}"'),
    "tabs, CRLF, BOM": "\ufeff" + rows("{}\t{}\r"),
    "old Mac": rows("{} {}").replace("\n", "\r"),
    "UTF-16": rows("{};{}").encode("utf-16"),
    "UTF-16 without a mark": rows("{};{}").encode("utf-16-le"),
    "a legacy code page": ("# 12° anode, 50 µm\n" + rows("{} {}")).encode("cp1252"),
    "decimal commas": "Energie;Fluenz\n" + rows("{};{}").replace(".", ","),
    "decimal commas and spaces": rows("{} {}").replace(".", ","),
    "quoted decimal commas": rows('"{}"|"{}"').replace(".", ",").replace("|", ","),
    "thousands": rows("{}\t{:,.2f}"),
    "European thousands": rows("{};{:,.2f}").translate(str.maketrans(",.", ".,")),
    "Fortran": rows("{:.4E} {:.6E}").replace("E", "D"),
    "eV": rows("{:.0f} {}", 1000),
    "MeV": rows("{:.4f} {}", 0.001),
    "a declared unit": "Mean energy: 45 keV\nE (MeV) photons/keV\n" + rows("{:.4f} {}", 0.001),
    "bare numbers round it": "30\n120 2.5\n" + rows("{} {}") + "7.0\n",
    "prose round it": "Tube 80 kVp 12 deg\n\n" + rows("{} {}") + "\nTotal 1234 photons in 30 bins\n",
    "rows for columns": "keV," + ",".join(map(str, ENERGIES)) + "\nN," + ",".join(map(str, WEIGHTS)),
    "energies second": "fluence,energy\n" + rows("{1},{0}"),
    "energies second, unnamed": rows("{1} {0}"),
    "a total": rows("{},{}") + "Total,1234",
    "descending": "".join(reversed(rows("{} {}").splitlines(True))),
    "an index column": ",e,w\n"
    + "".join(f"{index},{line}" for index, line in enumerate(rows("{},{}").splitlines(True))),
    "empty cells and rows": rows(",{},{},,\n,,,,"),
    "lower edges": "".join(f"{(e - 1) * 1e3} {w}\n" for e, w in zip([*ENERGIES, 80.5], [*WEIGHTS, -1], strict=True)),
}


@pytest.mark.parametrize("kind", SPECTRA)
def test_kinds_of_spectrum_file(tmp_path, kind):
    assert nkm.Spectrum.read(written(tmp_path, SPECTRA[kind])).mean_energy == pytest.approx(MEAN, rel=1e-9)


@pytest.mark.parametrize("per_kev", [True, False])
def test_uneven_grids(tmp_path, per_kev):
    energies = np.concatenate([np.arange(10, 44, 2), np.arange(44, 50, 0.25), np.arange(50, 110, 2)])
    values = np.exp(-(((energies - 55) / 14) ** 2)) * (1 if per_kev else np.gradient(energies))
    np.savetxt(tmp_path / "uneven.txt", np.transpose([energies, values]))
    assert nkm.Spectrum.read(tmp_path / "uneven.txt").mean_energy == pytest.approx(55, abs=0.02)


@pytest.mark.parametrize(
    ("content", "message", "option", "mean"),
    [
        (rows("{0} 1 {1}"), "column=", {"column": 3}, MEAN),
        ("1 1\n2 1\n3 1", "energy_unit=", {"energy_unit": "MeV"}, 2000),
        ("30 1\n40 1\n80 2", "values=", {"values": "counts"}, 57.5),
        ("30;1,000\n40;3,000", "decimal=", {"decimal": "."}, 37.5),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, content, message, option, mean):
    with pytest.raises(nkm.InputError, match=message):
        nkm.Spectrum.read(written(tmp_path, content))
    assert nkm.Spectrum.read(written(tmp_path, content), **option).mean_energy == pytest.approx(mean)


@pytest.mark.parametrize("line", [0, 1, 14, 28, 29])
@pytest.mark.parametrize(
    "damage", ["{},", "{},n/a", "{},NaN", "{},1,2", "{},#REF!", "NaN,{}", ",{}", "#DIV/0!,{}", "about {},1"]
)
def test_a_damaged_row_is_never_skipped(tmp_path, line, damage):
    lines = rows("{},{}").splitlines()
    lines[line] = damage.format(ENERGIES[line])
    with pytest.raises(nkm.InputError, match=f"line {line + 1} "):
        nkm.Spectrum.read(written(tmp_path, "\n".join(lines)))


@pytest.mark.parametrize(
    "lines",
    [
        IODINE,
        IODINE[::-1],
        [*IODINE[:3], f"K {IODINE[3]}", *IODINE[4:]],
        [*IODINE[:3], f"53 K {IODINE[3]}", *IODINE[4:]],
        [f"{float(line.split()[0]) * 1e3:.1f};{line.split()[1]}" for line in IODINE],
        [f"{float(line.split()[0]) / 1e3:.5E}|{line.split()[1]}" for line in IODINE],
    ],
)
def test_kinds_of_attenuation_file(tmp_path, lines):
    material = nkm.Material.read(written(tmp_path, "\n".join(lines)))
    assert material.at([33.1693, 33.1695, 60, 600**0.5]) == pytest.approx(
        [6.553, 35.82, 7.579, (25.43 * 8.561) ** 0.5], rel=1e-4
    )


def test_two_materials_in_a_table_need_a_choice(tmp_path):
    path = written(tmp_path, "20 4.0 0.81\n60 0.315 0.206\n100 0.186 0.171")
    with pytest.raises(nkm.InputError, match="column="):
        nkm.Material.read(path)
    assert nkm.Material.read(path, column=3).at(60) == pytest.approx(0.206)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("spekpy_80kVp.spk", 42.90),
        ("tungsten_tar7.0_80_filt.dat", 46.97),
        ("xcist_kVp80_tar7_bin1.dat", 48.57),
        ("W28kVp_Rh50um_Be1mm.spc", 19.25),
        ("xpecgen_80kVp_rows.csv", 43.39),
        ("xspect_spectra.80", 25.69),
    ],
)
def test_outside_spectra(name, mean):
    assert nkm.Spectrum.read(outside(f"spectra/{name}")).mean_energy == pytest.approx(mean, abs=0.005)


@pytest.mark.parametrize(
    "name", ["mirt_iodine_2col.txt", "xaamdi_labelled_Z53.txt", "mirt_water_3col.txt", "xcom_water_5col.txt"]
)
def test_outside_attenuation(name):
    energies, values = ([60], [0.206]) if "water" in name else ([33.1693, 33.1695, 60], [6.553, 35.82, 7.579])
    assert nkm.Material.read(outside(f"attenuation/{name}")).at(energies) == pytest.approx(values, rel=1e-3)
