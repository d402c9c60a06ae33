"""Derive an object on the cluster, keep it in the store, and write the variable that shows it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pcdask._cluster.base import Task
from pcdask._kernels.simd import scratch
from pcdask._pipeline.planning.plan import DerivedStage
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.stages.work import Destination, StageContext, StageWork
from pcdask._regions import Region
from pcdask._store.derived import Workers, shown_by
from pcdask._store.reading import StoreSurvey
from pcdask._store.scratch import Arrays, Checkpoints, FolderShelf
from pcdask._store.shards import Written
from pcdask._survey.grid import Grid
from pcdask._survey.roles import without_axis
from pcdask._survey.survey import Fetch, Survey


def _cube(fetch: Fetch, absent: int | None) -> np.ndarray:
    (values,) = fetch().values()
    return values if absent is None else np.expand_dims(values, absent)


def _without_scratch(task: Callable[[], Arrays]) -> Arrays:
    scratch.release()  # an earlier stage's, which this one's plan does not count
    return task()


def _write(name: str, values: Callable[[], np.ndarray], to: Destination) -> dict[str, Written]:
    return to.write({name: values()})


class ClusterWorkers(Workers):
    """They read a survey's variables. A pass resumes if `checkpoints` gives some for its label."""

    def __init__(
        self,
        survey: Survey,
        names: Sequence[str],
        runner: Runner,
        checkpoints: Callable[[str], Checkpoints | None] = lambda label: None,
        seconds: Callable[[str], float] = lambda label: 0,
    ) -> None:
        self.grid = Grid.of(survey)
        self.attributes = [survey.fields[n].attrs.get("pcdask_attribute", n) for n in names]
        self._survey = survey
        self._names = names
        self._runner = runner
        self._checkpoints = checkpoints
        self._seconds = seconds
        self.found: Mapping[str, Callable[[], Any]] = {}  # objects that no store keeps

    def read(self, region: Region, cube: int = 0) -> Callable[[], np.ndarray]:
        absent = self._survey.geometry.absent
        fetch = self._survey.fetch([self._names[cube]], without_axis(region, absent))
        return partial(_cube, fetch, absent)

    def sample(self, regions: Sequence[Region]) -> Sequence[np.ndarray]:
        if len(regions) == 1:  # a task would take longer than the read
            self._runner.check()
            return [self.read(regions[0])()]
        return self._runner.collect("calibrate", [self.read(region) for region in regions])

    def derived(self, name: str) -> Any:
        if name in self.found:
            return self.found[name]()
        snapshot = self._survey.snapshot if isinstance(self._survey, StoreSurvey) else None
        stored = shown_by(snapshot, name)
        self._survey.refuse_outdated([name] if stored else [])
        return stored.open(stored.store) if stored else None

    def run(
        self, label: str, items: Sequence[Any], task_for: Callable[[Any], "partial[Arrays]"]
    ) -> list[Arrays]:
        found = self._runner.checkpointed(
            label,
            self._checkpoints(label),
            dict(enumerate(items)),
            lambda item: partial(_without_scratch, task_for(item)),
            seconds=self._seconds(label),
        )
        return list(found.values())


class DerivedWork(StageWork):
    """Its first passes find the object, and its tasks write the object's variable."""

    def __init__(self, stage: DerivedStage, context: StageContext) -> None:
        self._stage = stage
        self._context = context

    def _seconds(self, label: str) -> float:
        """Of a pass that begins. Until then, the stage's own pass stands for it in the progress."""
        stage = self._stage
        each = stage.stored.PASS_SHARES.get(label, 0) * stage.task_seconds
        stage.sweep.task_seconds -= each
        return each * stage.tasks

    def prepare(self) -> dict[str, dict[str, str]]:
        context = self._context
        derivation = self._stage.derivation
        stored = self._stage.stored
        if not any(stored.verify(thorough=True)):  # only its variable is lacking
            return {}
        names = list(self._stage.source.variables)
        editions = [context.source.edition(name) for name in names]
        checkpoints = partial(context.checkpoints, stored.made_from, editions, derivation.options)
        workers = ClusterWorkers(context.source, names, context.runner, checkpoints, self._seconds)
        workers.scratch = FolderShelf(checkpoints("scratch").folder)
        workers.results = FolderShelf(stored.folder, context.fence)
        stored.publish(context.fence, stored.execute(derivation, workers))
        stored.remember(context.fence, derivation.options)
        return {}

    def tasks(self, destinations: Sequence[Destination]) -> Iterator[Task]:
        stage = self._stage
        values = stage.stored.values(stage.stored.edits())
        for each in destinations:
            yield partial(_write, stage.label, values(each.region), each)
