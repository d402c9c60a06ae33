"""Identify the input: open it, scan its headers, and settle which store the job writes.

That is the job's output if it was made from this input. A store of another input is replaced whole,
and only once its replacement is finished.
"""

import contextlib
import warnings
import zipfile
import zlib
from dataclasses import dataclass, replace
from functools import partial

import xarray as xr

from pcdask._activity import Cancelled
from pcdask._errors import OVERWRITE, PcdaskError, PcdaskWarning, in_callers_words
from pcdask._files.failures import with_retries
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._files.outputs import refuse_to_fill
from pcdask._formats.opening import READER_EDITION, open_survey
from pcdask._formats.segy.index import Batch
from pcdask._formats.segy.reader import SegySurvey
from pcdask._pipeline.comparison import Comparison, copies_in
from pcdask._pipeline.job import Job
from pcdask._pipeline.runner import Runner
from pcdask._store import format1
from pcdask._store.manifest import Manifest, Naming, users_attrs
from pcdask._store.reading import StoreSurvey
from pcdask._store.scratch import Checkpoints
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._survey.survey import READING, SOURCE_FILE, Survey
from pcdask._survey.zone import POSITIONS, Cover, Zone, fetch_within

_QUICK_SCAN_TASKS = 16  # a scan of no more is not worth resuming
_OTHER_INPUT = (
    "was made from another input, selection or reading options, or the input has changed since"
)


@dataclass(frozen=True)
class Target:
    """The store that a run writes, as it is now: the output, or the replacement for it."""

    store: Store
    snapshot: StoreSnapshot | None = None  # None if it holds nothing of this input yet
    is_input: bool = False
    doubt: str = ""  # why the store has yet to be compared with the input


class Identifier:
    """A job's open input, and what is known so far of how it relates to the output."""

    def __init__(self, job: Job, runner: Runner, opened: Survey | None = None) -> None:
        """`opened` is the input, if that is open already."""
        self._job = job
        self._runner = runner
        self._say = runner.reporter.say
        self.final = Store(job.output)
        self.is_input = job.input.real() == job.output.real()
        self._refuse_bad_output()
        self.opened = opened or with_retries(lambda: open_survey(job.input, job.read), self._say)
        self.survey = self.opened  # the input, or the map or section that is extracted from it
        if job.extraction:
            computed = {name for request in job.requests.values() for name in request.outputs}
            self.survey = job.extraction.of(self.opened, computed)
        if not (self.is_input or opened):
            for message in self.survey.warnings:
                warnings.warn(message, PcdaskWarning, stacklevel=5)
        # For each store that has been compared with the input: why it is of another, or nothing.
        self._verdicts: dict[tuple[Location, str, int], str] = {}
        self._scan_checkpoints: Checkpoints | None = None
        self._estimated_zone: Zone | None = None
        self._zone: Zone | None = None

    def _refuse_bad_output(self) -> None:
        job = self._job
        self.final.refuse_foreign()
        if self.is_input and job.read:
            raise PcdaskError("Reading options change what a store is. Write it to a new one.")
        if not self.is_input:
            for folder in (job.output, self.final.replacement.location):
                refuse_to_fill(folder, job.reads)
        elif job.selection or job.extraction:
            raise PcdaskError(
                "A selection or extraction has another shape than its store. Write it to a new one."
            )

    @property
    def frame(self) -> xr.Dataset:
        """The axes and headers that the store has."""
        window = self.survey.window(self._job.selection)
        return self.survey.frame.isel(dict(zip(self.survey.dims, window, strict=True)))

    @property
    def _identity(self) -> str:
        selection = self._job.selection
        return fingerprint(self.survey.identity, selection) if selection else self.survey.identity

    @property
    def _unscanned(self) -> SegySurvey | None:
        """The input, if it is SEG-Y whose axes are still estimates."""
        survey = self.survey
        return survey if isinstance(survey, SegySurvey) and not survey.scanned else None

    def zone(self, has_store: bool) -> Zone | None:
        """For a cube's new store, it is an estimate until SEG-Y has been scanned."""
        if (request := self._job.zone) is None:
            return None
        if survey := self._unscanned:
            if not has_store and 1 not in survey.geometry.shape:
                with contextlib.suppress(PcdaskError):  # the estimate may be at fault
                    self._estimated_zone = self._estimated_zone or request.on(survey)
                    return self._estimated_zone
            survey.scan()
        self._zone = self._zone or request.on(self.survey)
        return self._zone

    def target(self, verify: bool = False) -> Target:
        """Read the output as it is now.

        A store that may be of this input is taken to be, unless it is asked to `verify` that.
        """
        store, snapshot = self._choose()
        while verify and snapshot and (doubt := self._doubt(snapshot)):
            self._say(f"{doubt}, so the store is compared with the input.")
            self._verdicts[_edition(snapshot)] = self._compare(snapshot)
            store, snapshot = self._choose()
        if snapshot is None:
            return Target(store, None, self.is_input)
        doubt = self._doubt(snapshot)
        if (survey := self._unscanned) and not doubt:
            unreadable = (FileNotFoundError, ValueError, KeyError, zipfile.BadZipFile, zlib.error)
            with contextlib.suppress(*unreadable):  # the headers are then scanned again
                survey.restore_index(store.trace_index.read())
        manifest = self._manifest_if_ours(snapshot) or snapshot.manifest
        return Target(store, replace(snapshot, manifest=manifest), self.is_input, doubt)

    def _choose(self) -> tuple[Store, StoreSnapshot | None]:
        snapshot = StoreSnapshot.of(self.final)
        if snapshot and self._manifest_if_ours(snapshot):
            return self.final, snapshot
        if self.is_input:
            raise PcdaskError(f"{self.final.location} was replaced as this run began. Run again.")
        replacement = self.final.replacement
        if snapshot:
            self._refuse_to_replace(snapshot)
            replacement.refuse_foreign()
        begun = StoreSnapshot.of(replacement)
        if begun and self._manifest_if_ours(begun):
            return replacement, begun
        return replacement if snapshot else self.final, None

    def _refuse_to_replace(self, snapshot: StoreSnapshot) -> None:
        has_work = snapshot.variables or any(draft.done() for draft in snapshot.drafts.values())
        if self._job.overwrite or not has_work:
            return
        reason = _OTHER_INPUT
        if self._job.extraction and self._has_other_reader(snapshot):
            reason += ", or the horizon is now read differently"
        raise PcdaskError(
            f"{self._job.output} {self._verdicts.get(_edition(snapshot)) or reason}. Pass "
            f"{OVERWRITE} to replace the whole store, or choose another output."
        )

    def _manifest_if_ours(self, snapshot: StoreSnapshot) -> Manifest | None:
        """The store's manifest, migrated if need be. None if it is known to be another input's."""
        manifest = snapshot.manifest
        survey = self.survey
        if self._verdicts.get(_edition(snapshot)):
            return None
        if self.is_input and (manifest.is_copy or not manifest.input):
            return replace(manifest, input=self._identity)
        if manifest.is_copy:  # xarray copied its attributes, maybe onto other axes
            return None
        if manifest.naming is Naming.UNMATCHED and not self.is_input:
            window = survey.window(self._job.selection)
            copies = copies_in(snapshot, survey)
            theirs = survey.snapshot.manifest if isinstance(survey, StoreSurvey) else None
            return format1.migrated(manifest, survey, self._identity, window, copies, theirs)
        return manifest if manifest.alias(self._identity) == manifest.input else None

    def manifest_for(self, snapshot: StoreSnapshot | None) -> Manifest | None:
        """What a run saves before it writes anything else. None for a store of another input."""
        survey = self.survey
        manifest: Manifest | None = None
        if snapshot is None:
            attrs = users_attrs(survey.frame.attrs) | self._origin()
            manifest = Manifest(survey.dims, self._identity, attrs)
        elif not self._doubt(snapshot):
            manifest = self._manifest_if_ours(snapshot)
        if manifest is None or self.is_input:
            return manifest
        stamp = survey.stamp if survey.is_sampled else manifest.stamp
        return replace(manifest, reader=READER_EDITION, stamp=stamp)

    def _origin(self) -> dict[str, str]:
        """The file that the data first came from, and what was inferred about it."""
        opened = self.opened
        behind = self._job.behind
        name = opened.source_name(behind[0].name if behind else "")
        earlier = str(opened.frame.attrs.get(READING, "")).splitlines()
        said = map(in_callers_words, (*earlier, *opened.notes, *opened.warnings))
        return {SOURCE_FILE: name, READING: "\n".join(said)}

    def has_other_stamp(self, snapshot: StoreSnapshot) -> bool:
        """Whether the input is a copy of the store's, or an edit that its sample has missed."""
        if self.is_input or not self.survey.is_sampled:
            return False
        return snapshot.manifest.stamp not in ("", self.survey.stamp)

    def _has_other_reader(self, snapshot: StoreSnapshot) -> bool:
        return not self.is_input and snapshot.manifest.reader != READER_EDITION

    def _doubt(self, snapshot: StoreSnapshot) -> str:
        """Why it has yet to be compared with the input, or nothing."""
        if _edition(snapshot) in self._verdicts:
            return ""
        if self._has_other_reader(snapshot):  # as every unmatched one has
            return f"{snapshot.store.location} is from an earlier pcdask"
        return (
            f"{self._job.input} is a copy or was touched" if self.has_other_stamp(snapshot) else ""
        )

    def _compare(self, snapshot: StoreSnapshot) -> str:
        """Why the store is not of this input, or nothing if it is."""
        job = self._job
        survey = self.survey
        self.scan()
        zone = self.zone(has_store=True)
        read = partial(fetch_within, Cover(zone) if zone else None, survey)
        comparison = Comparison(snapshot, survey, survey.window(job.selection), read)
        if not self._has_other_reader(snapshot):
            cause = comparison.of_values([*survey.fields], self._runner, by_checksums=True)
            return _OTHER_INPUT if cause else ""
        if snapshot.manifest.naming is Naming.UNMATCHED or self.has_other_stamp(snapshot):
            names = [*survey.fields]
            reason = "is another input or is now read differently"
        else:
            names = [*POSITIONS, *survey.variables]
            reason = "is now read differently"
        cause = comparison.of_frames(self.frame) or comparison.of_values(names, self._runner)
        return f"is out of date, since {job.input} {reason}: {cause}" if cause else ""

    def scan(self) -> None:
        """Read every trace header of a SEG-Y input, whose axes are estimates until then."""
        if (survey := self._unscanned) is None:
            return
        tasks = survey.scan_tasks()
        warned = len(survey.warnings)
        if len(tasks) > _QUICK_SCAN_TASKS:
            self._scan_checkpoints = Checkpoints(self.final, survey.identity, survey.stamp)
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


def _edition(snapshot: StoreSnapshot) -> tuple[Location, str, int]:
    """What a verdict is about. A run that writes the store with another input changes it."""
    return snapshot.store.location, snapshot.manifest.stamp, snapshot.manifest.reader
