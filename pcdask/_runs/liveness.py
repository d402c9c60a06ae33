"""What has become of a run, whose record cannot say that it was killed."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from pcdask._files.location import Location
from pcdask._runs.record import OVER, Run
from pcdask._store.claims import HEARTBEAT_SECONDS, alive_here

WATCH_SECONDS = 2.5 * HEARTBEAT_SECONDS  # long enough to see two heartbeats
AT_WORK = ("running", "waiting")
LIVE = (*AT_WORK, "queued")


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
