import os
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import nkm_gpu as nkm
from nkm_gpu.jobs import cluster
from nkm_gpu.projection.rows import RowSet
from nkm_gpu.solvers.row_action.kaczmarz import Kaczmarz
from tests.cli.test_commands import wait_for
from tests.helpers import COMMAND, NAMES, small_scan

GRID = small_scan()[2]


def saved(path, **options):
    scan = small_scan(photons=1e5, **options)[0]
    scan.save(path)
    return scan


def batch(scans, folder, **options):
    return nkm.reconstruct_batch(scans, folder, NAMES, GRID, device="cpu", **options)


def matches(outcome, scan, **options):
    return np.array_equal(
        nkm.Result.load(outcome.output).images, nkm.reconstruct(scan, NAMES, GRID, device="cpu", **options).images
    )


def test_names_reruns_and_shared_rows(tmp_path, monkeypatch):
    paths, out = [tmp_path / "a" / "scan.h5", tmp_path / "b" / "scan.h5"], tmp_path / "out"
    scans, planned, plan = [saved(path, seed=seed) for seed, path in enumerate(paths)], [], RowSet._traced
    monkeypatch.setattr(RowSet, "_traced", lambda rows: planned.append(rows) or plan(rows))
    batch(paths, tmp_path / "traced", workers=1, projector="exact")
    outcomes = batch(paths, out, workers=1)
    assert len(planned) == 1 and all(map(matches, outcomes, scans))
    changed = saved(paths[1], seed=7)
    assert [outcome.status for outcome in batch(paths, out, workers=1)] == ["skipped", "failed"]
    outcomes = batch(paths, out, workers=1, overwrite=True)
    assert [outcome.status for outcome in outcomes] == ["skipped", "done"] and matches(outcomes[1], changed)
    assert [outcome.status for outcome in batch(paths, out, workers=1, overwrite=True, max_epochs=2)] == [
        "done",
        "done",
    ]
    with pytest.raises(nkm.InputError, match="never overwritten"):
        batch(paths[:1], tmp_path / "a", overwrite=True)


def test_one_worker_for_each_gpu(mock, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    gpus = cluster.usable_gpus("auto")
    assert cluster.default_workers("auto", len(gpus), 10, None) == 2 and cluster.usable_gpus("cpu") == []
    assert [environment["CUDA_VISIBLE_DEVICES"] for environment in cluster.worker_environments(3, gpus)] == [
        "3",
        "5",
        "3",
    ]


@pytest.mark.slow
def test_local_workers_split_a_stack_and_a_bad_scan_fails_alone(tmp_path):
    pytest.importorskip("distributed")
    scans = [saved(tmp_path / "stack.h5", slices=40), saved(tmp_path / "one.h5")]
    (tmp_path / "bad.h5").write_text("not HDF5")
    bad, *good = batch([tmp_path / name for name in ("bad.h5", "stack.h5", "one.h5")], tmp_path / "out", workers=2)
    assert "not an HDF5 file" in bad.error and all(map(matches, good, scans))
    assert sorted(os.listdir(tmp_path / "out")) == ["one.h5", "stack.h5", "summary.json"]


@pytest.mark.slow
def test_a_cluster_is_private_and_pinned_and_survives_a_killed_worker(tmp_path):
    pytest.importorskip("distributed")
    options, stack = {"max_epochs": 40, "tolerance": 0}, saved(tmp_path / "stack.h5", slices=70)
    with cluster.local_client(2, ["7", "8"]) as client:
        assert set(client.run(lambda: __import__("os").environ["CUDA_VISIBLE_DEVICES"]).values()) == {"7", "8"}
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        assert {
            link.laddr.ip for process in family for link in process.net_connections() if link.status == "LISTEN"
        } == {"127.0.0.1"}
        before = set(client.run(os.getpid).values())

        def kill():
            wait_for(lambda: len(list((tmp_path / "out").glob("*.partial/state-*"))) >= 2)
            os.kill(min(before), signal.SIGKILL)

        (killer := threading.Thread(target=kill)).start()
        (outcome,) = batch(
            [tmp_path / "stack.h5"],
            tmp_path / "out",
            scheduler=client.scheduler.address,
            checkpoint_seconds=0,
            **options,
        )
        killer.join()
        assert not psutil.pid_exists(min(before))
    assert outcome.status == "done" and matches(outcome, stack, **options)
    assert sorted(os.listdir(tmp_path / "out")) == ["stack.h5", "summary.json"]


def test_a_batch_keeps_anothers_summary_and_fails_a_diverged_scan(monkeypatch):
    monkeypatch.setattr(Kaczmarz, "_image_sizes", lambda solver: np.array([np.inf]))
    small_scan(8)[0].save("scan.h5")
    Path("out").mkdir()
    Path("out/summary.json").write_text('{"my notes": 1}')
    with pytest.raises(nkm.InputError, match="summary.json exists"):
        nkm.reconstruct_batch(["scan.h5"], "out", workers=1)
    for _ in range(2):
        (outcome,) = nkm.reconstruct_batch(["scan.h5"], "new", workers=1, regularization=0)
        assert (outcome.status, outcome.stop_reason) == ("failed", "divergence")


@pytest.mark.slow
def test_ctrl_c_in_a_batch_prints_no_tracebacks():
    for name in "ab":
        small_scan(64, photons=1e5)[0].save(f"{name}.h5")
    options = [
        "batch",
        "a.h5",
        "b.h5",
        "-o",
        "out",
        "--workers",
        "2",
        "--tolerance",
        "0",
        "--max-epochs",
        "100000",
        "--checkpoint-seconds",
        "0.2",
    ]
    process = subprocess.Popen(
        [*COMMAND, *options],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    deadline = time.monotonic() + 90
    while len(list(Path("out").glob("*.partial/state*"))) < 2 and time.monotonic() < deadline:
        time.sleep(0.2)
    os.killpg(process.pid, signal.SIGINT)
    said = process.communicate(timeout=60)[1]
    assert process.returncode in (1, 130) and "Traceback" not in said and "distributed" not in said, said
