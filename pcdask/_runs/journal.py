"""Keeps a run's record while it goes, and hears when it is cancelled."""

import contextlib
import os
import threading
from collections.abc import Collection, Mapping
from typing import Any, Self

from pcdask._activity import Cancelled
from pcdask._errors import PcdaskError
from pcdask._files.failures import explain, is_transient
from pcdask._files.location import Location, redact
from pcdask._report import Reporter
from pcdask._runs.liveness import LIVE, sure_fate
from pcdask._runs.record import Run, RunRecord
from pcdask._store.claims import this_process
from pcdask._store.fence import TakenOver
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store

_BEAT_SECONDS = 1.5  # between saves of the record, which is how fresh `status` is
_JOB_VARIABLES = {"slurm": "SLURM_JOB_ID", "pbs": "PBS_JOBID", "lsf": "LSB_JOBID", "sge": "JOB_ID"}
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
        record = RunRecord(self._activity.run_id, redact(command) or "the same call, in Python")
        self._run = submitted or Run(Store(output), record)
        self._run.record.owns_process = bool(command)
        self._results: Collection[str] = ()
        self._products: list[str] = []
        self._made_folders: list[Location] = []
        self._heart: threading.Thread | None = None
        self._wake = threading.Event()
        self._is_ending = False
        self._lock = threading.Lock()
        self.has_changed_store = False

    def __enter__(self) -> Self:
        if self._is_submitted:
            run = self._run
            record = self._run.record
            run.clear_leftovers()
            kept = {key: record.facts[key] for key in ("queue", "log_directory")}
            job = os.environ.get(_JOB_VARIABLES[kept["queue"]], "")
            self._activity.run_id = record.id
            self._activity.facts = kept | {"job": job}
            self._start()
        return self

    def expect(self, products: list[str]) -> None:
        """The files that are written after the store."""
        self._products = products
        self._run.record.products = products

    def made(self, products: Collection[str]) -> None:
        record = self._run.record
        record.products = [each for each in record.products if each not in products]
        self._wake.set()

    def begin(self, missing: Mapping[str, str], results: Collection[str]) -> None:
        """`missing` has the fingerprint of each of the run's variables that is still to be made."""
        self._results = {*self._results, *results, *missing}
        self._run.record.variables = dict(missing)
        if not self._heart and (missing or self._products):
            store = self._run.store
            self._made_folders = [f for f in (store.private, store.location) if not f.exists()]
            self._start()
        self._sweep(is_done=False)

    def _start(self) -> None:
        record = self._run.record
        record.state = "running"
        record.error = ""
        record.process = this_process()
        self._save(is_first=True)
        self._activity.on_change = self._wake.set
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def _save(self, is_first: bool = False) -> None:
        activity = self._activity
        run = self._run
        record = self._run.record
        with self._lock, contextlib.suppress(Exception):
            record.beat = record.beat + 1
            record.waiting = activity.waiting
            record.passes = activity.progress()
            record.facts = activity.facts
            names = run.folder.names()
            if "cancel" in names:
                activity.cancelled.set()
            if is_first or "run.json" in names:  # else a later run has done this one's work
                run.save()

    def _beat(self) -> None:
        while not self._is_ending:
            self._wake.wait(_BEAT_SECONDS)
            self._wake.clear()
            self._save()

    def _sweep(self, is_done: bool) -> None:
        """Clear up after dead runs, and forget what this one takes over from them."""
        with contextlib.suppress(OSError):
            for other in Run.all_in(self._run.store):
                record = other.record
                if record.id == self._run.record.id:
                    continue
                fate = sure_fate(other)
                # One that wrote these variables on another host has lost its claim to this run.
                is_ousted = is_done and self.has_changed_store and bool(record.variables)
                is_ousted = is_ousted and set(record.variables) <= set(self._results)
                if fate.state in LIVE if fate else not is_ousted:
                    continue
                other.clear_leftovers()
                if is_done or self._heart:
                    self._take_over(other)

    def _take_over(self, other: Run) -> None:
        record = other.record
        asked = set(other.unmade(StoreSnapshot.of(other.store)))
        if asked <= set(self._results) and set(record.products) <= set(self._products):
            other.cancel_jobs(other.drivers[::-1])  # one that is stuck would stay in the queue
            other.forget()

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        run = self._run
        record = self._run.record
        if self._heart:
            self._is_ending = True
            self._wake.set()
            self._heart.join()
        if error is None:
            self._finish()
        elif self._heart:
            self._save()
            is_cancelled = self._activity.cancelled.is_set()
            record.state = (
                "cancelled"
                if is_cancelled
                else "failed"
                if isinstance(error, Exception)
                else "interrupted"
            )
            record.error = explain(error) if record.state == "failed" else ""
            record.error = record.error or ("" if is_cancelled else "It was told to stop.")
            record.is_final = isinstance(error, PcdaskError) or (
                isinstance(error, OSError) and not is_transient(error)
            )
            self._activity.wait_for("")
            self._save()
            if record.is_final:
                self._cancel_spares()
            if record.is_final and not (self.has_changed_store or is_cancelled or run.logs):
                with contextlib.suppress(OSError):
                    run.forget(*self._made_folders)
            if isinstance(error, TakenOver):
                self._forget_if_done_by_another()
            if is_cancelled and not isinstance(error, Cancelled):
                raise Cancelled from None

    def _forget_if_done_by_another(self) -> None:
        """That run removed this record, but a save that stalled may have put it back."""
        run = self._run
        record = self._run.record
        with contextlib.suppress(OSError, PcdaskError):
            if record.variables and not (
                record.products or run.unmade(StoreSnapshot.of(run.store))
            ):
                run.forget()

    def _cancel_spares(self) -> None:
        with contextlib.suppress(OSError):
            drivers = self._run.drivers
            job = self._run.job
            self._run.cancel_jobs(drivers[drivers.index(job) + 1 :][::-1] if job in drivers else [])

    def _finish(self) -> None:
        self._sweep(is_done=True)
        if self._is_submitted and (logs := self._run.logs):
            with contextlib.suppress(OSError):
                (logs.folder / FINISHED).write_text("The run finished.\n")
            self._cancel_spares()
        if self._heart:
            with contextlib.suppress(OSError):
                self._run.forget(self._run.store.private)  # a folder of stores keeps nothing else
