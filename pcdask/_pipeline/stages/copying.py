"""Copy variables from the input."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from pcdask._cluster.base import Task
from pcdask._pipeline.planning.plan import CopyStage
from pcdask._pipeline.stages.work import Destination, StageContext, StageWork
from pcdask._regions import shifted
from pcdask._store.shards import Written
from pcdask._survey.survey import Fetch
from pcdask._survey.zone import fetch_within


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
