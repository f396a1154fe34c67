import csv
import re
from pathlib import Path

import pytest
import typer.main

import nkm_gpu as nkm
from nkm_gpu.cli import app
from tests.helpers import command, small_scan

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_no_flag_is_dropped_when_it_is_repeated(run, name):
    for flag in COMMANDS[name].params:
        if flag.param_type_name == "option" and not flag.multiple:
            given = flag.opts[0] + ("" if flag.is_flag else " 1")
            assert "is given 2 times" in run(f"{name} {given} {given}", 2)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_free_of_pythons_words(run, name):
    assert not re.findall(r"\b(?:None|True|False|callable)\b|`", run(f"{name} --help"))


def test_lists_add_up_and_an_ordinary_run_is_quiet():
    small_scan(8, photons=1e6)[0].save("scan.h5")
    done = command("reconstruct", "scan.h5", "--materials", "water", "--materials", "iodine", "-o", "r.h5")
    assert [material.name for material in nkm.Result.load("r.h5").materials] == ["water", "iodine"]
    assert not re.search("cupy|checkpoint", done.stdout + done.stderr, re.IGNORECASE)


def test_the_version_and_completion(run):
    assert nkm.__version__ in run("--version") and "--show-completion" in run("--help")


def test_a_batch_writes_one_table_of_regions(run):
    for name in "ab":
        small_scan(8, photons=1e6, seed=ord(name))[0].save(f"{name}.h5")
    run("batch a.h5 b.h5 -o out --workers 1 --no-reports --region middle:0,0,3")
    (table,) = Path("out").glob("*.csv")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert {Path(row["scan"]).stem for row in rows} == {"a", "b"} and {row["region"] for row in rows} == {"middle"}


def test_a_report_refuses_another_scan(run):
    nkm.reconstruct(small_scan(8)[0], max_epochs=1).save("r.h5")
    small_scan(8, views=30)[0].save("other.h5")
    assert "cannot be the result of" in run("report r.h5 --scan other.h5 -o page.html", 2)
