"""Each damaged input either parses or raises InputError."""

import contextlib
import shutil

import h5py
import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.importers.files import files_of
from nkm_gpu.jobs.config import Config, read_config
from tests.helpers import ROOT, SAMPLES
from tests.importers import test_import
from tests.importers.test_tables import IODINE, SPECTRA

PIECES = [
    b"",
    b"\n",
    b",",
    b";",
    b" ",
    b"-",
    b"e999",
    b"\0",
    b"\xff",
    b'"',
    b"#",
    b"nan",
    b"K",
    b":",
    b"[",
    b"{",
    b"*a",
    b"!!int ",
    b"0",
    b"\t",
]
ODD_VALUES = [
    "text",
    -1,
    0,
    np.nan,
    1e300,
    [1, 2],
    np.zeros((0,)),
    np.ones((2, 2, 2, 2)),
    True,
    1j,
    h5py.Empty("f4"),
    np.bytes_(b"\xff"),
]


def mutations(original, seed, count):
    random = np.random.default_rng(seed)
    for _ in range(count):
        content = bytearray(original)
        for _ in range(random.integers(1, 4)):
            start = int(random.integers(len(content) + 1))
            content[start : start + int(random.choice([0, 1, 1, 7, 200]))] = PIECES[random.integers(len(PIECES))]
        yield bytes(content)


def outcomes(read, path, contents):
    found = set()
    for content in contents:
        if content is not None:
            path.write_bytes(content)
        try:
            read(path)
            found.add("parsed")
        except nkm.InputError:
            found.add("refused")
    return found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("read", [nkm.Spectrum.read, nkm.Material.read])
def test_tables(tmp_path, read):
    texts = [
        text if isinstance(text, bytes) else text.encode()
        for text in [*SPECTRA.values(), *["\n".join(IODINE)] * 8, "30 1\n40 2"]
    ]
    contents = [content for seed, text in enumerate(texts) for content in mutations(text, seed, 40)]
    assert outcomes(read, tmp_path / "table", contents) == {"parsed", "refused"}


def test_configs(tmp_path):
    def read(path):
        for source in getattr(read_config(path, Config)[0].simulate, "sources", []):
            source.geometry.build()

    contents = mutations((ROOT / "configs" / "kvp_switching.yaml").read_bytes(), 0, 500)
    assert outcomes(read, tmp_path / "config.yaml", contents) == {"parsed", "refused"}


@pytest.mark.parametrize(
    ("kind", "name"), [(nkm.Scan, "scan"), (nkm.Result, "result"), (nkm.Decomposition, "decomposition")]
)
def test_our_files(tmp_path, kind, name):
    original, path, random = SAMPLES / f"{name}-v1.h5", tmp_path / "file.h5", np.random.default_rng(0)

    def edits():
        for _ in range(200):
            shutil.copy(original, path)
            with h5py.File(path, "r+") as file:
                names = ["/"]
                file.visit(names.append)
                node, value = file[random.choice(names)], ODD_VALUES[random.integers(len(ODD_VALUES))]
                if node.attrs and (node.name == "/" or random.random() < 0.7):
                    node.attrs[random.choice(list(node.attrs))] = value
                else:
                    place = node.name
                    del file[place]
                    with contextlib.suppress(TypeError):
                        file[place] = value
            yield None

    assert outcomes(kind.load, path, edits()) == {"parsed", "refused"}
    whole = original.read_bytes()
    assert outcomes(kind.load, path, [whole[:size] for size in range(0, len(whole), 997)]) == {"refused"}


@pytest.mark.parametrize("make", [test_import.npy, test_import.tiff_stack, test_import.mat, test_import.exchange])
def test_truncated_sources(tmp_path, make):
    source, options = make(tmp_path)
    whole = (path := files_of(source)[0][0]).read_bytes()
    cuts = [whole[:size] for size in range(0, len(whole) // 2, 61)]
    assert outcomes(
        lambda _: nkm.read_projections(source, **options | {"angles": test_import.DEGREES}), path, cuts
    ) == {"refused"}
