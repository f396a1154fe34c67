import resource
from pathlib import Path

import pytest

from nkm_gpu.backends.memory import free_host_bytes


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
