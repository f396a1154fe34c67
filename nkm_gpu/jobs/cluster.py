"""Where a batch runs: how many workers, on which devices, with how many threads."""

from __future__ import annotations

import collections
import contextlib
import importlib.util
import logging
import os
import signal
from collections.abc import Callable, Iterator
from typing import Any

from nkm_gpu.backends.cpu import usable_cores
from nkm_gpu.errors import InputError, how_to_install, optional_module

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 15


def _distributed() -> Any:
    return optional_module("distributed", "More than one worker", f"Run {how_to_install('batch')}.")


def usable_gpus(device: str) -> list[str]:
    """What CUDA_VISIBLE_DEVICES must be to pin a worker to each GPU. A numbered device needs no pinning."""
    if device not in ("auto", "cuda"):
        return []
    from nkm_gpu.backends import cuda

    count = cuda.device_count()
    visible = [name.strip() for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name.strip()]
    return (visible or [str(index) for index in range(count)])[:count]


def default_workers(device: str, gpus: int, parts: int, threads: int | None) -> int:
    wanted = min(parts, gpus or (1 if device.startswith("cuda") else max(1, usable_cores() // (threads or 1))))
    if wanted > 1 and importlib.util.find_spec("distributed") is None:
        log.info("Using one worker; for more, install the 'batch' extra.")
        return 1
    return max(1, wanted)


def worker_environments(workers: int, gpus: list[str]) -> list[dict[str, str]]:
    return [{"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {} for index in range(workers)]


@contextlib.contextmanager
def _children_ignore_interrupts() -> Iterator[Callable[[], None]]:
    """A terminal sends Ctrl-C to the workers too, and each would print a traceback. They inherit a blocked signal."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])

    def restore() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)

    try:
        yield restore
    finally:
        restore()


def _stop_quietly(cluster: Any) -> None:
    """Busy workers are killed, since their checkpoints are on disk. Dask would wait for them, and then complain."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    for nanny in cluster.workers.values():
        # A nanny that is closing does not start its worker again.
        nanny.close_gracefully()
        with contextlib.suppress(ProcessLookupError, TypeError):
            os.kill(nanny.pid, signal.SIGKILL)


@contextlib.contextmanager
def local_client(workers: int, gpus: list[str]) -> Iterator[Any]:
    """A cluster of single-task workers that listens on loopback only."""
    distributed = _distributed()
    private = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    # Jobs check their own memory; Dask's limit would only kill workers that were about to succeed.
    options = private | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    specs = {
        index: {"cls": distributed.Nanny, "options": options | {"env": environment}}
        for index, environment in enumerate(worker_environments(workers, gpus))
    }
    scheduler = {"cls": distributed.Scheduler, "options": private | {"port": 0}}
    with (
        _children_ignore_interrupts() as restore,
        distributed.SpecCluster(workers=specs, scheduler=scheduler, silence_logs=logging.ERROR) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        restore()
        try:
            yield client
        except KeyboardInterrupt:
            _stop_quietly(cluster)
            raise


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Any]:
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The scheduler at {address} cannot be reached ({error}). Check the address, and that it runs."
        ) from None
    with client:
        if not client.nthreads():
            log.warning("The scheduler has no workers yet; waiting for one.")
            client.wait_for_workers(1)
        yield client


def tasks_per_host(client: Any) -> int:
    """The most tasks that run at once on one machine, and so share its cores."""
    hosts: collections.Counter[str] = collections.Counter()
    for address, threads in client.nthreads().items():
        hosts[address.rpartition(":")[0]] += threads
    return max(hosts.values(), default=1)
