"""Execute a plan: each stage's source, first passes and missing blocks, and its publication."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from pcdask._errors import PcdaskError
from pcdask._pipeline.planning.plan import (
    AttributeStage,
    CopyStage,
    DerivedStage,
    Origin,
    Stage,
    StageSource,
)
from pcdask._pipeline.publish import Publisher, WrittenShards
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.stages.work import CopyWork, Destination, StageContext, StageWork
from pcdask._regions import Region, blocks
from pcdask._store.drafts import Draft
from pcdask._store.reading import StoreSurvey, read_all
from pcdask._store.scratch import LostArrays
from pcdask._store.shards import CheckedShards, Written
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._survey.survey import Fetch, Survey

_POLL_SECONDS = 0.01  # between checks for Ctrl-C and cancelling, while stages run


class _TemporarySurvey(Survey):
    """A finished draft that is never published. It can only be fetched from."""

    def __init__(self, draft: Draft, written: Mapping[str, Written]) -> None:
        self.sources = {}
        self._array = CheckedShards.of(draft.shards, written)

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        read = self._array.reader(region, self._array.shards.folder)
        return partial(read_all, {names[0]: read})


class Sources:
    """The surveys that one plan's stages read. Their threads share it."""

    def __init__(self, survey: Survey, store: Store) -> None:
        self._input = survey
        self._store = store
        self._stored: StoreSurvey | None = None
        self._temporary: dict[str, Survey] = {}
        self.root_lock = threading.Lock()  # the store is not opened while a variable is published

    def add_temporary(self, draft: Draft, written: Mapping[str, Written]) -> None:
        self._temporary[draft.name] = _TemporarySurvey(draft, written)

    def open(self, source: StageSource) -> Survey:
        if source.origin is Origin.INPUT:
            return self._input
        if source.origin is Origin.TEMPORARY:
            (name,) = source.variables
            return self._temporary[name]
        stored = self._stored
        if not stored or _unexpected(stored, source):  # it is opened again only for a new variable
            with self.root_lock:
                snapshot = StoreSnapshot.of(self._store)
                assert snapshot
                self._stored = stored = StoreSurvey(snapshot)
        if name := _unexpected(stored, source):
            raise PcdaskError(f"{stored.folder(name)} changed as this run began. Run again.")
        return stored


def _unexpected(stored: StoreSurvey, source: StageSource) -> str:
    """A variable that is not as the plan expects, or nothing."""
    for name, expected in source.variables.items():
        if name not in stored.fields or stored.stored_fingerprint(name) != expected:
            return name
    return ""


def _work_of(stage: Stage, context: StageContext) -> StageWork:
    """Each kind is imported once it is needed, so a run with nothing to do loads no kernel."""
    if isinstance(stage, AttributeStage):
        from pcdask._pipeline.stages.attributes import AttributeWork

        return AttributeWork(stage, context)
    if isinstance(stage, DerivedStage):
        from pcdask._pipeline.stages.derived import DerivedWork

        return DerivedWork(stage, context)
    assert isinstance(stage, CopyStage)
    return CopyWork(stage, context)


def execute(stages: Sequence[Stage], survey: Survey, publisher: Publisher, runner: Runner) -> None:
    """Run the stages, and publish what they write.

    So that workers do not idle, a stage begins as soon as no task of the one before is waiting,
    unless it reads what that one writes.
    """
    sources = Sources(survey, publisher.store)
    begun: list[tuple[StageRun, Future[None]]] = []
    # Asking a future takes its lock. Ctrl-C can leave that held, and then its stage never ends.
    ended: set[Future[None]] = set()

    def until(condition: Callable[[], bool]) -> None:
        while not condition():
            runner.check()
            time.sleep(_POLL_SECONDS)

    def may_begin(stage: Stage) -> bool:
        return all(
            future in ended or (run.is_ending.is_set() and not stage.must_follow(run.stage))
            for run, future in begun
        )

    runner.start()
    activity = runner.reporter.activity
    finished = [each for each in activity.passes if each.done >= each.total]
    activity.passes = [*finished, *(stage.sweep for stage in stages if stage.fields)]
    with ThreadPoolExecutor(len(stages), "stage") as pool, runner.halting():
        for stage in stages:
            until(partial(may_begin, stage))
            if any(future in ended and future.exception() for _, future in begun):
                break
            runner.cluster.keep_workers(True)
            run = StageRun(stage, sources, publisher, runner, is_last=stage is stages[-1])
            future = pool.submit(run)
            future.add_done_callback(ended.add)
            begun.append((run, future))
        for _, future in begun:  # in order, so that a later failure loses no earlier stage
            until(partial(ended.__contains__, future))
            future.result()


class StageRun:
    """One stage, from its first passes to its publication. Each runs in a thread of its own."""

    def __init__(
        self, stage: Stage, sources: Sources, publisher: Publisher, runner: Runner, is_last: bool
    ) -> None:
        self.stage = stage
        self.is_ending = threading.Event()  # set once none of its tasks is waiting
        self._sources = sources
        self._publisher = publisher
        self._runner = runner
        self._is_last = is_last

    def __call__(self) -> None:
        stage = self.stage
        publisher = self._publisher
        source = self._sources.open(stage.source)
        context = StageContext(source, self._runner, publisher.store, publisher.fence)
        work = _work_of(stage, context)
        try:
            added_attrs = work.prepare()
            if self._is_last:
                self._runner.cluster.keep_workers(False)
            drafts = publisher.open_drafts(stage, added_attrs)
            written = self._fill(work, drafts) if drafts else {}
        except LostArrays:
            context.discard_checkpoints()  # so that the same command starts afresh
            raise
        except Exception:
            self._refuse_changed_source(context)  # it is the likelier cause
            raise
        self.is_ending.set()
        self._refuse_changed_source(context)
        # One lock for them all: the store cannot be opened with half of an ingest published.
        with self._sources.root_lock:
            for name, draft in drafts.items():
                if stage.temporary:
                    self._sources.add_temporary(draft, written[name])
                else:
                    publisher.publish(draft, written[name])
        context.discard_checkpoints()

    def _fill(self, work: StageWork, drafts: Mapping[str, Draft]) -> dict[str, WrittenShards]:
        """Run a task for each block that a draft lacks."""
        stage = self.stage
        runner = self._runner
        regions = list(blocks(stage.shape, stage.block))
        written = self._read_back(drafts, regions)
        is_resumed = any(written.values())
        for region in regions:
            for name, draft in drafts.items():
                if not stage.has_shard(name, region):
                    written[name].setdefault(draft.key(region), draft.absent(region))
        destinations = [
            Destination(self._publisher.fence, missing, region, runner.cluster.spans_hosts)
            for region in regions
            if (missing := {n: d for n, d in drafts.items() if d.key(region) not in written[n]})
        ]
        finished = stage.tasks - len(destinations)
        if is_resumed:
            runner.reporter.say(
                f"Resuming {stage.label}: {finished} of {stage.tasks} blocks are done."
            )
        tasks = work.tasks(destinations)
        stage.sweep.done = finished
        for index, shards in runner.gather(stage.sweep, tasks, self.is_ending.set):
            for name, shard in shards.items():
                written[name][drafts[name].key(destinations[index].region)] = shard
        return written

    def _read_back(
        self, drafts: Mapping[str, Draft], regions: Sequence[Region]
    ) -> dict[str, WrittenShards]:
        """The sound shards that earlier runs left."""
        found = []
        for draft in drafts.values():
            done = draft.done()
            found += [(draft, region) for region in regions if draft.key(region) in done]
        shards = self._runner.collect("check", [partial(d.inspect, region) for d, region in found])
        written: dict[str, WrittenShards] = {name: {} for name in drafts}
        for (draft, region), shard in zip(found, shards, strict=True):
            if shard:
                written[draft.name][draft.key(region)] = shard
        return written

    def _refuse_changed_source(self, context: StageContext) -> None:
        if error := changed_source(context.source):
            self._publisher.discard_drafts(self.stage)
            context.discard_checkpoints()
            raise error


def changed_source(survey: Survey) -> PcdaskError | None:
    for source in list(survey.sources.values()):
        if source.has_changed():
            return PcdaskError(
                f"{source.location} changed while it was being read, so what was read of it is "
                "thrown away. Run again once it is left alone."
            )
    return None
