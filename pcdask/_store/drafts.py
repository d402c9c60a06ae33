"""A variable while it is being written, and its publication."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import zarr

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._regions import Region, shape_of
from pcdask._store import format1
from pcdask._store.claims import Claim
from pcdask._store.fence import Fence, Share, flush
from pcdask._store.layout import METADATA, is_sharded
from pcdask._store.manifest import Record, digest_of, sealed, unsealed
from pcdask._store.shards import CheckedShards, Shards, Written
from pcdask._store.store import Store

_STATE = "draft.json"


@dataclass(frozen=True)
class Draft:
    """An unfinished variable. A task writes one shard, whole, so a shard that is there is done."""

    folder: Location
    name: str
    record: Record
    shape: tuple[int, ...]  # of the survey, which `block` divides into tasks
    block: tuple[int, ...]
    skipped: int = 0  # the blocks outside its zone

    @classmethod
    def start(
        cls,
        fence: Fence,
        parent: Location,
        name: str,
        record: Record,
        shape: Sequence[int],
        block: Sequence[int],
        skipped: int = 0,
    ) -> Self:
        """In the folder `parent`, and with no array yet, so that it is not found."""
        discard(fence, parent / name)
        folder = parent / name / record.fingerprint
        state = {"record": asdict(record), "shape": shape, "block": block, "skipped": skipped}
        tied = fence.tied_to(folder / "array" / METADATA)
        tied.write(folder / _STATE, [sealed(state)], durable=False)
        return cls(folder, name, record, tuple(shape), tuple(block), skipped)

    @classmethod
    def find(cls, parent: Location, name: str) -> Self | None:
        for folder in (parent / name / token for token in (parent / name).names()):
            found = (folder / _STATE).read_json()
            metadata = (folder / "array" / METADATA).read_json()
            if not (isinstance(found, dict) and metadata):
                continue
            if state := unsealed(found) or format1.draft_state(found, metadata):
                shape, block = tuple(state["shape"]), tuple(state["block"])
                record = Record(**state["record"])
                return cls(folder, name, record, shape, block, state.get("skipped", 0))
        return None

    @classmethod
    def all_in(cls, parent: Location) -> dict[str, Self]:
        return {name: draft for name in parent.names() if (draft := cls.find(parent, name))}

    @property
    def fingerprint(self) -> str:
        return self.record.fingerprint

    @property
    def total(self) -> int:
        counts = (-(-size // step) for size, step in zip(self.shape, self.block, strict=True))
        return max(math.prod(counts) - self.skipped, 1)

    @cached_property
    def shards(self) -> Shards:
        return Shards(self.folder / "array", self.record.layout, self.fingerprint)

    def key(self, block: Region) -> str:
        return self.shards.layout.key(block)

    @property
    def can_resume(self) -> bool:
        """An array whose files are no shards is computed again whole."""
        return is_sharded(self.record.metadata)

    def written(self) -> set[str]:
        return set((self.folder / "array").files()) - {METADATA}

    def done(self) -> set[str]:
        return self.written() if self.can_resume else set()

    def array(self) -> zarr.Array:
        files = self.shards.folder.zarr_store(read_only=True)
        return zarr.open_array(files, mode="r", zarr_format=3)

    def _tied(self, fence: Fence) -> Fence:
        return fence.tied_to(self.folder / _STATE)

    def write_metadata(self, fence: Fence) -> None:
        file = self.folder / "array" / METADATA
        self._tied(fence).write_json(file, self.record.metadata, durable=False)

    def write(self, fence: Fence, block: Region, values: np.ndarray, durable: bool) -> Written:
        """`durable` waits for the disk, in case the node dies."""
        return self.shards.write(self._tied(fence), self.key(block), values, durable)

    def _own(self, block: Region) -> Region:
        """A block of the survey as a region of this array, which may hold trace headers."""
        layout = self.shards.layout
        axes = zip(block, layout.shard, layout.shape, strict=False)
        return tuple(slice(part.start, min(part.start + size, end)) for part, size, end in axes)

    def absent(self, block: Region) -> Written:
        """For a block with no data, which gets no file."""
        return Written(0, self.shards.blank_checksums(shape_of(self._own(block))))

    def inspect(self, block: Region) -> Written | None:
        """Read back a block that an earlier run wrote. None if it must be written again."""
        return self.shards.inspect(self.key(block), self._own(block))

    def _checked_table(self, written: Mapping[str, Written]) -> bytes:
        table = CheckedShards.of(self.shards, written)
        found = self.shards.folder.files()
        for key, size in table.sizes.items():
            if size and (key not in found or found[key].size != size):
                raise PcdaskError(
                    f"A worker wrote {self.shards.folder / key}, but it is missing or cut short "
                    "here. Check that all machines share this folder, and repeat the command."
                )
        return table.to_bytes()

    def publish(
        self, claim: Claim, store: Store, written: Mapping[str, Written], share: Share | None = None
    ) -> None:
        """Put the whole variable in the store's root. Repeating it finishes a broken try."""
        table = self._checked_table(written)
        record = replace(self.record, table=digest_of(table))
        self.write_metadata(claim.fence)
        flush(self.folder / "array")  # only now, so that no task had to wait for the disk
        with claim.root_lock() as fence:
            manifest = store.manifest()
            assert manifest
            store.write_root(fence, manifest, indexed=False)
            fence.write(store.tables / record.table, [table])
            manifest.records[self.name] = record
            store.save(fence, manifest)  # first, so that the array is never there unguarded
            fence.move(self.folder / "array", store.location / self.name, share)
            store.write_root(fence, manifest)
        discard(fence, store.drafts / self.name)


def discard(fence: Fence, parent: Location) -> None:
    """Remove the folder of a variable's drafts."""
    for token in parent.names():
        fence.remove(parent / token / _STATE)  # first, so that half of one is never resumed
    fence.remove(parent)
