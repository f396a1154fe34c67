import os
import resource
import signal
import stat
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends.memory import free_host_bytes
from nkm_gpu.solvers.row_action.kaczmarz import Kaczmarz
from nkm_gpu.storage import writing
from tests.helpers import COMMAND, command, small_scan


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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


def test_permissions_are_kept_and_the_folder_is_synced(monkeypatch):
    scan, synced, sync = small_scan(4)[0], [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(stat.S_ISDIR(os.fstat(file).st_mode)) or sync(file))
    for mode in (0o600, 0o664):
        scan.save("~scan.h5")
        Path("~scan.h5").chmod(mode)
        scan.save("~scan.h5")
        assert stat.S_IMODE(Path("~scan.h5").stat().st_mode) == mode and synced[-2:] == [False, True]


def test_ctrl_c_inside_hdf5_waits_until_the_file_is_closed(monkeypatch):
    write = writing._GuardedFile.write
    monkeypatch.setattr(
        writing._GuardedFile, "write", lambda *given: signal.raise_signal(signal.SIGINT) or write(*given)
    )
    Path("scan.h5").write_text("old")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            small_scan(4)[0].save("scan.h5")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_a_locked_file_is_not_called_damaged():
    small_scan(4)[0].save("scan.h5")
    with h5py.File("scan.h5", "a"):
        assert "open for writing in another program" in command("show", "scan.h5").stderr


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


def test_dicom_is_not_a_mirror_image_and_a_picture_is_no_folder():
    result = nkm.reconstruct(small_scan(8, slices=2)[0], max_epochs=1)
    result.save_dicom("series", 70)
    first, second = (pydicom.dcmread(path) for path in sorted(Path("series").iterdir()))
    along, down = np.reshape(first.ImageOrientationPatient, (2, 3))
    step = np.subtract(second.ImagePositionPatient, first.ImagePositionPatient)
    # Our columns run along +x, rows along -y and slices along +z.
    assert np.linalg.det([along, -down, step]) > 0
    result.save("result.h5")
    assert command("export", "result.h5", "--vmi", 70, "-o", "x.png").returncode == 2 and not Path("x.png").exists()


@pytest.mark.parametrize(
    "files",
    [
        {
            "/proc/self/cgroup": "0::/job/step/task\n",
            "/sys/fs/cgroup/job/step/task/memory.max": "max\n",
            "/sys/fs/cgroup/job/memory.max": "9000000000\n",
            "/sys/fs/cgroup/job/memory.stat": "anon 8900000000\nfile 5\n",
        },
        {
            "/proc/self/cgroup": "5:cpu:/\n4:memory:/slurm/job\n",
            "/sys/fs/cgroup/memory/slurm/memory.limit_in_bytes": "100000000\n",
        },
    ],
    ids=["v2", "v1"],
)
def test_limits_of_parent_cgroups_count(files, monkeypatch):
    def read_text(path):
        if str(path) not in files:
            raise FileNotFoundError(path)
        return files[str(path)]

    monkeypatch.setattr(Path, "read_text", read_text)
    assert free_host_bytes() <= 10**8


def test_ulimit_counts(monkeypatch):
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (2**30 if kind == resource.RLIMIT_AS else resource.RLIM_INFINITY, 0)
    )
    assert free_host_bytes() < 2**30
