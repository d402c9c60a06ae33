"""Write some shards of a finished variable again, where they lie."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from dask.system import CPU_COUNT

from pcdask._regions import Region
from pcdask._store.claims import Claim
from pcdask._store.layout import METADATA, Metadata
from pcdask._store.manifest import digest_of
from pcdask._store.shards import CheckedShards, Reader, Written
from pcdask._store.snapshot import StoreSnapshot

_UNWRITTEN = 2**64 - 1  # the size of a shard that is about to change


class Rewrite:
    """Making one marks the shards in the variable's table, and `finish` writes them.

    If that is cut short they count as damaged, and the next rewrite takes them along.
    """

    def __init__(
        self,
        claim: Claim,
        snapshot: StoreSnapshot,
        name: str,
        changes: Callable[[Region], bool],
        attrs: Mapping[str, str],
    ) -> None:
        """The variable also gets the `attrs`."""
        array = snapshot.array(name)
        assert isinstance(array, CheckedShards)
        record = snapshot.records[name]
        self._claim = claim
        self._store = snapshot.store
        self._name = name
        self._array = replace(array, table=array.table.copy())
        self._record = replace(record, metadata=_with_attrs(record.metadata, attrs))
        self._regions = {
            key: region
            for key, region in array.shards.layout.shards().items()
            if array.sizes[key] == _UNWRITTEN or changes(region)
        }
        if self._record != record:
            own = _with_attrs(snapshot.arrays[name], attrs)  # a user may have added to them
            claim.fence.write_json(array.shards.folder / METADATA, own)
        self._enter(dict.fromkeys(self._regions))

    def finish(self, values: Callable[[Region], Reader]) -> None:
        def write(key: str) -> Written:
            return self._array.shards.write(
                self._claim.fence, key, values(self._regions[key])(), durable=True
            )

        with ThreadPoolExecutor(CPU_COUNT) as pool:  # its `map` cancels the rest if one fails
            written = dict(zip(self._regions, pool.map(write, self._regions), strict=True))
        self._enter(written)

    def _enter(self, shards: Mapping[str, Written | None]) -> None:
        if not shards:
            return
        array = self._array
        for key, shard in shards.items():
            cells = array.shards.layout.cells(self._regions[key])
            array.sizes[key], array.table[cells] = shard or (_UNWRITTEN, 0)
        table = array.to_bytes()
        with self._claim.root_lock() as fence:
            manifest = self._store.manifest()
            assert manifest
            manifest.records[self._name] = replace(self._record, table=digest_of(table))
            fence.write(self._store.tables / digest_of(table), [table])
            self._store.save(fence, manifest)
            self._store.write_root(fence, manifest)


def _with_attrs(metadata: Metadata, attrs: Mapping[str, str]) -> Metadata:
    return {**metadata, "attributes": {**metadata["attributes"], **attrs}}
