"""Whether a store holds this input: one known only by a sample, or read by an earlier release."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from pcdask._activity import Pass
from pcdask._cluster.base import Task
from pcdask._pipeline.runner import Runner
from pcdask._regions import Region, blocks, shape_of, shifted
from pcdask._store.drafts import Draft
from pcdask._store.reading import StoreSurvey
from pcdask._store.shards import Shards
from pcdask._store.snapshot import StoreSnapshot
from pcdask._survey.survey import Fetch, Survey
from pcdask._survey.units import canonical

Reading = Callable[[Sequence[str], Region], Fetch]  # of the input, as the store would hold it
_BLOCK_SAMPLES = 1 << 23  # that one task compares: 32 MB of each side
_SAMPLES = "its samples differ, as they do where nulls or weighting factors are now heeded"


def _span(axis: xr.DataArray) -> str:
    first, last = axis.values[[0, -1]]
    return f"{axis.name} {first:.10g} to {last:.10g} {axis.attrs.get('units', '')}".strip()


def _of_axes(then: Survey, frame: xr.Dataset, dims: tuple[str, ...]) -> str:
    def is_same(old: xr.DataArray, new: xr.DataArray) -> bool:
        units = {canonical(axis.attrs.get("units")) for axis in (old, new)}
        return old.shape == new.shape and len(units) == 1 and np.allclose(old, new, 1e-12, 1e-6)

    if then.dims == dims and all(is_same(then.frame[dim], frame[dim]) for dim in dims):
        return ""
    old, new = (
        ", ".join(_span(f[d]) for d in each) for f, each in ((then.frame, then.dims), (frame, dims))
    )
    return f"it had {old}, and now has {new}"


def _from_draft(draft: Draft, region: Region) -> dict[str, np.ndarray]:
    return {draft.name: np.asarray(draft.array()[region[: len(draft.record.layout.shape)]])}


def _difference(name: str, stored: Fetch, read: Fetch) -> str:
    old = stored()[name]
    new = read()[name]
    if name.startswith("cdp_"):  # those of missing traces come from a fit, which may move a little
        bin_size = max(
            np.nan_to_num(np.abs(np.diff(new, axis=a))).max(initial=0) for a in range(new.ndim)
        )
        return (
            "" if np.allclose(old, new, 0, 0.02 * bin_size + 1e-6, True) else "its X and Y differ"
        )
    return "" if np.array_equal(old, new, equal_nan=True) else _SAMPLES


def _comparisons(
    snapshot: StoreSnapshot, then: Survey, survey: Survey, read: Reading, window: Region
) -> Iterator[Task]:
    shape = shape_of(window)
    side = max(16, min(128, int((_BLOCK_SAMPLES / shape[-1]) ** 0.5)))
    tile = (side, side, shape[-1]) if len(shape) == 3 else (2048, shape[-1])
    for name in ("cdp_x", "cdp_y", *survey.variables):
        if name not in survey.fields:
            continue
        if name in snapshot.records:
            stored = [(r, then.fetch([name], r)) for r in blocks(shape, tile)]
        elif draft := snapshot.drafts.get(name):
            done = draft.done()
            regions = blocks(draft.shape, draft.block)
            stored = [(r, partial(_from_draft, draft, r)) for r in regions if draft.key(r) in done]
        else:
            continue
        for region, fetch in stored:
            yield partial(_difference, name, fetch, read([name], shifted(region, window)))


def read_differently(
    snapshot: StoreSnapshot,
    survey: Survey,
    read: Reading,
    window: Region,
    frame: xr.Dataset,
    runner: Runner,
) -> str:
    """How, or nothing. What was copied from the input is compared with it, on the workers."""
    if not set(snapshot.manifest.dims) <= set(snapshot.arrays):
        return ""
    then = StoreSurvey(snapshot)
    if cause := _of_axes(then, frame, survey.dims):
        return cause
    is_first_release = not snapshot.manifest.reader
    is_part = shape_of(window) != survey.shape
    if is_first_release and is_part and set(snapshot.variables) - set(survey.variables):
        return "its attributes were computed without the margin around its selection"
    had_xy = "cdp_x" in snapshot.records or "cdp_x" in snapshot.drafts
    if had_xy != ("cdp_x" in survey.fields) and (had_xy or snapshot.variables):
        return "its X and Y differ"
    if "cdp_x" in then.fields and then.xy_units != survey.xy_units:
        return f"its X and Y were in {then.xy_units or 'no units'}, and are in {survey.xy_units}"
    tasks = list(_comparisons(snapshot, then, survey, read, window))
    if tasks:
        runner.start()
    with contextlib.closing(runner.gather(Pass("compare", len(tasks)), tasks)) as results:
        return next((cause for _, cause in results if cause), "")


def _agrees(
    fetch: Fetch, name: str, shards: Shards, region: Region, expected: np.ndarray | None
) -> bool:
    if expected is None:  # a draft's shard, which is computed again if it is not sound
        written = shards.inspect(shards.layout.key(region), region)
        if written is None:
            return True
        expected = written.checksums
    return bool(np.array_equal(shards.checksums_of(fetch()[name]), expected))


def holds_the_same(
    snapshot: StoreSnapshot, survey: Survey, read: Reading, window: Region, runner: Runner
) -> bool:
    """Reads the input once on the workers, and compares checksums."""
    shape = shape_of(window)
    tasks = []
    finished = {
        name: (record, snapshot.store.shards(name, record))
        for name, record in snapshot.records.items()
    }
    begun = {name: (draft.record, draft.shards) for name, draft in snapshot.drafts.items()}
    for name, (record, shards) in (begun | finished).items():
        if name not in survey.fields:
            continue
        if record.is_format_1 or record.layout.shape[: len(shape) - 1] != shape[:-1]:
            return False
        table = snapshot.store.table(record) if record.table else None
        done = table.sizes if table else snapshot.drafts[name].done()
        for key, region in record.layout.shards().items():
            if key in done:
                parts = dict(zip(record.metadata["dimension_names"], region, strict=True))
                block = tuple(
                    parts.get(dim, slice(0, n)) for dim, n in zip(survey.dims, shape, strict=True)
                )
                expected = table.checksums[record.layout.cells(region)] if table else None
                tasks.append((name, shards, region, expected, shifted(block, window)))
    checks = (partial(_agrees, read([task[0]], task[-1]), *task[:-1]) for task in tasks)
    runner.start()
    with contextlib.closing(runner.gather(Pass("compare", len(tasks)), checks)) as results:
        return all(agrees for _, agrees in results)
