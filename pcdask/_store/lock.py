"""A lock on one variable that works on disks and object stores, and dies with its holder.

Claims are numbered files, made exclusively; the highest holds the lock. Its holder rewrites it
as a heartbeat. No clocks are compared, since hosts disagree on the time.
"""

import contextlib
import json
import os
import socket
import threading
import time
from typing import Any

import psutil

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store.store import Store

HEARTBEAT_SECONDS = 3.0
PATIENCE_SECONDS = 75.0  # longer than NFS caches a file's attributes


def _this_process() -> dict[str, Any]:
    # Containers may share a host name without seeing each other's processes.
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return {
        "host": socket.gethostname(),
        "namespace": namespace,
        "pid": os.getpid(),
        "born": _birth(os.getpid()),
    }


def _birth(pid: int) -> float | None:
    """Seconds from boot to the start of a running process."""
    try:
        process = psutil.Process(pid)
        return (
            None
            if process.status() == psutil.STATUS_ZOMBIE
            else process.create_time() - psutil.boot_time()
        )
    except psutil.NoSuchProcess:
        return None


def _alive_here(claim: dict[str, Any] | None) -> bool | None:
    """Whether the claim's process runs, or None if this host cannot tell."""
    me = _this_process()
    if not claim or (claim["host"], claim["namespace"]) != (me["host"], me["namespace"]):
        return None
    born = _birth(claim["pid"])
    return born is not None and abs(born - claim["born"]) < 2


class Lock:
    def __init__(self, store: Store, name: str, wait: bool = False) -> None:
        self._store, self._name, self._wait = store, name, wait
        self._folder = store.private / "locks" / name
        self._stop = threading.Event()

    def _latest(self) -> int:
        return max((int(name) for name in self._folder.names() if name.isdigit()), default=-1)

    def holder(self) -> str | None:
        """Who seems to hold the lock, without waiting for a heartbeat."""
        claim = (self._folder / str(self._latest())).read_json()
        if not claim or _alive_here(claim) is False:
            return None
        return f"process {claim['pid']} on {claim['host']}"

    def is_abandoned(self) -> bool:
        return self._latest() >= 0 and not self.holder()

    def _is_held(self, file: Location) -> bool:
        first = file.read_json()
        deadline = time.monotonic() + (PATIENCE_SECONDS if first else HEARTBEAT_SECONDS)
        while (alive := _alive_here(claim := file.read_json())) is None:
            if claim != first or not file.exists():
                return True  # it beat, or was released: either way, look again
            if time.monotonic() > deadline:
                return False
            time.sleep(0.1 if file.local else 0.5)
        return alive

    def __enter__(self) -> "Lock":
        while True:
            latest = self._latest()
            if latest >= 0 and self._is_held(self._folder / str(latest)):
                if not self._wait and (holder := self.holder()):
                    raise PcdaskError(
                        f"Another run ({holder}) is writing {self._name} in "
                        f"{self._store.location}. Wait for it, or stop it."
                    )
                time.sleep(0.05)
                continue
            self._number, self._claim = latest + 1, _this_process()
            if (self._folder / str(self._number)).create(json.dumps(self._claim).encode()):
                break
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()
        return self

    def _beat(self) -> None:
        count = 0
        while not self._stop.wait(HEARTBEAT_SECONDS):
            count += 1
            with contextlib.suppress(OSError):  # a full disk is reported by whoever writes data
                (self._folder / str(self._number)).write_json(self._claim | {"beat": count})

    def confirm(self) -> None:
        """Refuse to go on if this process stalled for so long that another took over."""
        if self._latest() != self._number:
            raise PcdaskError(
                f"Another run took over {self._name} in {self._store.location}. Let it finish."
            )

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._heart.join()
        if self._latest() == self._number:
            mine = str(self._number)
            for name in [*(name for name in self._folder.names() if name != mine), mine]:
                (self._folder / name).remove()
