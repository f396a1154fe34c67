import pytest

import nkm_gpu as nkm
from nkm_gpu.jobs.config import Config, read_config

BOMB = "a: &a [x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{', '.join(['*' + a] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


def read(folder, content, encoding="utf-8"):
    (folder / "config.yaml").write_text(content, encoding=encoding)
    return read_config(folder / "config.yaml", Config)[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_numbers_as_people_write_them(tmp_path, encoding):
    config = read(
        tmp_path,
        "# 5 µm\ntolerance: 1e-6\r\nmax_epochs: 010\nregularization: 2\nbounds: [0, null]\ncheck_data: no",
        encoding,
    )
    assert config.options() == {
        "tolerance": 1e-6,
        "max_epochs": 10,
        "regularization": 2,
        "bounds": (0, None),
        "check_data": False,
    }
    assert read(tmp_path, "").options() == {}


def test_materials_and_paths_relative_to_the_config(tmp_path):
    (tmp_path / "mine.txt").write_text("20 0.81\n60 0.206\n")
    config = read(tmp_path, "materials: [NO, {file: mine.txt}, {name: brine, fractions: {water: 0.9, NaCl: 0.1}}]")
    built = [entry.build() for entry in config.materials]
    assert [material.name for material in built] == ["NO", "mine", "brine"] and built[1].at(60) == pytest.approx(0.206)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("max_epoch: 3", "unknown key 'max_epoch'. Did you mean 'max_epochs'"),
        ("regularisation: 3", "Did you mean 'regularization'"),
        ("simulate: {sources: [{spectrum: {kvpp: 80}}]}", "Did you mean 'kvp'"),
        ("size: 3\nsize: 4", "given twice"),
        ("size: true", "size: .*integer"),
        ("pixel_size: 0,1", "pixel_size: .*number"),
        ("simulate:\n\tsize: 3", "line 2 is indented with a tab"),
        ("- a", "must be a mapping"),
        ("size: [", "not valid YAML"),
        ("size: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("[" * 5000, "not valid YAML"),
        (BOMB, "expands to over"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_configs(tmp_path, content, message):
    with pytest.raises(nkm.InputError, match=message):
        read(tmp_path, content)
