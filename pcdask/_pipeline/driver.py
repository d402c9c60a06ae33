"""Carry a job through the pipeline: identify, plan, claim, execute and publish."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from pcdask._cluster.base import Cluster
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.access import Access
from pcdask._files.failures import with_retries
from pcdask._files.location import Location
from pcdask._files.objects import MayNotDelete
from pcdask._files.outputs import refuse_to_fill
from pcdask._formats.opening import open_whole, refuse_unfinished
from pcdask._pipeline import claiming
from pcdask._pipeline.execute import changed_source, execute
from pcdask._pipeline.identify import Identifier
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.derived import Planned, derivations
from pcdask._pipeline.planning.plan import CopyStage, Plan
from pcdask._pipeline.planning.planner import Planner
from pcdask._pipeline.publish import Publisher, finish_replacing
from pcdask._pipeline.runner import Runner
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store import replacement
from pcdask._store.claims import Claim, Scope
from pcdask._store.derived import Derivation, all_latest, shown_by
from pcdask._store.fence import CLAIM
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.survey import PER_TRACE, Survey


@dataclass(frozen=True)
class Outcome:
    """The names of a job's finished variables, and a function to open each derived object."""

    variables: list[str]
    derived: list[Callable[[], Any]]
    is_stored: bool = True  # or else those objects are only in memory


class Driver:
    """Puts the pipeline's steps in order. Making one opens the input, and changes nothing."""

    def __init__(
        self, job: Job, cluster: Cluster, reporter: Reporter, opened: Survey | None = None
    ) -> None:
        """`opened` is the input, if that is open already."""
        self._job = job
        self._reporter = reporter
        self._runner = Runner(cluster, reporter)
        self._identifier = Identifier(job, self._runner, opened)
        with_retries(self._refresh, reporter.say)

    def _refresh(self, verify: bool = False) -> None:
        """Read the store again, and see what it lacks. `verify` settles any doubt of its input."""
        target = self._identifier.target(verify)
        zone = self._identifier.zone(has_store=target.snapshot is not None)
        self._planner = Planner(self._job, self._identifier.survey, target, zone)

    def known_variables(self) -> list[str]:
        """What the store will hold afterwards."""
        snapshot = self._planner.target.snapshot
        stored = (
            [*snapshot.variables, *(each.name for each in all_latest(snapshot))] if snapshot else []
        )
        return list(dict.fromkeys([*stored, *self._results]))

    def known_horizons(self) -> list[str]:
        """Those among them that are maps."""
        stored = (each.stored for each in self._planner.derived.asked)
        return [
            each.name
            for each in (*all_latest(self._planner.target.snapshot), *stored)
            if each.IS_MAP
        ]

    @property
    def _results(self) -> list[str]:
        return [*self._planner.results, *self._planner.derived.shown]

    @property
    def missing(self) -> dict[str, str]:
        """The variables that are still to be made, with their fingerprints."""
        return {name: made for name, made in self._planner.missing.items() if name not in PER_TRACE}

    def axes(self) -> Survey:
        """A survey with the store's axes and nothing else."""
        survey = self._identifier.survey
        return DatasetSurvey(survey.location, self._identifier.frame, survey.dims, None)

    def check_reuse(self) -> None:
        """Refuse what would be reused, if it is damaged or out of date."""
        planner = self._planner
        planner.reuse.refuse_damage(planner.reads, [*planner.results, *PER_TRACE])
        for message in planner.warnings:
            warnings.warn(message, PcdaskWarning, stacklevel=2)
        planner.reuse.refuse_outdated(planner.reads)

    def _plan(self) -> Plan:
        self._job.output.refuse_case_twins(self.known_variables())
        return self._planner.plan(self._runner.cluster.capacity_on(self._job.device))

    def plan(self, other_bytes: int = 0) -> Plan:
        """The checked plan."""
        plan = self._plan()
        plan.check(self._planner.target.store, other_bytes)
        return plan

    def preview(self, describe: Callable[[Plan], str], other_bytes: int = 0) -> Iterator[str]:
        """The plan in words, and only then any lack of memory or disk, which it helps to mend.

        For large SEG-Y that is not yet scanned, its sizes are estimates.
        """
        self.check_reuse()
        if doubt := self._planner.target.doubt:
            yield f"{doubt}. This plan holds only if the store proves to be of this input."
        plan = self._plan()
        yield describe(plan)
        plan.check(self._planner.target.store, other_bytes)

    def run(self, journal: Journal, other_bytes: int = 0) -> Outcome:
        """`other_bytes` must fit on the disk too."""
        tries = itertools.count()

        def attempt() -> None:
            was_swapping = finish_replacing(self._identifier.final, self._reporter.say)
            if next(tries) or was_swapping:  # it resumes, as after a kill
                self._refresh()
            self._run(journal, other_bytes)

        store = self._identifier.final
        before = with_retries(lambda: all_latest(StoreSnapshot.of(store)))
        with_retries(attempt, self._reporter.say)
        after = all_latest(self._planner.target.snapshot)
        for each in before:
            if each not in after and each.has_edits:
                warnings.warn(
                    f"The edited {each.PLURAL} of {store.location} are set aside. "
                    f"pcdask.{each.READER} opens them at {each.folder}, and they return if the "
                    f"same {each.PLURAL} are found again.",
                    PcdaskWarning,
                    stacklevel=3,
                )
        derived = self._planner.derived
        for planned in derived.shown.values():
            with_retries(partial(self._remember, planned), self._reporter.say)
        return Outcome(self._planner.results, [partial(_open, store, p) for p in derived.asked])

    def _remember(self, planned: Planned) -> None:
        """Options that decide nothing need no new derivation, but hold for later commands too."""
        options = planned.derivation.options
        if planned.stored.remembered() == options:
            return
        with contextlib.ExitStack() as held:
            try:
                fence = claiming.take(planned.stored.claim(), held)
            except (claiming.ReadOnlyStore, MayNotDelete):
                self._reporter.say(f"{self._job.output} is read-only, so it keeps its own options.")
            else:
                planned.stored.remember(fence, options)

    def _run(self, journal: Journal, other_bytes: int) -> None:
        identifier = self._identifier
        final = identifier.final
        self._runner.require(self._input_files())
        if self._planner.has_work:
            self._job.output.refuse_undeletable()  # before the journal leaves its record
        journal.begin(self.missing, self._results)
        if self._planner.target.snapshot is None and self._planner.target.store is final:
            self._close_to_others(final)
        self._refresh(verify=True)
        if self._planner.replaces_copies:  # a lazy input may be reading those
            refuse_to_fill(self._job.output, self._job.behind)
        self.check_reuse()
        for note in self._planner.derived.notes:
            self._reporter.say(note)
        if self._planner.has_work:
            self.plan(other_bytes)  # refuses a lack of memory or disk before any work
        elif self._planner.results or not self._job.derived:
            self._reporter.say("Nothing to compute: every variable is finished.")
        # Another run may change the store until it is claimed, so it is read again under the claim.
        while scope := claiming.scope_needed(self._planner, identifier):
            identifier.scan()
            with claiming.claimed(scope, self._planner, identifier, self._reporter) as claim:
                self._refresh(verify=True)
                needed = claiming.scope_needed(self._planner, identifier, scope.writes)
                if needed and scope.covers(needed):
                    journal.begin(self.missing, self._results)
                    journal.has_changed_store = True
                    self._carry_out(claim, needed)
                    self._refresh()
                    self._refuse_lost()
                    if self._planner.target.store is final:
                        break  # a leftover that will not go must not hold the run
        identifier.forget_scan()
        if journal.has_changed_store:  # what was made from a variable that it has replaced
            self._planner.reuse.warn_if_outdated()

    def _close_to_others(self, store: Store, *more: Location) -> None:
        """To those who may not read what it is made from. Its owner may open it again later."""
        sources = [*self._job.reads, *self._job.behind, *more]
        Access.of(sources, store.location).make_folder(store.location)

    def _input_files(self) -> dict[str, list[Location]]:
        survey = self._identifier.survey
        reads = self._planner.reads
        read = reads.of_store if self._planner.target.is_input else reads.of_input
        names = sorted(read & set(survey.fields))
        return {f"the input, {self._job.input},": survey.probe_files(names)}

    def _carry_out(self, claim: Claim, scope: Scope) -> None:
        identifier = self._identifier
        planner = self._planner
        final = identifier.final
        if scope.whole:
            self._close_to_others(final)
            replacement.swap(claim.fence, final)
            return
        if planner.target.store is not final:
            self._close_to_others(planner.target.store, final.location)
        plan = self.plan() if planner.has_work else None
        publisher = Publisher(claim, planner.target.store, identifier.survey.dims, self._runner)
        publisher.prepare_store(identifier)
        identifier.forget_scan()  # the store has its result now
        abandoned = claiming.leftovers(planner.target) & scope.writes
        publisher.remove(abandoned - planner.temporary_folders)
        if plan:
            self._execute(plan, publisher)
        publisher.remove(planner.temporary_folders)
        publisher.remove_stray_checkpoints()

    def _execute(self, plan: Plan, publisher: Publisher) -> None:
        survey = self._identifier.survey
        ingests = any(isinstance(stage, CopyStage) for stage in plan.stages)
        for message in (*(survey.notes if ingests else ()), *plan.notes):
            self._reporter.say(message)
        output = {f"the output, {self._job.output},": [publisher.fence.folder / CLAIM]}
        self._runner.require(self._input_files() | output)
        execute(plan.stages, survey, publisher, self._runner)
        if (derived := self._planner.derived).lacking:
            publisher.remove_other_objects([each.stored for each in derived.asked])

    def _refuse_lost(self) -> None:
        if lost := self._planner.missing:
            raise PcdaskError(
                f"{', '.join(lost)} left {self._job.output} as soon as it was written. See what "
                "else changes that folder, and repeat the command."
            )


def _open(store: Store, planned: Planned) -> Any:
    derivation = planned.derivation
    if snapshot := StoreSnapshot.of(store):  # the run may have replaced the source's own source
        StoreSurvey(snapshot).refuse_outdated([derivation.source])
    is_shown = shown_by(snapshot, derivation.name) == planned.stored
    return planned.stored.open(store if is_shown else None, **derivation.options)


def derive(job: Job, cluster: Cluster, reporter: Reporter, journal: Journal) -> Outcome:
    """Carry out a job that only derives objects from its input, which keeps them if it can."""
    retried = partial(with_retries, say=reporter.say)
    survey = retried(lambda: open_whole(job.input))
    snapshot = survey.snapshot if isinstance(survey, StoreSurvey) else None
    asked = retried(lambda: derivations(job.derived, snapshot, survey.geometry))
    for each in asked:
        refuse_unfinished(survey, each.source)
        survey.variable(each.source)
    if snapshot and not snapshot.manifest.is_copy:
        try:
            return Driver(job, cluster, reporter, survey).run(journal)
        except claiming.ReadOnlyStore:
            kinds = " and ".join(dict.fromkeys(each.kind.PLURAL for each in asked))
            reporter.say(f"{job.input} is read-only, so it does not keep these {kinds}.")
    runner = Runner(cluster, reporter)
    found: dict[str, Callable[[], Any]] = {}
    openers = []
    for each in asked:
        found[each.name] = retried(partial(_in_memory, each, survey, runner, found))
        openers.append(found[each.name])
    return Outcome([], openers, is_stored=False)


def _in_memory(
    derivation: Derivation, survey: Survey, runner: Runner, earlier: dict[str, Callable[[], Any]]
) -> Callable[[], Any]:
    from pcdask._pipeline.stages.derived import ClusterWorkers  # it loads kernels

    names = [name for name in derivation.reads if name in survey.variables]
    survey.refuse_damage(names)
    survey.refuse_outdated(names)
    runner.require({f"the input, {survey.location},": survey.probe_files(names)})
    runner.start()
    runner.cluster.keep_workers(True)  # between the passes
    try:
        workers = ClusterWorkers(survey, names, runner)
        workers.found = earlier
        found = derivation.kind.execute(derivation, workers)
    finally:
        runner.cluster.keep_workers(False)
        if error := changed_source(survey):  # it is also the likelier cause of a failure
            raise error
    return partial(found.open, survey.to_dataset()[derivation.source], [survey.location])
