"""Find fault surfaces, keep them in the store, and write each one's number on its crest."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from pcdask._cluster.base import Task
from pcdask._kernels.simd import scratch
from pcdask._pipeline.planning.plan import FaultStage
from pcdask._pipeline.stages.work import Destination, StageContext, StageWork
from pcdask._regions import Region
from pcdask._store.scratch.shelf import Arrays, FolderShelf
from pcdask._store.shards import Written
from pcdask._structure.faults import options
from pcdask._structure.faults.finding.search import Search
from pcdask._structure.faults.finding.tasks import InMemory, Shelf, loaded
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.stored import StoredFaults
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.roles import with_axis, without_axis
from pcdask._survey.survey import FAULT_ID, Fetch

T = TypeVar("T")


def _cube(fetch: Fetch, absent: int | None) -> np.ndarray:
    (values,) = fetch().values()
    return values if absent is None else np.expand_dims(values, absent)


def _without_scratch(task: Callable[[], Arrays]) -> Arrays:
    scratch.release()  # an earlier stage's, which this one's plan does not count
    return task()


def _number(
    ids: Callable[[], np.ndarray], geometry: Geometry, to: Destination
) -> dict[str, Written]:
    return to.write({FAULT_ID: geometry.from_cube(ids())})


class FaultWork(StageWork):
    """Its first passes are the search, for which it is the workers. Its tasks write `fault_id`."""

    def __init__(self, stage: FaultStage, context: StageContext) -> None:
        self._stage = stage
        self._context = context
        self._survey = context.source
        self._name = stage.search.variable
        self.has_amplitude = len(stage.source.variables) > 1
        self.scratch: Shelf = InMemory()
        self.meshes: Shelf = InMemory()
        self._about: list[object] = []

    def read(self, region: Region, amplitude: bool = False) -> Callable[[], np.ndarray]:
        absent = self._stage.absent
        name = "amplitude" if amplitude else self._name
        return partial(_cube, self._survey.fetch([name], without_axis(region, absent)), absent)

    def run(
        self, label: str, items: Sequence[T], task_for: Callable[[T], "partial[Arrays]"]
    ) -> list[Arrays]:
        found = self._context.runner.checkpointed(
            label,
            self._context.checkpoints(label, self._about),
            dict(enumerate(items)),
            lambda item: partial(_without_scratch, task_for(item)),
        )
        return list(found.values())

    def prepare(self) -> dict[str, dict[str, str]]:
        stage = self._stage
        context = self._context
        world = Grid.of(self._survey, stage.search.velocity)
        kind = self._survey.fields[self._name].attrs.get("pcdask_attribute", self._name)
        boxes = options.probes(kind, world.geometry.shape)
        samples = context.runner.collect("calibrate", [self.read(box) for box in boxes])
        self._search = Search(
            self, world, options.levels_of(kind, samples, stage.search), stage.search
        )
        if not (context.store and context.fence):
            catalogue, parts = self._search.find()
            self.result = Framework.of_search(
                catalogue, lambda n: loaded(parts[n]), world, stage.search.prefix
            )
            return {}
        stored = StoredFaults.of(context.store, FAULT_ID, stage.made_from)
        editions = [self._survey.edition(name) for name in stage.source.variables]
        self._about = [stage.made_from, editions, stage.search.velocity]
        checkpoints = context.checkpoints("tiles", self._about)
        assert checkpoints
        self.scratch = FolderShelf(checkpoints.folder)
        self.meshes = FolderShelf(stored.folder, context.fence)
        catalogue, parts = self._search.find()
        for part in parts:  # one from before a kill must still be sound
            loaded(part)
        stored.finish(context.fence, catalogue, world, stage.search)
        return {}

    def tasks(self, destinations: Sequence[Destination]) -> Iterator[Task]:
        for each in destinations:
            ids = self._search.numbering(with_axis(each.region, self._stage.absent, slice(0, 1)))
            yield partial(_number, ids, self._survey.geometry, each)
