"""Carry a job from its input to a store in which everything asked for is finished."""

import contextlib
import errno
import itertools
import threading
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator

import xarray as xr

from pcdask._activity import Cancelled, Pass
from pcdask._cluster.base import Cluster
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.retry import with_retries
from pcdask._formats.opening import READER_EDITION, open_survey
from pcdask._formats.segy.positions.index import Batch
from pcdask._formats.segy.reader import SegySurvey
from pcdask._pipeline.comparison import holds_the_same, read_differently
from pcdask._pipeline.job import Job
from pcdask._pipeline.output import OutputStore
from pcdask._pipeline.planning.margins import Margin
from pcdask._pipeline.planning.plan import Plan, Stage
from pcdask._pipeline.planning.planner import Planner
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.schedule import run_stages
from pcdask._pipeline.stages import StageRun
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store import replacement
from pcdask._store.checkpoints import Checkpoints
from pcdask._store.claims import REPLACEMENT, Claim, Scope, holders
from pcdask._store.drafts import discard
from pcdask._store.fence import CLAIM
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.regions import shape_of
from pcdask._survey.survey import PER_TRACE, Survey

_QUICK_SCAN_TASKS = 16  # a scan of no more is not worth resuming


class Driver:
    def __init__(
        self,
        job: Job,
        cluster: Cluster,
        reporter: Reporter,
        survey: Survey | None = None,
        with_margin: bool = True,
    ) -> None:
        """`survey` is the input, if that is open already."""
        self._with_margin = with_margin
        self._job = job
        self._cluster = cluster
        self._reporter = reporter
        self._output = OutputStore(job)
        self._runner = Runner(cluster, reporter)
        self._opened = self.survey = survey or with_retries(
            lambda: open_survey(job.input, job.read), reporter.say
        )
        if job.extraction:
            computed = {name for request in job.requests.values() for name in request.outputs}
            self.survey = job.extraction.of(self.survey, computed)
        for message in self.survey.warnings if not (self._output.is_input or survey) else ():
            warnings.warn(message, PcdaskWarning, stacklevel=4)
        self._compared: set[Location] = set()
        self._reread: set[Location] = set()
        self._scanned: Checkpoints | None = None
        self._stored: StoreSurvey | None = None
        with_retries(self._look, reporter.say)

    def _look(self) -> None:
        """See what the output holds now."""
        survey = self.survey
        self._store, self._snapshot = self._output.choose(survey)
        if (
            isinstance(survey, SegySurvey)
            and not survey.scanned
            and self._snapshot
            and not self._is_in_doubt()
            and not self._is_of_another_reader()
        ):
            # Without it, the headers are scanned again.
            with contextlib.suppress(
                FileNotFoundError, ValueError, KeyError, zipfile.BadZipFile, zlib.error
            ):
                survey.restore_index(self._store.trace_index.read())
        aliases = self._output.aliases(survey, self._snapshot.manifest) if self._snapshot else {}
        self._planner = Planner(self._job, survey, self._snapshot, self._output.is_input, aliases)

    def _is_in_doubt(self) -> bool:
        """Whether the input is a copy of the store's, or an edit that the sample has missed."""
        if not self._snapshot or self._output.is_input or not self.survey.is_sampled:
            return False
        return self._snapshot.manifest.stamp not in ("", self.survey.stamp)

    def _is_of_another_reader(self) -> bool:
        snapshot = self._snapshot
        return bool(
            snapshot and not self._output.is_input and snapshot.manifest.reader != READER_EDITION
        )

    def known_variables(self) -> list[str]:
        """What the store will hold afterwards."""
        snapshot = self._snapshot.variables if self._snapshot else {}
        return list(dict.fromkeys([*snapshot, *self._planner.results]))

    @property
    def missing(self) -> dict[str, str]:
        """The variables that are still to be made, with their fingerprints."""
        return {name: made for name, made in self._planner.missing.items() if name not in PER_TRACE}

    def refuse_damage(self) -> None:
        self._planner.reuse.refuse_damage([*self._planner.results, *PER_TRACE])

    def _frame(self) -> xr.Dataset:
        window = self.survey.window(self._job.selection)
        return self.survey.frame.isel(dict(zip(self.survey.dims, window, strict=True)))

    def axes(self) -> Survey:
        """A survey with the store's axes and nothing else."""
        return DatasetSurvey(self.survey.location, self._frame(), self.survey.dims, None)

    def plan(self, other_bytes: int = 0) -> Plan:
        """The checked plan. For large SEG-Y that is not yet scanned, its sizes are estimates."""
        plan = self._planner.plan(self._cluster.capacity())
        if margin := self._margin():
            wider = Planner(margin.job, self.survey).plan(plan.capacity)
            other_bytes += wider.disk_bytes
            wider.check(self._store)
            shape = " x ".join(map(str, shape_of(wider.window)))
            plan.notes = [*plan.notes, f"With its margin, the selection is {shape} samples."]
        plan.check(self._store, other_bytes)
        return plan

    def run(self, journal: Journal, other_bytes: int = 0) -> list[str]:
        """Returns the names of the finished variables."""
        tries = itertools.count()

        def once() -> list[str]:
            if next(tries):  # it resumes, as after a kill
                self._look()
            return self._run(journal, other_bytes)

        return with_retries(once, self._reporter.say)

    def _run(self, journal: Journal, other_bytes: int) -> list[str]:
        final = self._output.final
        if (manifest := final.manifest()) and manifest.swapping:
            with Claim(final, Scope(whole=True), self._reporter.say) as fence:
                if (manifest := final.manifest()) and manifest.swapping:
                    replacement.swap(fence, final)
            self._look()
        self._runner.require(self._input_files())
        journal.begin(self.missing, self._planner.results)
        self._resolve_doubt()
        self.refuse_damage()
        if not self._planner.missing:
            self._reporter.say("Nothing to compute: every variable is finished.")
        else:
            self.plan(other_bytes)
            self._scan()
        # Each turn claims what the last look called for, and looks again before it acts.
        while scope := self._scope():
            claim = Claim(final, scope, self._reporter.say)
            with claim, self._holding_input():
                self._look()
                self._resolve_doubt()
                if (needed := self._scope(scope.writes)) and scope.covers(needed):
                    journal.begin(self.missing, self._planner.results)
                    journal.has_changed_store = True
                    self._carry_out(claim, needed)
                    self._look()
                    if lost := self._planner.missing:
                        raise PcdaskError(
                            f"{', '.join(lost)} left {self._job.output} as soon as it was written. "
                            "See what else changes that folder, and repeat the command."
                        )
                    if self._store is final:  # a leftover that will not go must not hold the run
                        break
        self._forget_scan()
        return self._planner.results

    def _input_files(self) -> dict[str, list[Location]]:
        names = sorted(self._planner.reuse.of_input & set(self.survey.fields))
        return {f"the input, {self._job.input},": self.survey.probe_files(names)}

    def _scan(self) -> None:
        if not isinstance(survey := self.survey, SegySurvey) or survey.scanned:
            return
        tasks = survey.scan_tasks()
        warned = len(survey.warnings)
        self._scanned = notes = Checkpoints(self._output.final, survey.identity, survey.stamp)
        saved = {index: notes.get(index) for index in range(len(tasks))}
        batches = [Batch.from_arrays(arrays) for arrays in saved.values() if arrays]
        left = [index for index, arrays in saved.items() if not arrays]
        self._runner.start()
        try:
            sweep = Pass("scan", len(tasks), len(batches))
            for place, batch in self._runner.gather(sweep, (tasks[index] for index in left)):
                batches.append(batch)
                if len(tasks) > _QUICK_SCAN_TASKS:
                    notes.put(left[place], batch.to_arrays())
            survey.complete(batches)
        except PcdaskError as error:
            if not isinstance(error, Cancelled):
                self._forget_scan()
            raise
        for message in survey.warnings[warned:]:
            warnings.warn(message, PcdaskWarning, stacklevel=2)
        self._look()

    def _forget_scan(self) -> None:
        if self._scanned:
            self._scanned.discard()

    def _resolve_doubt(self) -> None:
        while (
            self._snapshot
            and self._is_of_another_reader()
            and self._store.location not in self._reread
        ):
            self._reporter.say(
                f"{self._store.location} is from an earlier pcdask, so it is compared with the "
                "input."
            )
            self._scan()
            self._reread.add(self._store.location)
            window = self.survey.window(self._job.selection)
            if cause := read_differently(
                self._snapshot, self.survey, window, self._frame(), self._runner
            ):
                self._output.mark_input_changed(self._snapshot, cause)
                self._look()
        while self._snapshot and self._is_in_doubt() and self._store.location not in self._compared:
            self._reporter.say(
                f"{self._job.input} is a copy or was touched, so it is compared with the store."
            )
            self._scan()
            self._compared.add(self._store.location)
            window = self.survey.window(self._job.selection)
            if not holds_the_same(self._snapshot, self.survey, window, self._runner):
                self._output.mark_input_changed(self._snapshot)
                self._look()

    def _leftovers(self) -> set[str]:
        """Drafts that a run, killed as it published them, did not get to remove."""
        snapshot = self._snapshot
        names = set((self._store.private / "drafts").names())
        return names & set(snapshot.records) - set(snapshot.drafts) if snapshot else set()

    def _scope(self, claimed: Collection[str] = ()) -> Scope | None:
        """What the work that is left will touch; None if there is none."""
        snapshot = self._snapshot
        missing = self._planner.missing
        final = self._output.final
        is_kept = snapshot is not None and not set(snapshot.removed) & set(snapshot.manifest.frame)
        if self._store is not final:
            return Scope(whole=True) if is_kept and not missing else Scope(frozenset([REPLACEMENT]))
        busy = {
            name for each in holders(final) if not each.is_known_dead for name in each.scope.writes
        }
        writes = frozenset({*missing, *self._leftovers() - (busy - set(claimed))})
        is_tidy = (
            snapshot
            and is_kept
            and (snapshot.manifest.format == 0 or final.is_root_current(snapshot.manifest))
        )
        is_tidy = is_tidy and not any(each.is_known_dead for each in holders(final))
        if is_tidy and not writes and not self._is_in_doubt():
            return None
        return Scope(writes, frozenset(self._planner.reuse.of_store) - writes)

    @contextlib.contextmanager
    def _holding_input(self) -> Iterator[None]:
        """No other run may replace what is read from an input store."""
        with contextlib.ExitStack() as snapshot:
            opened = self._opened
            if (
                isinstance(opened, StoreSurvey)
                and opened.snapshot.manifest.format
                and not self._output.is_input
            ):
                scope = Scope(reads=frozenset(self._planner.reuse.of_input))
                try:
                    snapshot.enter_context(Claim(opened.snapshot.store, scope, self._reporter.say))
                except OSError as error:  # it is read-only here, and reads are checked anyway
                    if not isinstance(error, PermissionError) and error.errno != errno.EROFS:
                        raise
            yield

    def _carry_out(self, claim: Claim, scope: Scope) -> None:
        store = self._store
        survey = self.survey
        if scope.whole:
            replacement.swap(claim.fence, self._output.final)
            return
        self._scan()
        stages = []
        plan = None
        if self._planner.missing:
            plan = self.plan()
            stages = plan.stages
            ingests = any(not stage.steps for stage in plan.stages)
            for message in (*(survey.notes if ingests else ()), *plan.notes):
                self._reporter.say(message)
        self._output.prepare(claim, store, survey, self._frame())
        self._forget_scan()  # the store has its result now
        for name in self._leftovers() & scope.writes:
            discard(claim.fence, store, name)
        output = {f"the output, {self._job.output},": [claim.fence.folder / CLAIM]}
        self._runner.require(self._input_files() | output)
        if not (plan and stages):
            return
        self._runner.start()
        margin = self._margin()
        wide = None
        if margin:
            wide = self._compute_with(margin)
            self._runner.require(output)
        work = [
            margin.cropping(plan, s, wide) if margin and wide and s.steps else (plan, s)
            for s in stages
        ]
        activity = self._reporter.activity
        turn = threading.Lock()
        self._stored = None
        finished = (each for each in activity.passes if each.done >= each.total)
        activity.passes = [*finished, *(stage.sweep for _, stage in work)]

        def start(stage: Stage, on_tail: Callable[[], None]) -> None:
            own = next(each for each, other in work if other is stage)
            source = wide if wide and stage.base else self._source_of(stage, turn)
            StageRun(own, stage, source, store, self._runner)(claim, on_tail, turn)

        run_stages([stage for _, stage in work], start, self._runner)
        if margin:
            claim.fence.remove(margin.job.output)

    def _margin(self) -> Margin | None:
        if not (self._job.selection and self._with_margin):
            return None
        records = self._snapshot.records if self._snapshot else {}
        return Margin.around(self._job, self.survey, self._planner.recipes, records, self._store)

    def _compute_with(self, margin: Margin) -> Survey:
        with Journal(margin.job.output, Reporter(quiet=True)) as journal:
            Driver(margin.job, self._cluster, self._reporter, self.survey, False).run(journal)
        return open_survey(margin.job.output)

    def _source_of(self, stage: Stage, turn: threading.Lock) -> Survey:
        """The store is opened again only for a new variable, and never while one is published."""
        if stage.from_input:
            return self.survey
        assert stage.base
        name, planned = stage.base

        def has_it(source: StoreSurvey) -> bool:
            record = source.snapshot.records.get(name)
            if not record and name not in source.fields:
                return False
            return planned == (record.fingerprint if record else source.fingerprint(name))

        if not (self._stored and has_it(self._stored)):
            with turn:
                snapshot = StoreSnapshot.of(self._store)
                assert snapshot
                self._stored = StoreSurvey(snapshot)
        if not has_it(source := self._stored):
            raise PcdaskError(f"{source.folder(name)} changed as this run began. Run again.")
        return source
