"""How much memory the host has, and refusing what cannot fit."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from nkm_gpu.errors import InputError

# Too little to be worth asking the system about.
SMALL = 2**24


class DoesNotFit(InputError):
    """A job needs more memory than a device has."""


def _cgroup_room(used: int) -> Iterator[int]:
    """What is left under the limit of this process's cgroup and of each above it, where Slurm puts the job's."""
    try:
        memberships = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit_file, counter = (
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss")
            if controllers
            else ("/sys/fs/cgroup", "memory.max", "anon")
        )
        for level in [Path(group), *Path(group).parents]:
            folder, taken = Path(f"{root}/{level}"), used
            # Cached files do not count, since they give way.
            with contextlib.suppress(OSError, ValueError, KeyError):
                taken = max(
                    used, int(dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())[counter])
                )
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit_file).read_text()) - taken


def free_host_bytes() -> int:
    """Available memory, within the limits of a container, a batch job and ulimit."""
    import resource

    import psutil

    usage = psutil.Process().memory_info()
    room = [int(psutil.virtual_memory().available), *_cgroup_room(usage.rss)]
    for kind, used in ((resource.RLIMIT_AS, usage.vms), (resource.RLIMIT_DATA, getattr(usage, "data", usage.rss))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room.append(limit - used)
    return max(0, min(room))


def require_memory(what: str, needed: float, remedy: str, free: float | None = None) -> None:
    if needed <= SMALL:
        return
    free = free_host_bytes() if free is None else free
    if needed > free:
        raise DoesNotFit(
            f"{what} needs about {needed / 1e9:,.3f} GB of memory, and {free / 1e9:,.3f} GB is free. {remedy}"
        )
