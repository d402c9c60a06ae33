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
from pcdask._files.retry import patiently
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
from pcdask._store import succession
from pcdask._store.claims import REPLACEMENT, Claim, Scope, holders
from pcdask._store.drafts import discard
from pcdask._store.fence import CLAIM
from pcdask._store.holdings import Holdings
from pcdask._store.notes import Notes
from pcdask._store.reading import StoreSurvey
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.regions import shape_of
from pcdask._survey.survey import PER_TRACE, Survey

_QUICK_SCAN_TASKS = 16  # a scan of no more is not worth resuming


class Driver:
    def __init__(
        self, job: Job, cluster: Cluster, reporter: Reporter, survey: Survey | None = None,
        with_margin: bool = True,
    ) -> None:  # fmt: skip
        """`survey` is the input, if that is open already."""
        self._with_margin = with_margin
        self._job, self._cluster, self._reporter = job, cluster, reporter
        self._output, self._runner = OutputStore(job), Runner(cluster, reporter)
        self._opened = self.survey = survey or patiently(
            lambda: open_survey(job.input, job.read), reporter.say
        )
        if job.extraction:
            computed = {name for request in job.requests.values() for name in request.outputs}
            self.survey = job.extraction.of(self.survey, computed)
        for message in self.survey.warnings if not (self._output.is_input or survey) else ():
            warnings.warn(message, PcdaskWarning, stacklevel=4)
        self._compared: set[Location] = set()
        self._reread: set[Location] = set()
        self._scanned: Notes | None = None
        self._stored: StoreSurvey | None = None
        patiently(self._look, reporter.say)

    def _look(self) -> None:
        """See what the output holds now."""
        survey = self.survey
        self._store, self._held = self._output.choose(survey)
        if (
            isinstance(survey, SegySurvey)
            and not survey.scanned
            and self._held
            and not self._is_in_doubt()
            and not self._is_of_another_reader()
        ):
            # Without it, the headers are scanned again.
            with contextlib.suppress(
                FileNotFoundError, ValueError, KeyError, zipfile.BadZipFile, zlib.error
            ):
                survey.restore_index(self._store.trace_index.read())
        aliases = self._output.aliases(survey, self._held.manifest) if self._held else {}
        self._planner = Planner(self._job, survey, self._held, self._output.is_input, aliases)

    def _is_in_doubt(self) -> bool:
        """Whether the input is a copy of the store's, or an edit that the sample has missed."""
        if not self._held or self._output.is_input or not self.survey.is_sampled:
            return False
        return self._held.manifest.stamp not in ("", self.survey.stamp)

    def _is_of_another_reader(self) -> bool:
        held = self._held
        return bool(held and not self._output.is_input and held.manifest.reader != READER_EDITION)

    def known_variables(self) -> list[str]:
        """What the store will hold afterwards."""
        held = self._held.variables if self._held else {}
        return list(dict.fromkeys([*held, *self._planner.results]))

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

        return patiently(once, self._reporter.say)

    def _run(self, journal: Journal, other_bytes: int) -> list[str]:
        final = self._output.final
        if (manifest := final.manifest()) and manifest.swapping:
            with Claim(final, Scope(whole=True), self._reporter.say) as fence:
                if (manifest := final.manifest()) and manifest.swapping:
                    succession.swap(fence, final)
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
        return {f"the input, {self._job.input},": self.survey.witnesses(names)}

    def _scan(self) -> None:
        if not isinstance(survey := self.survey, SegySurvey) or survey.scanned:
            return
        tasks, warned = survey.scan_tasks(), len(survey.warnings)
        self._scanned = notes = Notes(self._output.final, survey.identity, survey.stamp)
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
            self._held and self._is_of_another_reader() and self._store.location not in self._reread
        ):
            self._reporter.say(
                f"{self._store.location} is from an earlier pcdask, so it is compared with the "
                "input."
            )
            self._scan()
            self._reread.add(self._store.location)
            window = self.survey.window(self._job.selection)
            if cause := read_differently(
                self._held, self.survey, window, self._frame(), self._runner
            ):
                self._output.disprove(self._held, cause)
                self._look()
        while self._held and self._is_in_doubt() and self._store.location not in self._compared:
            self._reporter.say(
                f"{self._job.input} is a copy or was touched, so it is compared with the store."
            )
            self._scan()
            self._compared.add(self._store.location)
            window = self.survey.window(self._job.selection)
            if not holds_the_same(self._held, self.survey, window, self._runner):
                self._output.disprove(self._held)
                self._look()

    def _leftovers(self) -> set[str]:
        """Drafts that a run, killed as it published them, did not get to remove."""
        held = self._held
        names = set((self._store.private / "drafts").names())
        return names & set(held.records) - set(held.drafts) if held else set()

    def _scope(self, claimed: Collection[str] = ()) -> Scope | None:
        """What the work that is left will touch; None if there is none."""
        held, missing, final = self._held, self._planner.missing, self._output.final
        is_kept = held is not None and not set(held.removed) & set(held.manifest.frame)
        if self._store is not final:
            return Scope(whole=True) if is_kept and not missing else Scope(frozenset([REPLACEMENT]))
        busy = {
            name for each in holders(final) if not each.is_known_dead for name in each.scope.writes
        }
        writes = frozenset({*missing, *self._leftovers() - (busy - set(claimed))})
        is_tidy = (
            held and is_kept and (held.manifest.format == 0 or final.is_root_current(held.manifest))
        )
        is_tidy = is_tidy and not any(each.is_known_dead for each in holders(final))
        if is_tidy and not writes and not self._is_in_doubt():
            return None
        return Scope(writes, frozenset(self._planner.reuse.of_store) - writes)

    @contextlib.contextmanager
    def _holding_input(self) -> Iterator[None]:
        """No other run may replace what is read from an input store."""
        with contextlib.ExitStack() as held:
            opened = self._opened
            if (
                isinstance(opened, StoreSurvey)
                and opened.held.manifest.format
                and not self._output.is_input
            ):
                scope = Scope(reads=frozenset(self._planner.reuse.of_input))
                try:
                    held.enter_context(Claim(opened.held.store, scope, self._reporter.say))
                except OSError as error:  # it is read-only here, and reads are checked anyway
                    if not isinstance(error, PermissionError) and error.errno != errno.EROFS:
                        raise
            yield

    def _carry_out(self, claim: Claim, scope: Scope) -> None:
        store, survey = self._store, self.survey
        if scope.whole:
            succession.swap(claim.fence, self._output.final)
            return
        self._scan()
        stages, plan = [], None
        if self._planner.missing:
            plan = self.plan()
            stages, ingests = plan.stages, any(not stage.steps for stage in plan.stages)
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
        margin, wide = self._margin(), None
        if margin:
            wide = self._compute_with(margin)
            self._runner.require(output)
        work = [
            margin.cropping(plan, s, wide) if margin and wide and s.steps else (plan, s)
            for s in stages
        ]
        activity, turn, self._stored = self._reporter.activity, threading.Lock(), None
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
        records = self._held.records if self._held else {}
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
            record = source.held.records.get(name)
            if not record and name not in source.fields:
                return False
            return planned == (record.fingerprint if record else source.fingerprint(name))

        if not (self._stored and has_it(self._stored)):
            with turn:
                held = Holdings.of(self._store)
                assert held
                self._stored = StoreSurvey(held)
        if not has_it(source := self._stored):
            raise PcdaskError(f"{source.folder(name)} changed as this run began. Run again.")
        return source
