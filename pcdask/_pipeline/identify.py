"""Identify the input: open it, scan its headers, and settle whether the store is made from it."""

import contextlib
import warnings
import zipfile
import zlib
from functools import partial

import xarray as xr

from pcdask._activity import Cancelled
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.failures import with_retries
from pcdask._files.location import Location
from pcdask._formats.opening import READER_EDITION, open_survey
from pcdask._formats.segy.index import Batch
from pcdask._formats.segy.reader import SegySurvey
from pcdask._pipeline.comparison import Reading, holds_the_same, read_differently
from pcdask._pipeline.job import Job
from pcdask._pipeline.output import OutputStore, Target
from pcdask._pipeline.runner import Runner
from pcdask._store.scratch import Checkpoints
from pcdask._survey.survey import Survey
from pcdask._survey.zone import Cover, Zone, fetch_within

_QUICK_SCAN_TASKS = 16  # a scan of no more is not worth resuming


class Identifier:
    """A job's open input, and what is known so far of how it relates to the store."""

    def __init__(self, job: Job, runner: Runner, opened: Survey | None = None) -> None:
        """`opened` is the input, if that is open already."""
        self._job = job
        self._runner = runner
        self._say = runner.reporter.say
        self.output = OutputStore(job)
        self.opened = opened or with_retries(lambda: open_survey(job.input, job.read), self._say)
        self.survey = self.opened  # the input, or the map or section that is extracted from it
        if job.extraction:
            computed = {name for request in job.requests.values() for name in request.outputs}
            self.survey = job.extraction.of(self.opened, computed)
        for message in () if self.output.is_input or opened else self.survey.warnings:
            warnings.warn(message, PcdaskWarning, stacklevel=5)
        # The stores that have been compared with the input, in each of the two ways.
        self._reread: set[Location] = set()
        self._compared: set[Location] = set()
        self._scan_checkpoints: Checkpoints | None = None
        self._zone: tuple[bool, Zone] | None = None  # with whether the axes were estimates

    def zone(self, target: Target) -> Zone | None:
        """For a cube's new store, it is an estimate until SEG-Y has been scanned."""
        request = self._job.zone
        survey = self.survey
        if request is None:
            return None
        if isinstance(survey, SegySurvey) and not survey.scanned:
            if not target.snapshot and 1 not in survey.geometry.shape:
                with contextlib.suppress(PcdaskError):  # the estimate may be at fault
                    self._zone = self._zone or (True, request.on(survey))
                    return self._zone[1]
            survey.scan()
        if self._zone is None or self._zone[0]:
            self._zone = False, request.on(survey)
        return self._zone[1]

    def _as_copied(self, target: Target) -> Reading:
        zone = self.zone(target)
        return partial(fetch_within, Cover(zone) if zone else None, self.survey)

    @property
    def frame(self) -> xr.Dataset:
        """The axes and headers that the store has."""
        window = self.survey.window(self._job.selection)
        return self.survey.frame.isel(dict(zip(self.survey.dims, window, strict=True)))

    def refresh(self) -> Target:
        """See what the output holds now."""
        survey = self.survey
        target = self.output.target(survey)
        is_trusted = target.snapshot and not self.has_other_stamp(target)
        is_trusted = is_trusted and not self._has_other_reader(target)
        if isinstance(survey, SegySurvey) and not survey.scanned and is_trusted:
            unreadable = (FileNotFoundError, ValueError, KeyError, zipfile.BadZipFile, zlib.error)
            with contextlib.suppress(*unreadable):  # the headers are then scanned again
                survey.restore_index(target.store.trace_index.read())
        return target

    def has_other_stamp(self, target: Target) -> bool:
        """Whether the input is a copy of the store's, or an edit that its sample has missed."""
        if not target.snapshot or target.is_input or not self.survey.is_sampled:
            return False
        return target.snapshot.manifest.stamp not in ("", self.survey.stamp)

    def _has_other_reader(self, target: Target) -> bool:
        if not target.snapshot or target.is_input:
            return False
        return target.snapshot.manifest.reader != READER_EDITION

    def verify_input(self, target: Target) -> Target:
        """Compare the input with the store, if its identity leaves a doubt."""
        while (cause := self._difference(target)) is not None:
            assert target.snapshot
            self.output.mark_input_changed(target.snapshot, cause)
            target = self.refresh()
        return target

    def _difference(self, target: Target) -> str | None:
        """None if the store is of this input. Otherwise how it is read differently, if it is."""
        snapshot = target.snapshot
        store = target.store.location
        survey = self.survey
        if snapshot and self._has_other_reader(target) and store not in self._reread:
            self._say(f"{store} is from an earlier pcdask, so it is compared with the input.")
            self.scan()
            window = survey.window(self._job.selection)
            read = self._as_copied(target)
            cause = read_differently(snapshot, survey, read, window, self.frame, self._runner)
            self._reread.add(store)
            if cause:
                return cause
        if snapshot and self.has_other_stamp(target) and store not in self._compared:
            self._say(
                f"{self._job.input} is a copy or was touched, so it is compared with the store."
            )
            self.scan()
            window = survey.window(self._job.selection)
            is_same = holds_the_same(
                snapshot, survey, self._as_copied(target), window, self._runner
            )
            self._compared.add(store)
            if not is_same:
                return ""
        return None

    def scan(self) -> None:
        """Read every trace header of a SEG-Y input, whose axes are estimates until then."""
        survey = self.survey
        if not isinstance(survey, SegySurvey) or survey.scanned:
            return
        tasks = survey.scan_tasks()
        warned = len(survey.warnings)
        if len(tasks) > _QUICK_SCAN_TASKS:
            self._scan_checkpoints = Checkpoints(self.output.final, survey.identity, survey.stamp)
        self._runner.start()
        try:
            batches = self._runner.checkpointed(
                "scan",
                self._scan_checkpoints,
                dict(enumerate(tasks)),
                lambda task: task,
                finish=Batch.to_arrays,
            )
            survey.complete(map(Batch.from_arrays, batches.values()))
        except PcdaskError as error:
            if not isinstance(error, Cancelled):
                self.forget_scan()
            raise
        for message in survey.warnings[warned:]:
            warnings.warn(message, PcdaskWarning, stacklevel=2)

    def forget_scan(self) -> None:
        if self._scan_checkpoints:
            self._scan_checkpoints.discard()
