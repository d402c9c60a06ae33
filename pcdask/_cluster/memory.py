"""How much memory this process may use: the machine's, within any container's or job's limit."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_WORKERS_SHARE = 0.9  # the rest is for the driver and the scheduler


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
