"""Find fault surfaces: patches on the workers, linked on the driver, and then their numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcdask._cluster.base import Task
from pcdask._faults import finding
from pcdask._faults.fault import Fault
from pcdask._faults.index_to_world import IndexToWorld
from pcdask._faults.patches import CrestBlock, Levels, Patches
from pcdask._kernels.simd import scratch
from pcdask._pipeline.planning.plan import FaultStage
from pcdask._pipeline.stages.work import Destination, StageContext, StageWork
from pcdask._store.checkpoints import Arrays
from pcdask._store.shards import Written
from pcdask._survey.regions import blocks
from pcdask._survey.survey import FAULT_ID, Fetch


@dataclass(frozen=True)
class FoundFaults:
    """The result of a search, and what places it on the map."""

    faults: list[Fault]
    world: IndexToWorld


def _only(fetch: Fetch) -> np.ndarray:
    (values,) = fetch().values()
    return values


def _patches(block: CrestBlock, values: Fetch, amplitude: Fetch | None) -> Arrays:
    scratch.release()  # an earlier stage's, which this one's plan does not count
    return dict(vars(block.patches(_only(values), _only(amplitude) if amplitude else None)))


def _number(
    block: CrestBlock, values: Fetch, ids: np.ndarray, to: Destination
) -> dict[str, Written]:
    return to.write({FAULT_ID: block.fault_ids(_only(values), ids)})


class FaultWork(StageWork):
    """Its first pass finds the faults. Its tasks then write each one's number on its crest."""

    def __init__(self, stage: FaultStage, context: StageContext) -> None:
        self._stage = stage
        self._context = context
        self._survey = context.source
        self._cube = [stage.search.variable]
        self._amplitude = [name for name in stage.source.variables if name not in self._cube]
        # For each block, by its region: how to find its crests, and the fault of each patch.
        self._numbered: dict[str, tuple[CrestBlock, np.ndarray]] = {}

    def _levels(self) -> Levels:
        search = self._stage.search
        kind = self._survey.fields[search.variable].attrs.get("pcdask_attribute", search.variable)
        boxes = finding.probes(kind, self._stage.shape)
        tasks = [partial(_only, self._survey.fetch(self._cube, box)) for box in boxes]
        return finding.levels_of(self._context.runner.collect("calibrate", tasks), search.threshold)

    def _patches_task(self, block: CrestBlock) -> Task:
        fetch = self._survey.fetch
        amplitude = fetch(self._amplitude, block.read_for_throw) if self._amplitude else None
        return partial(_patches, block, fetch(self._cube, block.read), amplitude)

    def prepare(self) -> dict[str, dict[str, str]]:
        stage = self._stage
        survey = self._survey
        levels = self._levels()
        every = [CrestBlock(r, stage.shape, levels) for r in blocks(stage.shape, stage.block)]
        editions = [survey.edition(n) for n in stage.source.variables if self._context.store]
        parts = self._context.runner.checkpointed(
            "crests",
            self._context.checkpoints("crests", finding.REVISION, editions, levels, stage.block),
            {index: [block] for index, block in enumerate(every)},
            self._patches_task,
        )
        axes = tuple(survey.frame[dim].values for dim in survey.dims)
        world = IndexToWorld(axes, survey.geometry, stage.search.velocity)
        patches = [Patches(**arrays) for arrays in parts.values()]
        found = finding.assemble(patches, levels, world, stage.search._asdict())
        pairs = zip(every, found.ids, strict=True)
        self._numbered = {repr(block.region): (block, ids) for block, ids in pairs}
        self.result = FoundFaults(found.faults, world)
        return {}

    def tasks(self, destinations: Sequence[Destination]) -> Iterator[Task]:
        for each in destinations:
            block, ids = self._numbered[repr(each.region)]
            yield partial(_number, block, self._survey.fetch(self._cube, block.read), ids, each)
