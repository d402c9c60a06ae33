"""Keeps a run's record while it goes, and hears when it is cancelled."""

import contextlib
import os
import threading
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Self

from pcdask._activity import Cancelled
from pcdask._errors import PcdaskError
from pcdask._files.failures import explain, is_transient
from pcdask._files.location import Location, redact
from pcdask._report import Reporter
from pcdask._runs.record import LIVE, Run, RunRecord, sure_fate
from pcdask._store.claims import this_process
from pcdask._store.fence import TakenOver
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store

_BEAT_SECONDS = 1.5  # between saves of the record, which is how fresh `status` is
_JOB_VARIABLES = {"slurm": "SLURM_JOB_ID", "pbs": "PBS_JOBID", "lsf": "LSB_JOBID", "sge": "JOB_ID"}
_TOLD_TO_STOP = "It was told to stop."
FINISHED = "finished.txt"  # in a submission's folder, for a spare that could not be cancelled


class Journal(contextlib.AbstractContextManager["Journal"]):
    """Nothing is written before `begin`, so a run that is refused or has no work leaves no trace.

    A record that cannot be written is no reason to stop the run.
    """

    def __init__(
        self, output: Location, reporter: Reporter, command: str = "", submitted: Run | None = None
    ) -> None:
        """With no `command`, the run is a call from Python."""
        self.command = command
        self._activity = reporter.activity
        self._is_submitted = submitted is not None
        resume = redact(command) or "the same call, in Python"
        self._run = submitted or Run(Store(output), RunRecord(self._activity.run_id, resume))
        self._record = self._run.record
        self._record.owns_process = bool(command)
        self._results: set[str] = set()
        self._products: set[str] = set()
        self._made_folders: list[Location] = []
        self._heart: threading.Thread | None = None
        self._wake = threading.Event()
        self._is_ending = False
        self._lock = threading.Lock()
        self.has_changed_store = False

    def __enter__(self) -> Self:
        if self._is_submitted:
            self._run.clear_leftovers()
            kept = {key: self._record.facts[key] for key in ("queue", "log_directory")}
            job = os.environ.get(_JOB_VARIABLES[kept["queue"]], "")
            self._activity.run_id = self._record.id
            self._activity.facts = kept | {"job": job}
            self._start()
        return self

    def expect(self, products: list[str]) -> None:
        """`products` are the files that are written after the store."""
        self._products = set(products)
        self._record.products = products

    def made(self, products: Collection[str]) -> None:
        self._record.products = [each for each in self._record.products if each not in products]
        self._wake.set()

    def begin(self, missing: Mapping[str, str], results: Collection[str]) -> None:
        """`missing` has the fingerprint of each of the run's variables that is still to be made."""
        self._results.update(results, missing)
        self._record.variables = dict(missing)
        if not self._heart and (missing or self._products) and self._may_remove_its_record():
            store = self._run.store
            self._made_folders = [f for f in (store.private, store.location) if not f.exists()]
            self._start()
        with contextlib.suppress(OSError):
            for other in self._dead_runs(written=set()):
                other.clear_leftovers()
                if self._heart:  # its record may go only if this run's takes its place
                    self._take_over(other)

    def _may_remove_its_record(self) -> bool:
        """Object storage may allow writing alone, and the record would then stay for ever."""
        with contextlib.suppress(OSError):
            self._run.folder.refuse_undeletable()
            return True
        return False

    def _start(self) -> None:
        self._record.state = "running"
        self._record.error = ""
        self._record.process = this_process()
        self._save(is_first=True)
        self._activity.on_change = self._wake.set
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def _save(self, is_first: bool = False) -> None:
        with self._lock, contextlib.suppress(Exception):
            self._record.beat += 1
            self._record.waiting = self._activity.waiting
            self._record.passes = self._activity.progress().passes
            self._record.facts = self._activity.facts
            names = self._run.folder.names()
            if "cancel" in names:
                self._activity.cancelled.set()
            if is_first or "run.json" in names:  # else a later run has done this one's work
                self._run.save()

    def _beat(self) -> None:
        while not self._is_ending:
            self._wake.wait(_BEAT_SECONDS)
            self._wake.clear()
            self._save()

    def _dead_runs(self, written: set[str]) -> Iterator[Run]:
        """The store's other runs that have ended. `written` has the variables that this one made.

        A run on another host cannot be looked at. But if this one has made all its variables, it
        has lost its claim.
        """
        for other in Run.all_in(self._run.store):
            if other.record.id == self._record.id:
                continue
            if fate := sure_fate(other):
                if fate.state not in LIVE:
                    yield other
            elif other.record.variables and written.issuperset(other.record.variables):
                yield other

    def _take_over(self, other: Run) -> None:
        """Forget a dead run, if this one does all that it left undone."""
        unmade = set(other.unmade(StoreSnapshot.of(other.store)))
        if unmade <= self._results and set(other.record.products) <= self._products:
            other.cancel_jobs(other.drivers[::-1])  # one that is stuck would stay in the queue
            other.forget()

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        if self._heart:
            self._is_ending = True
            self._wake.set()
            self._heart.join()
        if error is None:
            self._finish()
        elif self._heart:
            self._fail(error)

    def _finish(self) -> None:
        with contextlib.suppress(OSError):
            for other in self._dead_runs(self._results if self.has_changed_store else set()):
                other.clear_leftovers()
                self._take_over(other)
        if self._is_submitted and (logs := self._run.logs):
            with contextlib.suppress(OSError):
                (logs.folder / FINISHED).write_text("The run finished.\n")
            self._cancel_spares()
        if self._heart:
            with contextlib.suppress(OSError):
                self._run.forget(self._run.store.private)  # a folder of stores keeps nothing else

    def _fail(self, error: BaseException) -> None:
        record = self._record
        self._save()  # which hears of a request to cancel
        is_cancelled = self._activity.cancelled.is_set()
        if is_cancelled:
            record.state = "cancelled"
        elif isinstance(error, Exception):
            record.state = "failed"
            record.error = explain(error) or _TOLD_TO_STOP
        else:
            record.state = "interrupted"
            record.error = _TOLD_TO_STOP
        is_lasting = isinstance(error, OSError) and not is_transient(error)
        record.is_final = is_lasting or isinstance(error, PcdaskError)
        self._activity.wait_for("")
        self._save()
        if record.is_final:
            self._cancel_spares()
            if not (self.has_changed_store or is_cancelled or self._run.logs):
                with contextlib.suppress(OSError):
                    self._run.forget(*self._made_folders)
        if isinstance(error, TakenOver) and record.variables and not record.products:
            # The run that took over removed this record, but a stalled save may have put it back.
            with contextlib.suppress(OSError, PcdaskError):
                if not self._run.unmade(StoreSnapshot.of(self._run.store)):
                    self._run.forget()
        if is_cancelled and not isinstance(error, Cancelled):
            raise Cancelled from None

    def _cancel_spares(self) -> None:
        with contextlib.suppress(OSError):
            drivers = self._run.drivers
            if self._run.job in drivers:
                spares = drivers[drivers.index(self._run.job) + 1 :]
                self._run.cancel_jobs(spares[::-1])
