"""A variable while it is being written: its blocks, the record of those done, and publication."""

import math
import os
import uuid
from dataclasses import dataclass

import numpy as np
import zarr

from pcdask._files.location import Location
from pcdask._store.chunks import packed_chunks
from pcdask._store.lock import Lock
from pcdask._store.store import METADATA, Store, create_array
from pcdask._survey.regions import Region
from pcdask._survey.survey import Field


def block_name(region: Region) -> str:
    return "_".join(str(part.start) for part in region)


@dataclass(frozen=True)
class Draft:
    """An unfinished variable.

    Its folder has a random name, so that workers left over from a killed run cannot write into
    the draft of a later run with other parameters.
    """

    folder: Location
    name: str
    fingerprint: str
    shape: tuple[int, ...]  # of the survey, which `block` divides into tasks
    block: tuple[int, ...]
    chunks: tuple[int, ...]

    @classmethod
    def start(
        cls, store: Store, name: str, field: Field, shape: tuple[int, ...], block: tuple[int, ...]
    ) -> "Draft":
        discard(store, name)
        folder = store.private / "drafts" / name / uuid.uuid4().hex[:8]
        chunks = create_array(folder / "array", field).chunks
        made_from = field.attrs["pcdask_fingerprint"]
        state = {"fingerprint": made_from, "shape": shape, "block": block, "chunks": chunks}
        (folder / "draft.json").write_json(state)
        return cls(folder, name, made_from, shape, block, chunks)

    @classmethod
    def find(cls, store: Store, name: str) -> "Draft | None":
        parent = store.private / "drafts" / name
        for token in parent.names():
            state = (parent / token / "draft.json").read_json()
            if state and (parent / token / "array" / METADATA).exists():
                shape, block, chunks = (tuple(state[key]) for key in ("shape", "block", "chunks"))
                return cls(parent / token, name, state["fingerprint"], shape, block, chunks)
        return None

    @property
    def total(self) -> int:
        return math.prod(
            -(-size // step) for size, step in zip(self.shape, self.block, strict=True)
        )

    def done(self) -> set[str]:
        return {name for name in (self.folder / "done").names() if not name.endswith(".partial")}

    def array(self) -> zarr.Array:
        return zarr.open_array(
            (self.folder / "array").zarr_store(read_only=True), mode="r", zarr_format=3
        )

    def write(self, region: Region, values: np.ndarray, durable: bool) -> None:
        """Write a block, then record it. `durable` waits for the disk, in case the node dies."""
        # Per-trace variables are written with whole traces, so any last axis starts at 0.
        origin = [part.start for part in region][: values.ndim]
        files = packed_chunks(values, origin, self.chunks)
        (self.folder / "array").write_many(files, durable)
        (self.folder / "done" / block_name(region)).create(b"")

    def publish(self, store: Store) -> None:
        """Put the whole variable in the store's root. Repeating it finishes a broken try."""
        target, array = store.location / self.name, self.folder / "array"
        if array.local:
            for folder, _, names in os.walk(array.address):
                for name in names:
                    if name.endswith(".partial"):
                        os.unlink(os.path.join(folder, name))
        with Lock(store, "_root", wait=True):
            store.index_arrays(present=False)
            if target.local and target.exists():
                target.move_node(self.folder / f"replaced-{uuid.uuid4().hex[:8]}")
            elif not target.local:
                (target / METADATA).remove()
                target.remove()
            array.move_node(target)
            store.index_arrays()
        discard(store, self.name)


def discard(store: Store, name: str) -> None:
    parent = store.private / "drafts" / name
    for token in parent.names():
        # First, so that a half-removed draft is never resumed.
        (parent / token / "draft.json").remove()
    parent.remove()


def drafts(store: Store) -> dict[str, Draft]:
    found = {name: Draft.find(store, name) for name in (store.private / "drafts").names()}
    return {name: draft for name, draft in found.items() if draft}
