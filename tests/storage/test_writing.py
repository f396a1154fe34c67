"""A write is whole or not at all, and leaves the file as its owner had it."""

import os
import signal
import stat
from pathlib import Path

import h5py
import pytest

from nkm_gpu.storage import writing
from tests.helpers import command, small_scan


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
