"""What the pipeline asks of a place to run, and the simplest one: this process's threads."""

import contextlib
import itertools
import math
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Self

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from pcdask._device.choosing import CPU, count_of, is_gpu, memory_of
from pcdask._parameters import Kind

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_WORKERS_SHARE = 0.9  # the rest is for the driver and the scheduler

Task = Callable[[], Any]
ShareListener = Callable[[int, float], None]  # a task's position, and the share of it that is done
TaskResults = Generator[tuple[int, Any], None, None]
# Dask spills at 70% of the limit, and Python with Numba and Zarr takes its share first.
_USABLE = 0.68
_BASELINE = 260e6
_THREADS_SHARE = 0.8  # of the memory; the rest is for the program that called
_THREAD_BYTES = 10**9  # fewer threads than cores are used if each would get less


def _limit_files() -> Iterator[Path]:
    """Those of this process's cgroup and of each above it.

    Dask reads only the topmost, which is right in a container but not in a batch job.
    """
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield from (_GROUPS / folder / name for name in ("memory.max", "memory.high"))
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"


def memory_limit() -> int:
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError, ValueError):  # there may be no cgroups
        for file in _limit_files():
            with contextlib.suppress(OSError, ValueError):  # or no limit, which reads "max"
                limits.append(int(file.read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])  # some queues set this
    return min(limit for limit in limits if limit > 0)


def machine_memory() -> int:
    """What worker processes on this machine may share."""
    limit = memory_limit()
    return int(min(_WORKERS_SHARE * limit, max(psutil.virtual_memory().available, limit / 2)))


def _memory(value: Any) -> int:
    if isinstance(value, bool) or (size := parse_bytes(value)) < 1e6:
        raise ValueError(value)
    return int(size)


MEMORY = Kind("an amount with its unit, such as 4GB", _memory)


@dataclass(frozen=True)
class Capacity:
    """How many tasks can run at once, and how much memory they have."""

    workers: int
    threads: int  # per worker
    memory: int  # per worker
    device_bytes: float = math.inf  # that a task has on its GPU

    @property
    def slots(self) -> int:
        return self.workers * self.threads

    @property
    def task_bytes(self) -> float:
        return (_USABLE * self.memory - _BASELINE) / self.threads

    def memory_for(self, task_bytes: int) -> int:
        """The worker limit at which such tasks fit."""
        return int((task_bytes * self.threads + _BASELINE) / _USABLE) + 1


class Cluster(contextlib.AbstractContextManager["Cluster"]):
    """Nothing starts until the first task, so a run with nothing to do starts nothing."""

    spans_hosts = False
    files: Sequence[str] = ()  # that it reads in order to connect

    def __init__(self) -> None:
        self._exits = contextlib.ExitStack()
        self._users = 0
        self._lock = threading.RLock()

    def __enter__(self) -> Self:
        """Jobs may share it, in threads. It stops when the last has left."""
        with self._lock:
            self._users += 1
        return self

    def __exit__(self, *failure: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._exits.__exit__(*failure)

    def capacity(self) -> Capacity:
        raise NotImplementedError

    def expect(self, device: str) -> None:
        """Before anything starts: refuse a device that is known to be missing, or size for it."""
        if device != CPU and not self.spans_hosts:
            count_of(device)

    def capacity_on(self, device: str) -> Capacity:
        capacity = self.capacity()
        return (
            replace(capacity, device_bytes=self._gpu_bytes(device)) if is_gpu(device) else capacity
        )

    def _gpu_bytes(self, device: str) -> int:
        return memory_of(device)

    def start(self) -> None:
        """Make ready to run tasks."""

    def on_every_worker(self, check: Task) -> None:
        """Run a check on each worker that may be on another machine, and raise what it does."""

    def keep_workers(self, keep: bool) -> None:
        """Whether idle workers should stay, because another stage is coming."""

    def relay(self, listener: ShareListener) -> contextlib.AbstractContextManager[ShareListener]:
        """Gives a function that tasks can call, wherever they run, to reach `listener`."""
        return contextlib.nullcontext(listener)

    def run(self, label: str, tasks: Iterable[Task], check: Task) -> TaskResults:
        """Each task's position and result, as they finish. `check` raises to end the wait.

        Threads may call it at once. The tasks that were handed in first run first.
        """
        raise NotImplementedError


class Threads(Cluster):
    """No processes to start or guard: the loops that matter release the GIL."""

    def capacity(self) -> Capacity:
        memory = int(_THREADS_SHARE * memory_limit())
        return Capacity(1, max(1, min(CPU_COUNT, memory // _THREAD_BYTES)), memory)

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        self._exits.callback(vars(self).pop, "_pool")
        return self._exits.enter_context(ThreadPoolExecutor(self.capacity().threads, "pcdask"))

    def start(self) -> None:
        with self._lock:
            self._pool  # noqa: B018

    def run(self, label: str, tasks: Iterable[Task], check: Task) -> TaskResults:
        threads = self.capacity().threads
        waiting = enumerate(tasks)
        running: dict[Future[Any], int] = {}
        try:
            while True:
                running |= {
                    self._pool.submit(task): i
                    for i, task in itertools.islice(waiting, 2 * threads - len(running))
                }
                if not running:
                    return
                check()
                for future in wait(running, 0.1, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            wait([future for future in running if not future.cancel()])
