"""Compare a store with an input, where their names leave a doubt that it was made from it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from pcdask._activity import Pass
from pcdask._pipeline.runner import Runner
from pcdask._regions import Region, blocks, shape_of, shifted
from pcdask._store.drafts import Draft
from pcdask._store.manifest import Naming, Record
from pcdask._store.reading import StoreSurvey
from pcdask._store.shards import CheckedShards, Reader, Shards
from pcdask._store.snapshot import StoreSnapshot
from pcdask._survey.survey import PER_TRACE, Fetch, Survey
from pcdask._survey.units import canonical
from pcdask._survey.zone import POSITIONS

Check = Callable[[np.ndarray], bool]  # whether a block of the input is what the store holds
_BLOCK_SAMPLES = 1 << 23  # that one task compares: 32 MB of each side
_POSITIONS_DIFFER = "its X and Y differ"


def copies_in(snapshot: StoreSnapshot, survey: Survey) -> dict[str, Record]:
    """The survey's fields of which the store holds a copy, or some of one."""
    # A draft that cannot be resumed matters only for what was computed from it before a repair.
    begun = {
        name: draft.record
        for name, draft in snapshot.drafts.items()
        if (draft.can_resume or snapshot.variables) and draft.written()
    }
    held = begun | snapshot.records
    names = (*PER_TRACE, "amplitude") if survey.in_place else survey.fields
    return {name: held[name] for name in names if name in held and name in survey.fields}


@dataclass(frozen=True)
class Comparison:
    """Each method says how the store differs from the input, or returns nothing."""

    snapshot: StoreSnapshot
    survey: Survey
    window: Region
    read: Callable[[Sequence[str], Region], Fetch]  # the input, as the store would hold it

    def of_frames(self, frame: xr.Dataset) -> str:
        """`frame` has the axes and headers that the store should have."""
        snapshot = self.snapshot
        survey = self.survey
        if not set(snapshot.manifest.dims) <= set(snapshot.arrays):
            return ""
        then = StoreSurvey(snapshot)
        dims = survey.dims
        if then.dims != dims or not all(_is_alike(then.frame[dim], frame[dim]) for dim in dims):
            return f"it had {_spans(then.frame, then.dims)}, and now has {_spans(frame, dims)}"
        is_first_release = not snapshot.manifest.reader
        is_part = shape_of(self.window) != survey.shape
        if is_first_release and is_part and set(snapshot.variables) - set(survey.variables):
            return "its attributes were computed without the margin around its selection"
        had_xy = "cdp_x" in snapshot.records or "cdp_x" in snapshot.drafts
        if had_xy != ("cdp_x" in survey.fields) and (had_xy or snapshot.variables):
            return _POSITIONS_DIFFER
        # Earlier releases computed with metres where no units were stated.
        if "cdp_x" in then.fields and survey.xy_units not in (then.xy_units, then.xy_units or "m"):
            old_units = then.xy_units or "no units"
            return f"its X and Y were in {old_units}, and are in {survey.xy_units or 'none'}"
        if snapshot.manifest.naming is Naming.UNMATCHED:
            for name in sorted(map(str, set(then.frame.variables) & set(frame.variables))):
                if not _is_alike(then.frame[name], frame[name]):
                    return f"its {name} differs"
        return ""

    def of_values(self, names: Sequence[str], runner: Runner, by_checksums: bool = False) -> str:
        """The workers read the input once. `by_checksums` spares them reading the store."""
        copies = copies_in(self.snapshot, self.survey)
        sizes = dict(zip(self.survey.dims, shape_of(self.window), strict=True))
        for record in (copies | self.snapshot.records).values():
            axes = zip(record.metadata["dimension_names"], record.layout.shape, strict=True)
            if any(sizes.get(dim, size) != size for dim, size in axes):
                return "its shape differs"
        checks = [
            (name, block, check)
            for name in names
            if name in copies
            for block, check in self._checks(name, by_checksums)
        ]
        tasks = (
            partial(_difference, name, self.read([name], shifted(block, self.window)), check)
            for name, block, check in checks
        )
        if checks:
            runner.start()
        with contextlib.closing(runner.gather(Pass("compare", len(checks)), tasks)) as results:
            return next((cause for _, cause in results if cause), "")

    def _checks(self, name: str, by_checksums: bool) -> Iterator[tuple[Region, Check]]:
        """One for each block that the store holds of a copy."""
        snapshot = self.snapshot
        dims = self.survey.dims
        shape = shape_of(self.window)
        side = max(16, min(128, int((_BLOCK_SAMPLES / shape[-1]) ** 0.5)))
        tiles = blocks(shape, (side, side, shape[-1]) if len(shape) == 3 else (2048, shape[-1]))
        if record := snapshot.records.get(name):
            array = snapshot.array(name)
            if by_checksums and isinstance(array, CheckedShards):
                for block in blocks(shape, record.block(dims, shape)):
                    expected = array.checksums(record.part(dims, block))
                    yield block, partial(_has_checksums, array.shards, expected)
            else:
                for block in tiles:
                    stored = array.reader(record.part(dims, block), snapshot.store.location)
                    yield block, partial(_is_same, name, stored)
            return
        draft = snapshot.drafts[name]
        done = draft.done()
        begun = (block for block in blocks(shape, draft.block) if draft.key(block) in done)
        for block in begun if draft.can_resume else tiles:
            own = draft.record.part(dims, block)
            yield block, partial(_agrees_with_draft, draft, own, by_checksums)


def _spans(frame: xr.Dataset, dims: Sequence[str]) -> str:
    def span(axis: xr.DataArray) -> str:
        first, last = axis.values[[0, -1]]
        return f"{axis.name} {first:.10g} to {last:.10g} {axis.attrs.get('units', '')}".strip()

    return ", ".join(span(frame[dim]) for dim in dims)


def _is_alike(old: xr.DataArray, new: xr.DataArray) -> bool:
    meanings = {(canonical(a.attrs.get("units")), a.attrs.get("crs_wkt")) for a in (old, new)}
    if old.shape != new.shape or len(meanings) > 1:
        return False
    return np.allclose(old, new, 1e-12, 1e-6, equal_nan=True)


def _difference(name: str, read: Fetch, check: Check) -> str:
    if check(read()[name]):
        return ""
    if name in POSITIONS:
        return _POSITIONS_DIFFER
    if name == "trace_headers":
        return "its trace headers differ"
    return "its samples differ, as they do where nulls, offsets or weights are now heeded"


def _has_checksums(shards: Shards, expected: np.ndarray, new: np.ndarray) -> bool:
    return np.array_equal(shards.checksums_of(new), expected)


def _is_same(name: str, stored: Reader, new: np.ndarray) -> bool:
    if name not in POSITIONS:
        return np.array_equal(stored(), new, equal_nan=True)
    # Those of missing traces come from a fit, which may move a little.
    steps = (np.nan_to_num(np.abs(np.diff(new, axis=axis))) for axis in range(new.ndim))
    bin_size = max(each.max(initial=0) for each in steps)
    return np.allclose(stored(), new, 0, 0.02 * bin_size + 1e-6, equal_nan=True)


def _agrees_with_draft(draft: Draft, own: Region, by_checksums: bool, new: np.ndarray) -> bool:
    if draft.can_resume:
        if (written := draft.inspect(own)) is None:  # it is not sound, so it is written again
            return True
        if by_checksums:
            return _has_checksums(draft.shards, written.checksums, new)
    stored = np.asarray(draft.array()[own])
    if not draft.can_resume:  # its missing chunks read as no-data, and say nothing
        stored = np.where(np.nan_to_num(stored) == 0, new, stored)
    return _is_same(draft.name, lambda: stored, new)
