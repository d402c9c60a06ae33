"""What every kind of stage is given and must give, and the simplest kind, which copies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pcdask._cluster.base import Task
from pcdask._pipeline.planning.plan import CopyStage
from pcdask._pipeline.runner import Runner
from pcdask._regions import Region, shifted
from pcdask._store.drafts import Draft
from pcdask._store.fence import Fence
from pcdask._store.scratch import Checkpoints
from pcdask._store.shards import Written
from pcdask._store.store import Store
from pcdask._survey.survey import Fetch, Survey
from pcdask._survey.zone import Patch, fetch_within


@dataclass(frozen=True)
class Destination:
    """The shards that one task writes."""

    fence: Fence
    drafts: Mapping[str, Draft]
    region: Region  # within the stage's window
    durable: bool

    def write(
        self, results: dict[str, np.ndarray], patch: Patch | None = None
    ) -> dict[str, Written]:
        """With a `patch`, the results are those of its box."""
        filled = patch.filled if patch else np.asarray
        return {
            name: draft.write(self.fence, self.region, filled(results.pop(name)), self.durable)
            for name, draft in self.drafts.items()
        }


@dataclass
class StageContext:
    """Where a stage reads, runs its tasks and keeps its checkpoints."""

    source: Survey
    runner: Runner
    store: Store
    fence: Fence
    _checkpoints: list[Checkpoints] = field(default_factory=list)

    def checkpoints(self, *about: object) -> Checkpoints:
        """`about` names all that a pass's results depend on."""
        self._checkpoints.append(Checkpoints(self.store, *about))
        return self._checkpoints[-1]

    def discard_checkpoints(self) -> None:
        for each in self._checkpoints:
            each.discard()


class StageWork:
    """The part of a stage that depends on its kind. Drafts, resuming and publishing do not."""

    def prepare(self) -> dict[str, dict[str, str]]:
        """Make any first passes. Returns the attrs that they add to each variable."""
        return {}

    def tasks(self, destinations: Sequence[Destination]) -> Iterator[Task]:
        """One for each block that is missing. It returns what `Destination.write` does."""
        raise NotImplementedError


def _copy(fetch: Fetch, originals: Mapping[str, str], to: Destination) -> dict[str, Written]:
    values = fetch()
    return to.write({name: values.pop(original) for name, original in originals.items()})


class CopyWork(StageWork):
    """Each task reads a tile of the input, and writes it as it is."""

    def __init__(self, stage: CopyStage, context: StageContext) -> None:
        self._stage = stage
        self._input = context.source

    def tasks(self, destinations: Sequence[Destination]) -> Iterator[Task]:
        for each in destinations:
            originals = {name: self._stage.originals[name] for name in each.drafts}
            region = shifted(each.region, self._stage.window)
            fetch = fetch_within(self._stage.cover, self._input, [*originals.values()], region)
            yield partial(_copy, fetch, originals, each)
