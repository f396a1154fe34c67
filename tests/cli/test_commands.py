import fcntl
import json
import os
import pty
import signal
import struct
import subprocess
import termios
import time

import h5py
import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.jobs import checkpoint
from nkm_gpu.jobs.file_job import Job
from tests.helpers import COMMAND, NAMES, ROOT, command, error, small_scan
from tests.importers import test_import


@pytest.fixture
def scan(tmp_path):
    made = small_scan(matched=True, photons=1e6)[0]
    made.save(tmp_path / "scan.h5")
    return made


def test_flags_override_the_config(run, scan, tmp_path):
    (tmp_path / "c.yaml").write_text("size: 9\nmax_epochs: 2\nmaterials: [water, iodine]\nvmis: [70]")
    assert "one-step on cpu, 2 epochs" in run(
        "reconstruct scan.h5 -o r.h5 --config c.yaml --size 16 --materials water,bone --bounds 0: --device cpu"
    )
    result = nkm.Result.load("r.h5")
    assert np.array_equal(
        result.images,
        nkm.reconstruct(
            scan, NAMES, nkm.Grid(16, 1.5 + 0.02 / 16), max_epochs=2, bounds=(0, None), device="cpu"
        ).images,
    )
    assert sorted(os.listdir()) == ["c.yaml", "r.h5", "scan.h5"]


def test_the_other_commands(run, scan, tmp_path):
    run("reconstruct scan.h5 -o r.h5")
    assert nkm.Result.load("r.h5").images.shape == (2, 49, 49)
    assert "2,304 of 2,304 rays converged" in run("decompose scan.h5 -o d.h5")
    for name, word in (("scan", "matched rays"), ("r", "water, bone"), ("d", "decomposition")):
        assert word in run(f"show {name}.h5 -o {name}.png") and (tmp_path / f"{name}.png").read_bytes().startswith(
            b"\x89PNG"
        )
    assert "guarantee does not hold" in run("check scan.h5")
    assert "42.9, 82.0" in run("check --spectrum 80 --spectrum 140,Al=2.5,Cu=1 --materials water,iodine")
    assert "Wrote r.tif" in run("export r.h5 -o r.tif --vmi 70")
    test_import.nxtomo(tmp_path)
    assert "column 14.30" in run("import scan.nx -o i.h5 --spectrum 80 --pitch 5 --length-unit mm --axis auto --rows 1")
    assert error(nkm.Scan.load("i.h5").channels[0].sinogram, test_import.SINOGRAM[:, 1]) < 1e-4
    assert "never overwritten" in run("import scan.nx -o frames.h5 --overwrite --spectrum 80 --pitch 5", 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kvp_switching", "dual_source", "dual_layer", "photon_counting", "cone_beam"])
def test_example_configs(run, name):
    config = ROOT / "configs" / f"{name}.yaml"
    run(f"simulate --config {config} -o scan.h5")
    run(f"reconstruct scan.h5 --config {config} -o r.h5")
    result = nkm.Result.load("r.h5")
    x, y, _ = result.grid.coordinates()
    brain = result.vmi(70, unit="HU").reshape(result.grid.extent[::-1])[result.grid.extent[2] // 2][
        np.hypot(x + 4, y[:, None] + 2) < 1.5
    ]
    assert result.converged and brain.mean() == pytest.approx(50, abs=8) and brain.std() < 20


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct gone.h5 -o r.h5", "does not exist"),
        ("reconstruct cut.h5 -o r.h5", "truncated"),
        ("reconstruct scan.h5 -o cut.h5", "--overwrite"),
        ("reconstruct scan.h5 -o link.h5 --overwrite", "never overwritten"),
        ("reconstruct scan.h5 -o scan.h5/r.h5", "cannot be written"),
        ("reconstruct scan.h5 -o r.h5 --materials water,bonne", "Did you mean 'bone'"),
        ("reconstruct scan.h5 -o r.h5 --vmis 7000", "covers"),
        ("reconstruct scan.h5 -o r.h5 --size 40000", "GB of memory"),
        ("simulate -o r.h5 --config scan.h5", "not a text file"),
        ("export scan.h5 -o r.tif", "not an nkm-gpu result"),
    ],
)
def test_bad_input_exits_2_before_any_work(run, scan, tmp_path, monkeypatch, line, message):
    (tmp_path / "cut.h5").write_bytes((tmp_path / "scan.h5").read_bytes()[:3000])
    (tmp_path / "link.h5").symlink_to("scan.h5")
    monkeypatch.setattr(Job, "solve", None)
    printed = run(line, 2)
    assert (
        message in printed and printed.count("error:") == 1 and sorted(os.listdir()) == ["cut.h5", "link.h5", "scan.h5"]
    )


def test_names_from_files_stay_text(run, scan):
    with h5py.File("scan.h5", "r+") as file:
        file["channels/0"].attrs["name"] = "$\\frac{$ \x1b[2J"
    assert "\x1b" not in run("show scan.h5 -o scan.png")


@pytest.mark.slow
def test_progress_shows_only_on_a_terminal(scan, tmp_path):
    arguments = ["reconstruct", tmp_path / "scan.h5", "-o", tmp_path / "r.h5", "--overwrite", "--device", "cpu"]
    assert "epochs/s" not in command(*arguments).stderr
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    subprocess.run([*COMMAND, *arguments], stderr=terminal, check=True)
    shown = os.read(screen, 1 << 16)
    # The number of epochs is not known ahead, so the bar does not count toward their limit.
    assert b"epochs/s" in shown and b"stops at 0.07" in shown and b"/60" not in shown


class Interrupted(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"regularization": 0}, {"bounds": (0, None)}, {"strategy": "random"}, {"strategy": "theta"}]
)
@pytest.mark.parametrize(("slices", "saves"), [(0, 2), (20, 6)])
def test_resuming_gives_the_unbroken_result(tmp_path, monkeypatch, options, slices, saves):
    scan, _, grid = small_scan(6, slices=slices, photons=1e5)
    scan.save(tmp_path / "scan.h5")
    options, offer, offered = options | {"max_epochs": 5, "tolerance": 0}, checkpoint.FileCheckpoint.offer, []

    def failing(self, state):
        offer(self, state)
        offered.append(state)
        if len(offered) == saves:
            raise Interrupted

    def reconstruct(**more):
        nkm.reconstruct_file(
            tmp_path / "scan.h5", tmp_path / "r.h5", NAMES, grid, checkpoint_seconds=0, **options | more
        )

    monkeypatch.setattr(checkpoint.FileCheckpoint, "offer", failing)
    with pytest.raises(Interrupted):
        reconstruct()
    with pytest.raises(nkm.InputError, match="other data or settings"):
        reconstruct(resume=True, seed=1)
    reconstruct(resume=True, threads=1)
    resumed, unbroken = nkm.Result.load(tmp_path / "r.h5"), nkm.reconstruct(scan, NAMES, grid, **options)
    assert np.array_equal(resumed.images, unbroken.images) and [line[:3] for line in resumed.history] == [
        line[:3] for line in unbroken.history
    ]
    parts = 1 if not slices else 20 if options.get("strategy") == "theta" else 2
    assert len(offered) == 4 * parts and sorted(path.name for path in tmp_path.iterdir()) == ["r.h5", "scan.h5"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_resuming_after_a_real_signal(tmp_path, number):
    scan, _, grid = small_scan(48, photons=1e5)
    scan.save(tmp_path / "scan.h5")
    line = [
        "reconstruct",
        "scan.h5",
        "-o",
        "r.h5",
        "--size",
        "48",
        "--pixel-size",
        "0.3",
        "--max-epochs",
        "40",
        "--tolerance",
        "0",
        "--device",
        "cpu",
        "--checkpoint-seconds",
        "0",
    ]
    with subprocess.Popen(
        [*COMMAND, *line],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        wait_for((tmp_path / "r.h5.partial" / "state-000000.h5").exists)
        child.send_signal(number)
        assert b"Traceback" not in child.communicate()[1] and child.returncode and not (tmp_path / "r.h5").exists()
    small_scan(48, photons=1e5, seed=1)[0].save(tmp_path / "other.h5")
    assert command(line[0], "other.h5", *line[2:], "--resume", cwd=tmp_path).returncode == 2
    assert "Resuming" in command(*line, "--resume", cwd=tmp_path).stderr
    unbroken = nkm.reconstruct(scan, NAMES, nkm.Grid(grid.shape, 0.3), max_epochs=40, tolerance=0, device="cpu")
    assert np.array_equal(nkm.Result.load(tmp_path / "r.h5").images, unbroken.images)


def test_batch_reports_each_scan_and_fails_if_one_does(run, scan, tmp_path):
    assert "failed" in run("batch scan.h5 gone.h5 -o out --workers 1 --size 8", 1)
    assert [line["status"] for line in json.loads((tmp_path / "out" / "summary.json").read_text())] == [
        "done",
        "failed",
    ]
    assert "skipped" in run("batch scan.h5 -o out --size 8")
