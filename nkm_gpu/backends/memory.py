"""How much memory the host has, and refusing what cannot fit."""

from __future__ import annotations

from pathlib import Path

from nkm_gpu.errors import InputError

# Too little to be worth asking the system about.
SMALL = 2**24


def free_host_bytes() -> int:
    """Available memory, within a container's or a batch job's limit."""
    import psutil

    free = int(psutil.virtual_memory().available)
    try:
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split("::")[-1].strip())
        return min(free, int((group / "memory.max").read_text()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):
        return free


def require_memory(what: str, needed: float, remedy: str, free: float | None = None) -> None:
    if needed <= SMALL:
        return
    free = free_host_bytes() if free is None else free
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB is free. {remedy}"
        )
