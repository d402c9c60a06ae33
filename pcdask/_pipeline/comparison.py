"""Whether an input that was known only by a sample really has the values that a store holds."""

import contextlib
from functools import partial

import numpy as np

from pcdask._activity import Pass
from pcdask._pipeline.runner import Runner
from pcdask._store.holdings import Holdings
from pcdask._store.shards import Shards
from pcdask._survey.regions import Region, shape_of, shifted
from pcdask._survey.survey import Fetch, Survey


def _agrees(
    fetch: Fetch, name: str, shards: Shards, region: Region, expected: np.ndarray | None
) -> bool:
    if expected is None:  # a draft's shard, which is computed again if it is not sound
        written = shards.inspect(shards.layout.key(region), region)
        if written is None:
            return True
        expected = written.checksums
    return bool(np.array_equal(shards.checksums_of(fetch()[name]), expected))


def holds_the_same(held: Holdings, survey: Survey, window: Region, runner: Runner) -> bool:
    """Reads the input once on the workers, and compares checksums."""
    shape, tasks = shape_of(window), []
    finished = {
        name: (record, held.store.shards(name, record)) for name, record in held.records.items()
    }
    begun = {name: (draft.record, draft.shards) for name, draft in held.drafts.items()}
    for name, (record, shards) in (begun | finished).items():
        if name not in survey.fields:
            continue
        if record.is_format_1 or record.layout.shape[: len(shape) - 1] != shape[:-1]:
            return False
        table = held.store.table(record) if record.table else None
        done = table.sizes if table else held.drafts[name].done()
        for key, region in record.layout.shards().items():
            if key in done:
                parts = dict(zip(record.metadata["dimension_names"], region, strict=True))
                block = tuple(
                    parts.get(dim, slice(0, n)) for dim, n in zip(survey.dims, shape, strict=True)
                )
                expected = table.checksums[record.layout.cells(region)] if table else None
                tasks.append((name, shards, region, expected, shifted(block, window)))
    checks = (partial(_agrees, survey.fetch([task[0]], task[-1]), *task[:-1]) for task in tasks)
    runner.start()
    with contextlib.closing(runner.gather(Pass("compare", len(tasks)), checks)) as results:
        return all(agrees for _, agrees in results)
