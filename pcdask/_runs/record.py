"""A run's record, and what has become of the run.

The record lies in the store, and goes once all that was asked for is there. It cannot say that its
run was killed, so that is found out from the process, the queue or the heartbeat.
"""

import contextlib
import os
import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from pcdask._cluster.logs import Logs
from pcdask._cluster.queues import QUEUES, JobState, number_of
from pcdask._errors import PcdaskError
from pcdask._files.location import Location, redact
from pcdask._store.claims import HEARTBEAT_SECONDS, alive_here
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store

OVER = ("interrupted", "failed", "cancelled")

WATCH_SECONDS = 2.5 * HEARTBEAT_SECONDS  # long enough to see two heartbeats
AT_WORK = ("running", "waiting")
LIVE = (*AT_WORK, "queued")


@dataclass
class RunRecord:
    """What a run was asked to make, and how far it has got."""

    id: str
    resume: str  # the command
    variables: dict[str, str] = field(default_factory=dict)  # those still to make, by fingerprint
    products: list[str] = field(default_factory=list)  # the files still to write
    state: str = "queued"  # then running, and then one of OVER
    error: str = ""
    is_final: bool = False  # whether another try would fail in the same way
    process: dict[str, Any] | None = None
    owns_process: bool = False  # it is a command, and not part of someone's notebook
    beat: int = 0
    waiting: str = ""
    passes: list[dict[str, Any]] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)  # see `Activity.facts`
    store: str = ""  # where the run writes, by which a copy of the store is told from it


class Run:
    """Its record has one writer at a time. What others have to say, they say in files beside it."""

    def __init__(self, store: Store, record: RunRecord) -> None:
        self.store = store
        self.record = record
        self.folder = store.private / "runs" / record.id
        self.file = self.folder / "run.json"
        self._cancel = self.folder / "cancel"
        self._drivers = self.folder / "drivers.json"

    @classmethod
    def find(cls, store: Store, run_id: str) -> "Run | None":
        found = (store.private / "runs" / run_id / "run.json").read_json()
        if not isinstance(found, dict) or found.get("id") != run_id or "resume" not in found:
            return None
        known = {each.name for each in fields(RunRecord)}
        return cls(store, RunRecord(**{key: found[key] for key in known & set(found)}))

    @classmethod
    def all_in(cls, store: Store) -> list["Run"]:
        found = (cls.find(store, name) for name in (store.private / "runs").names())
        return [run for run in found if run]

    def save(self) -> None:
        self.record.store = self.record.store or redact(self.store.location.real().address)
        self.file.write_json(asdict(self.record))

    def forget(self, *above: Location) -> None:
        """Folders `above` it go too, if nothing else is in them."""
        self.file.remove()
        self.folder.remove()
        with contextlib.suppress(OSError):
            for folder in (self.store.private / "runs", *above) if self.folder.local else ():
                os.rmdir(folder.address)

    def unmade(self, snapshot: StoreSnapshot | None) -> list[str]:
        """The variables that it asked for, and that the store lacks or has in another form."""
        records = snapshot.records if snapshot else {}
        made = {name: record.fingerprint for name, record in records.items()}
        return [name for name, wanted in self.record.variables.items() if made.get(name) != wanted]

    @property
    def is_copy(self) -> bool:
        """Whether this record came with a copy of the store. Its run is then another store's."""
        here = self.store.location
        home = Location(self.record.store)
        if not self.record.store or redact(here.address) == home.address:
            return False
        try:
            if home.is_same(here):
                return False
            # If nothing is there, the store was moved, or this host has another path to it.
            return not (home.local and here.local) or home.exists()
        except (OSError, PcdaskError):
            return True

    @property
    def is_cancelled(self) -> bool:
        return "cancel" in self.folder.names()  # a listing gets past NFS's memory of absent files

    def ask_to_cancel(self) -> None:
        self._cancel.write(b"")

    @property
    def drivers(self) -> list[str]:
        """The jobs that `submit` queued, in their order."""
        return list(map(str, self._drivers.read_json() or []))

    @property
    def job(self) -> str:
        """That of the latest driver to start, if one has."""
        own = self.record.facts.get("job", "")
        return next((each for each in self.drivers if number_of(each) == own), own)

    def note_drivers(self, job_ids: list[str]) -> None:
        self._drivers.write_json(job_ids)

    @property
    def logs(self) -> Logs | None:
        directory = self.record.facts.get("log_directory")
        return Logs(Path(directory), self.record.id) if directory else None

    def look(self, job_id: str) -> JobState:
        return QUEUES[self.record.facts["queue"]].look(job_id, self.record.id)

    def cancel_jobs(self, job_ids: list[str]) -> tuple[list[str], list[str]]:
        """Those of them that are still this run's. Gives the cancelled ones, and any problems."""
        cancelled = []
        problems = []
        for job_id in () if self.is_copy else job_ids:
            left = QUEUES[self.record.facts["queue"]].cancel(job_id, self.record.id)
            if left.state == "unknown":
                problems.append(f"job {job_id}: {left.quote}")
            elif left.state == "cancelled":
                cancelled.append(job_id)
        return cancelled, problems

    def clear_leftovers(self) -> tuple[list[str], list[str]]:
        """The worker jobs and keys of a driver that was killed."""
        if self.is_copy:
            return [], []
        # A worker's job that names no cluster is on its driver's.
        cluster = self.job.removeprefix(number_of(self.job))
        workers = self.record.facts.get("workers", [])
        found = self.cancel_jobs([job if "@" in job else job + cluster for job in workers])
        if logs := self.logs:
            logs.remove_keys(self.record.facts.get("keys"))
        return found


@dataclass(frozen=True)
class Fate:
    """A run's true state, and the reason for it."""

    state: str  # one of LIVE or OVER
    reason: str = ""
    job: str = ""  # the driver's job that it is about


def beating(pulses: Iterable[Location]) -> set[Location]:
    """The files that someone keeps rewriting. Hosts disagree on the time, so they are watched."""

    def read(pulse: Location) -> object:
        Location(pulse.address.rpartition("/")[0]).names()  # NFS then looks the name up again
        return pulse.read_json()

    first = {pulse: read(pulse) for pulse in pulses}
    found = set[Location]()
    deadline = time.monotonic() + WATCH_SECONDS
    while len(found) < len(first) and time.monotonic() < deadline:
        time.sleep(0.2)
        found |= {pulse for pulse in first.keys() - found if read(pulse) != first[pulse]}
    return found


def _at_work(run: Run, job: str = "") -> Fate:
    waiting = run.record.waiting
    return Fate("waiting", f"for workers: {waiting}", job) if waiting else Fate("running", "", job)


def _as_recorded(run: Run, job: str = "") -> Fate:
    record = run.record
    if run.is_cancelled:
        return Fate("cancelled", "", job)
    if record.state in OVER:
        return Fate(record.state, record.error, job)
    if record.process:
        where = f"Process {record.process['pid']} on {record.process['host']}"
        return Fate("interrupted", f"{where} was killed, or has stopped answering.", job)
    if job and run.logs:
        words = run.logs.last_words("driver", job)
        return Fate("failed", f"The driver's job ended before the run began. {words}", job)
    return Fate("interrupted", "Its submission was cut short.")


def _in_the_queue(run: Run) -> Fate | None:
    """None if the queue cannot be asked from here."""
    record = run.record
    drivers = run.drivers
    latest = run.job
    for job in drivers[drivers.index(latest) if latest in drivers else 0 :]:
        found = run.look(job)
        if found.state == "unknown":
            return None
        if found.state == "stuck":
            return Fate("failed", f"Job {job} cannot start; {found.quote}.", job)
        if found.state == "running" and (job != latest or record.state not in OVER):
            return _at_work(run, job) if job == latest else Fate("running", "", job)
        if found.state == "pending":
            after = f" Before it: {_as_recorded(run).reason}" if latest else ""
            quote = f"; {found.quote}" if found.quote else ""
            return Fate("queued", f"Job {job} is pending{quote}.{after}", job)
    return _as_recorded(run, latest or drivers[0])


def sure_fate(run: Run) -> Fate | None:
    """None if only its heartbeat can tell."""
    record = run.record
    job = run.job
    if run.is_copy and record.state not in OVER:
        return Fate("interrupted", f"This store was copied from {record.store} during the run.")
    if run.is_copy:
        return _as_recorded(run, job)
    if record.is_final or (record.state in OVER and (run.is_cancelled or not run.drivers)):
        return _as_recorded(run, job)
    if run.drivers and (found := _in_the_queue(run)):
        return found
    if record.state in OVER or (record.process is None and (run.is_cancelled or not run.drivers)):
        return _as_recorded(run, job)
    if record.process is None:
        return Fate("queued", "The queue cannot be asked from this machine.", run.drivers[0])
    alive = alive_here(record.process)
    if alive is None:
        return None
    return _at_work(run, job) if alive else _as_recorded(run, job)


def fates(runs: list[Run]) -> list[Fate]:
    sure = {run: sure_fate(run) for run in runs}
    alive = beating(run.file for run in runs if sure[run] is None)

    def by_heartbeat(run: Run) -> Fate:
        return _at_work(run, run.job) if run.file in alive else _as_recorded(run, run.job)

    return [sure[run] or by_heartbeat(run) for run in runs]
