"""Who may change a store. It works on disks and object storage, and a claim dies with its run.

A run writes down what it will write and read, and then looks for claims that clash. Of two that
arrive together, at least one sees the other. A run on another host is alive while its heartbeat
changes. No clocks are compared, since hosts disagree on the time.
"""

import contextlib
import itertools
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import psutil

from pcdask._errors import PcdaskError
from pcdask._files import system
from pcdask._files.location import Location
from pcdask._store import format1
from pcdask._store.fence import CLAIM, Fence
from pcdask._store.store import Store

HEARTBEAT_SECONDS = 3.0  # how often a run shows other hosts that it is alive
PATIENCE_SECONDS = 75.0  # longer than NFS caches a file's attributes
_BEATS_MISSED = 3  # by a claim of this host that may be a copy, before it counts as one
_BEAT = "beat"
_ROOT = ".root"
_REVOKED = ".revoked"
REPLACEMENT = "_replacement"  # what a run writes while it builds a store's replacement
_ARRIVALS = 30  # times to give way to a run that is only arriving too


def this_process() -> dict[str, Any]:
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
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        return process.create_time() - psutil.boot_time()
    except psutil.NoSuchProcess:
        return None


def alive_here(claim: dict[str, Any] | None) -> bool | None:
    """Whether the claim's process runs, or None if this host cannot tell."""
    me = this_process()
    if not claim or (claim["host"], claim["namespace"]) != (me["host"], me["namespace"]):
        return None
    try:
        born = _birth(claim["pid"])
    except psutil.AccessDenied:  # another user's, on Windows or macOS
        return None
    return born is not None and abs(born - claim["born"]) < 2


@dataclass(frozen=True)
class Scope:
    """The variables that a run writes and reads."""

    writes: frozenset[str] = frozenset()
    reads: frozenset[str] = frozenset()
    whole: bool = False  # nothing else may go on in the store

    def covers(self, other: "Scope") -> bool:
        inside = other.writes <= self.writes and other.reads <= self.reads | self.writes
        return self.whole or (inside and not other.whole)

    def clash(self, other: "Scope") -> str:
        """What the other does that stands in the way; empty if nothing does."""
        if other.whole or REPLACEMENT in self.writes & other.writes:
            return "replacing everything"
        if names := other.writes if self.whole else other.writes & (self.writes | self.reads):
            return f"writing {', '.join(sorted(names))}"
        if names := other.reads if self.whole else other.reads & self.writes:
            return f"reading {', '.join(sorted(names))}"
        return "at work" if self.whole else ""


@dataclass(frozen=True)
class Holder:
    """Another run's claim, as it was read."""

    folder: Location
    pulse: Location  # the file that it keeps rewriting
    process: dict[str, Any]  # all that the claim says

    @property
    def scope(self) -> Scope:
        claim = self.process
        return Scope(frozenset(claim["writes"]), frozenset(claim["reads"]), claim["whole"])

    def __str__(self) -> str:
        return f"process {self.process['pid']} on {self.process['host']}"

    @property
    def is_known_dead(self) -> bool:
        return alive_here(self.process) is False

    @property
    def is_displaced(self) -> bool:
        """Whether it was made under another path, as in a store that was copied or moved."""
        made_at = self.process.get("folder")
        return bool(made_at) and self.folder.local and made_at != self.folder.real().address


def holders(store: Store) -> list[Holder]:
    found = list(format1.locks(store.private))
    for name in (store.private / "claims").names():
        folder = store.private / "claims" / name
        if not name.endswith((_ROOT, _REVOKED)) and (claim := (folder / CLAIM).read_json()):
            found.append((folder, folder / _BEAT, claim))
    return [Holder(*each) for each in found]


def _revoke(folder: Location) -> None:
    if folder.local:
        with contextlib.suppress(FileNotFoundError):  # another run did it
            system.rename(folder.address, folder.address + _REVOKED, folder.address)
        Location(folder.address + _REVOKED).remove()
    else:
        (folder / CLAIM).remove()
        folder.remove()


class Claim(contextlib.AbstractContextManager[Fence]):
    """One run's right to a scope of a store, for as long as its `with` block lasts."""

    def __init__(
        self, store: Store, scope: Scope, say: Callable[[str], None] = lambda _: None
    ) -> None:
        self._store = store
        self._scope = scope
        self._say = say
        self._token = uuid.uuid4().hex
        self._all = store.private / "claims"
        self.fence = Fence(self._all / self._token, store.location)
        self._stop = threading.Event()

    def _rivals(self) -> list[Holder]:
        others = (each for each in holders(self._store) if each.folder != self.fence.folder)
        return [each for each in others if self._scope.clash(each.scope) or each.is_known_dead]

    def _wait_or_revoke(self, rivals: list[Holder], lock: Location | None = None) -> Holder | None:
        """Revoke the dead, or return one that lives. All are watched at once, for one timeout.

        The watch ends early if a claim, or the file `lock`, goes away.
        """
        elsewhere = []
        patience = _BEATS_MISSED * HEARTBEAT_SECONDS
        for rival in rivals:
            alive = alive_here(rival.process)
            if alive and not rival.is_displaced:
                return rival
            if alive is None:
                patience = PATIENCE_SECONDS
            if alive is not False:  # a container may see this very folder under another path
                elsewhere.append((rival, rival.pulse.read_json()))
        started = time.monotonic()
        while elsewhere and (waited := time.monotonic() - started) < patience:
            is_unlocked = lock and not lock.exists()
            if is_unlocked or not all(rival.folder.exists() for rival, _ in elsewhere):
                return None
            for rival, pulse in elsewhere:
                if rival.pulse.read_json() not in (pulse, None):
                    return rival
            if waited > 2 * HEARTBEAT_SECONDS:
                self._say(f"Waiting {patience:.0f} s to be sure that {elsewhere[0][0]} is dead.")
            time.sleep(0.1 if self._all.local else 0.5)
        for rival in rivals:
            _revoke(rival.folder)
        return None

    def __enter__(self) -> Fence:
        scope = self._scope
        arrivals = 0
        claim: dict[str, Any] = {"writes": sorted(scope.writes), "reads": sorted(scope.reads)}
        claim["whole"] = scope.whole
        if self._all.local:
            claim["folder"] = self.fence.folder.real().address
        self._all.refuse_undeletable()  # or the claim could never be given up
        while True:
            rival = self._wait_or_revoke(self._rivals())
            if rival and (rival.pulse.exists() or (arrivals := arrivals + 1) > _ARRIVALS):
                raise PcdaskError(
                    f"Another run ({rival}) is {scope.clash(rival.scope)} in "
                    f"{self._store.location}. Wait for it, or stop it."
                )
            if not rival:
                (self.fence.folder / CLAIM).write_json(claim | this_process())
                if not self._rivals():
                    break
                _revoke(self.fence.folder)
            time.sleep(random.uniform(0.02, 0.2))
        # An open folder can be reached wherever it is moved to.
        can_open = self._all.local and os.unlink in os.supports_dir_fd
        self._opened = os.open(self.fence.folder.address, os.O_RDONLY) if can_open else None
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()
        return self.fence

    def _beat(self) -> None:
        for count in itertools.count():
            # A full disk and a lost claim are reported by whoever writes data.
            with contextlib.suppress(Exception):
                self.fence.write_json(self.fence.folder / _BEAT, count, durable=False)
            if self._stop.wait(HEARTBEAT_SECONDS):
                return

    @contextlib.contextmanager
    def root_lock(self) -> Iterator[Fence]:
        """Of the runs that share a store, one at a time may change its manifest and its root."""
        mine = self._all / (self._token + _ROOT)
        try:
            while True:
                self.fence.write(mine, [], durable=False)
                names = (name for name in self._all.names() if name.endswith(_ROOT))
                locking = {name.removesuffix(_ROOT) for name in names} - {self._token}
                others = [each for each in holders(self._store) if each.folder.name in locking]
                if not others:
                    break
                mine.remove()
                self._wait_or_revoke(others[:1], Location(others[0].folder.address + _ROOT))
                time.sleep(random.uniform(0.01, 0.1))
            yield self.fence
        finally:
            mine.remove()

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        self._stop.set()
        self._heart.join()
        try:
            if isinstance(error, Exception):
                self.fence.confirm()  # a takeover is the cause of whatever went wrong after it
        finally:
            self._release()

    def _release(self) -> None:
        if self._opened is not None:
            with contextlib.suppress(OSError):
                os.unlink(CLAIM, dir_fd=self._opened)
            os.close(self._opened)
        _revoke(self.fence.folder)
        for name in self._all.names():  # what killed runs left
            owner = self._all / name.removesuffix(_ROOT)
            if name.endswith(_REVOKED) or (name.endswith(_ROOT) and not owner.exists()):
                (self._all / name).remove()
