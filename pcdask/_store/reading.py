"""A store as a survey. Whatever it reads is checked against the store's records."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._regions import Region
from pcdask._store import integrity
from pcdask._store.derived import shown_by
from pcdask._store.manifest import LINEAGE, MADE_FROM, Naming, Record
from pcdask._store.shards import Reader, damage
from pcdask._store.snapshot import FinishedArray, StoreSnapshot
from pcdask._store.store import COORDINATES, root_attrs
from pcdask._survey.dataset import ZarrSurvey
from pcdask._survey.roles import is_evenly_spaced
from pcdask._survey.survey import PER_TRACE, Fetch


def _dataset(snapshot: StoreSnapshot) -> xr.Dataset:
    """The finished variables, loaded only as they are indexed."""
    store = snapshot.store
    manifest = snapshot.manifest
    strays = [name for name in store.location.names() if name not in snapshot.arrays]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        try:
            dataset = xr.open_zarr(
                store.location.zarr_store(read_only=True),
                chunks=None,
                consolidated=False,
                decode_times=False,
                decode_timedelta=False,
                drop_variables=strays,
            )
        except PcdaskError:
            raise
        except (ValueError, KeyError, TypeError, RuntimeError, FileNotFoundError) as error:
            raise damage(store.location, f"cannot be opened ({error})", store.location) from error
    # What a user added may lie in another order, or be too large to count among the small things.
    large = (n for n, v in dataset.variables.items() if v.ndim > 2 and n not in PER_TRACE)
    dataset = dataset.drop_vars([name for name in large if name not in snapshot.variables])
    dataset = dataset.transpose(*manifest.dims, ..., missing_dims="ignore")
    for name, record in snapshot.records.items():
        recorded = {key: value for key, value in record.attrs.items() if key != "coordinates"}
        dataset[name].attrs = recorded | dataset[name].attrs
    for dim in manifest.dims:
        if dim in dataset.coords and not is_evenly_spaced(dataset[dim].values):
            raise damage(store.location / dim, "is not evenly spaced", store.location)
    dataset.attrs = manifest.attrs | root_attrs(manifest) | dataset.attrs
    # Zarr lists them in whatever order their reads finish.
    dataset = dataset[sorted(dataset.variables, key=lambda name: (name != "amplitude", name))]
    return dataset.set_coords([name for name in COORDINATES if name in dataset.variables])


class StoreSurvey(ZarrSurvey):
    """The finished variables of a pcdask store."""

    def __init__(self, snapshot: StoreSnapshot) -> None:
        self._known_edits: dict[str, Sequence[Any]] = {}
        manifest = snapshot.manifest
        integrity.refuse_to_open(snapshot)
        super().__init__(snapshot.store.location, _dataset(snapshot), manifest.dims, None)
        self.snapshot = snapshot
        self._complete: set[str] = set()
        self._arrays: dict[str, FinishedArray] = {}
        self._drawn: dict[str, Callable[[Region], Reader]] = {}
        # A copy that xarray made carries the attributes of a store, and none of its records.
        is_named = manifest.input and not manifest.is_copy
        self.identity = manifest.input if is_named else fingerprint(self.reading)

    def _edits(self, name: str) -> Sequence[Any]:
        """They are read once, so that all of a survey's blocks agree."""
        if name not in self._known_edits:
            derived = shown_by(self.snapshot, name)
            self._known_edits[name] = derived.edits() if derived else []
        return self._known_edits[name]

    def _checked(self, name: str) -> Record | None:
        """A variable's record, if it has checksums."""
        record = self.snapshot.records.get(name)
        return record if record and record.table else None

    def _content(self, name: str) -> Any:
        record = self._checked(name)
        return record.table if record else super()._content(name)

    def fingerprint(self, name: str) -> str:
        record = self._checked(name)
        manifest = self.snapshot.manifest
        if record is None:
            return super().fingerprint(name)
        # An input that was sampled, or not named by content, may share a fingerprint with another.
        is_sure = not manifest.stamp and manifest.naming is Naming.CONTENT
        if edits := self._edits(name):
            return fingerprint(record.fingerprint, record.table, edits)
        return record.fingerprint if is_sure else fingerprint(record.fingerprint, record.table)

    def edition(self, name: str) -> Any:
        return self.fingerprint(name), self._content(name), self.snapshot.manifest.repairs

    def token(self, name: str) -> Any:
        record = self._checked(name)
        if record is None:
            return self._source(name).stamp
        return record.fingerprint, record.table, self._edits(name)

    def why_outdated(self, name: str) -> str:
        seen = set()
        while (record := self.snapshot.records.get(name)) and name not in seen:
            seen.add(name)
            if replaced := self._replaced_source(record):
                return f"it was made from another {replaced} than the store now holds"
            name = record.made_from
        return ""

    def _replaced_source(self, record: Record) -> str:
        """A source that has been removed, or that lies in the input, cannot be judged."""
        attrs = record.attrs
        source = attrs.get("source", "")
        made_from = dict([record.base] if record.base and record.base[1] else [])
        if MADE_FROM in attrs:
            made_from[source] = attrs[MADE_FROM]
        for name, expected in made_from.items():
            if name in self.variables and self.stored_fingerprint(name) != expected:
                return name
        # Earlier releases recorded only the options of a source that they did not read.
        is_earlier = LINEAGE not in attrs and record.base
        if is_earlier and source not in made_from and source in self.snapshot.records:
            now = self.snapshot.records[source].attrs.get("parameters")
            return source if attrs.get("source_parameters", now) != now else ""
        return ""

    def stored_fingerprint(self, name: str) -> str:
        """As this store's own records know a variable. A user's own is known by its content."""
        record = self.snapshot.records.get(name)
        return record.fingerprint if record else self.fingerprint(name)

    def refuse_damage(self, names: Collection[str]) -> None:
        integrity.refuse_damage(self.snapshot, names)

    def _stored(self, name: str, region: Region) -> Reader:
        if name not in self._arrays:
            self._arrays[name] = self.snapshot.array(name)
        return self._arrays[name].reader(region, self.location)

    def _reader(self, name: str, region: Region) -> Reader:
        record = self.snapshot.records[name]
        own = record.part(self.dims, region)
        if name not in self._drawn and (derived := shown_by(self.snapshot, name)):
            stored = partial(self._stored, name)
            self._drawn[name] = derived.reader(record, stored, self._edits(name))
        return self._drawn[name](own) if name in self._drawn else self._stored(name, own)

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        direct = {
            name: self._reader(name, region) for name in names if name in self.snapshot.records
        }
        others = [name for name in names if name not in direct]
        self.refuse_damage(set(others) - self._complete)
        self._complete.update(others)
        return partial(read_all, direct, super().fetch(others, region) if others else dict)


def read_all(readers: Mapping[str, Reader], others: Fetch = dict) -> dict[str, np.ndarray]:
    return {name: read() for name, read in readers.items()} | others()
