"""All that a store holds, read at one moment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from pcdask._errors import PcdaskError
from pcdask._store import format1
from pcdask._store.drafts import Draft
from pcdask._store.layout import Metadata, meaning_of
from pcdask._store.manifest import Manifest, Record, digest_of
from pcdask._store.shards import BROKEN, GONE, CheckedShards, Shards, damage
from pcdask._store.store import Store
from pcdask._survey.dataset import removed
from pcdask._survey.survey import PER_TRACE

_READS = 3  # before a store that keeps disagreeing with its manifest counts as damaged
FinishedArray = CheckedShards | format1.Chunks


class LostTable(PcdaskError):
    """A variable's table of checksums is missing or damaged."""


@dataclass(frozen=True)
class StoreSnapshot:
    """A store's manifest, arrays and drafts, as they were at one moment."""

    store: Store
    manifest: Manifest
    arrays: dict[str, Metadata]  # the finished ones, a user's own among them
    drafts: dict[str, Draft]

    @classmethod
    def of(cls, store: Store) -> Self | None:
        """None if it is not a pcdask store."""
        for _ in range(_READS - 1):
            if (snapshot := cls._read(store)) is None or not snapshot._may_be_torn():
                return snapshot
        return cls._read(store)

    def _may_be_torn(self) -> bool:
        """Another run may have published a variable meanwhile. If not, it is damage."""
        return not self.manifest.swapping and any(
            name not in self.arrays or meaning_of(self.arrays[name]) != meaning_of(record.metadata)
            for name, record in self.records.items()
        )

    @classmethod
    def _read(cls, store: Store) -> Self | None:
        arrays = store.arrays()  # before the manifest, which names an array before it appears
        if (manifest := store.manifest()) is None:
            return None
        drafts = Draft.all_in(store.drafts)
        for name, draft in drafts.items():
            if name in manifest.records and manifest.records[name].fingerprint == draft.fingerprint:
                arrays.pop(name, None)  # publishing it was cut short
        return cls(store, manifest, {} if manifest.swapping else arrays, drafts)

    @cached_property
    def records(self) -> dict[str, Record]:
        """Of the finished variables. Deleting a variable's folder is a way to remove it."""
        return {
            name: record
            for name, record in self.manifest.records.items()
            if name in self.arrays or self._has_remains(name, record)
        }

    def _has_remains(self, name: str, record: Record) -> bool:
        draft = self.drafts.get(name)
        if self.manifest.swapping or (draft and draft.fingerprint == record.fingerprint):
            return False
        return bool((self.store.location / name).names())

    @cached_property
    def variables(self) -> dict[str, dict[str, Any]]:
        """The attrs of each finished variable that has a value at every sample."""
        every = self.arrays | {name: record.metadata for name, record in self.records.items()}
        return {
            name: metadata.get("attributes", {})
            for name, metadata in every.items()
            if sorted(metadata.get("dimension_names") or (), key=str) == sorted(self.manifest.dims)
            and name not in PER_TRACE
        }

    @property
    def results(self) -> list[str]:
        """The names of those variables, and of the maps that were derived from them."""
        derived = (name for name, record in self.records.items() if record.base)
        return list(dict.fromkeys([*self.variables, *derived]))

    @cached_property
    def removed(self) -> list[str]:
        """What the manifest names, and is neither there nor being written."""
        named = [*self.manifest.frame, *self.manifest.records]
        if self.manifest.is_copy:  # only the root lists its arrays
            listed = (self.store.root().get("consolidated_metadata") or {}).get("metadata", {})
            named += [name for name, each in listed.items() if each.get("node_type") == "array"]
        there = {*self.arrays, *self.records, *self.drafts}
        return [name for name in named if name not in there]

    def array(self, name: str) -> FinishedArray:
        """A finished variable, to read or to check."""
        record = self.records[name]
        folder = self.store.location / name
        if not record.table:
            return format1.Chunks.of(self.store.location, name, self.records)
        file = self.store.tables / record.table
        try:
            data = file.read()
        except FileNotFoundError:
            data = b""
        if digest_of(data) != record.table:
            error = damage(file, BROKEN if data else GONE, self.store.location)
            raise LostTable(str(error if folder.exists() else removed(folder)))
        return CheckedShards.from_bytes(Shards(folder, record.layout, record.fingerprint), data)
