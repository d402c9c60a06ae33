"""Open what a stage reads: the input, the store, or a margin that an earlier stage computed."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._pipeline.planning.plan import Origin, StageSource
from pcdask._regions import Region
from pcdask._store.drafts import Draft
from pcdask._store.manifest import ShardTable
from pcdask._store.reading import StoreSurvey
from pcdask._store.shards import Shards, Written
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._survey.survey import Fetch, Survey


def _read(name: str, shards: Shards, region: Region, expected: np.ndarray) -> dict[str, np.ndarray]:
    return {name: shards.read(region, expected, shards.folder)}


class _TemporarySurvey(Survey):
    """A finished draft that is never published. It can only be fetched from."""

    def __init__(self, draft: Draft, written: Mapping[str, Written]) -> None:
        self.sources = {}
        self._shards = draft.shards
        self._checksums = ShardTable.of(draft.shards.layout, written).checksums

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        expected = self._checksums[self._shards.layout.cells(region)].copy()
        return partial(_read, names[0], self._shards, region, expected)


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
