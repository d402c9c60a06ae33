"""The Zarr store. Only finished variables stand in its root; the rest is under `_pcdask`."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store.chunks import Chunks, is_format_1_array
from pcdask._store.fence import Fence
from pcdask._store.layout import METADATA, Metadata, array_files, meaning_of
from pcdask._store.manifest import (
    FORMAT,
    Manifest,
    Record,
    ShardTable,
    digest_of,
    frame_digest,
    refuse_newer,
)
from pcdask._store.shards import BROKEN, CHANGED, GONE, ShardError, Shards
from pcdask._survey.survey import PER_TRACE, Field

PRIVATE = "_pcdask"
MARGIN = "margin-"  # starts the name of each private folder with a selection's margin
COORDINATES = ("cdp_x", "cdp_y", "spatial_ref", "distance", "proportion")
_GROUP = {"zarr_format": 3, "node_type": "group"}


def is_zarr(location: Location) -> bool:
    return any((location / name).is_file() for name in (METADATA, ".zgroup", ".zarray"))


class Store:
    """Where a store's files lie, and how its own metadata are read and written."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.private = location / PRIVATE
        self.manifests = (self.private / "manifest.json", self.private / "manifest.spare.json")
        self.drafts = self.private / "drafts"
        self.tables = self.private / "tables"
        self.trace_index = self.private / "trace_index.npz"

    @property
    def replacement(self) -> "Store":
        """Where a store of another input is built, until it is whole."""
        return Store(Location(f"{self.location.real().address}.replacement"))

    def root(self) -> dict[str, Any]:
        document = (self.location / METADATA).read_json()
        return document if isinstance(document, dict) else {}

    def manifest(self) -> Manifest | None:
        """None if this is not a pcdask store. One that has no manifest yet is described."""
        attrs = self.root().get("attributes") or {}
        had_one = self.manifests[1].exists()
        refuse_newer(self.location, attrs.get("pcdask_format"))
        for file in self.manifests:
            if manifest := Manifest.read(file, self.location):
                return manifest
        if had_one or self.tables.names():
            raise PcdaskError(
                f"{self.manifests[0]} and its spare are missing or damaged, so nothing in the "
                "store can be checked. Run again into a new store, or copy this one with xarray."
            )
        is_format_1 = (self.private / METADATA).exists()
        if not is_format_1 and "pcdask_format" not in attrs:
            return None
        arrays = self.arrays() if is_format_1 else {}
        records = {
            name: Record(metadata["attributes"]["pcdask_fingerprint"], metadata)
            for name, metadata in arrays.items()
            if is_format_1_array(metadata)
        }
        # xarray's to_zarr(mode="a") may have emptied the root's attributes.
        snapshot = (r.metadata["dimension_names"] for n, r in records.items() if n not in PER_TRACE)
        if not (dims := attrs.get("pcdask_dims") or next(snapshot, None)):
            return None
        kept = {key: value for key, value in attrs.items() if not key.startswith("pcdask_")}
        return Manifest(
            dims,
            attrs.get("pcdask_input", ""),
            kept,
            records=records,
            aliases={} if is_format_1 else None,
            format=int(is_format_1),
        )

    def save(self, fence: Fence, manifest: Manifest) -> None:
        """Only under the root's lock. Tables that it no longer names go."""
        manifest.format = FORMAT
        for file in self.manifests:
            fence.write(file, [manifest.to_bytes()])
        for name in set(self.tables.names()) - {r.table for r in manifest.records.values()}:
            fence.remove(self.tables / name)

    def table(self, record: Record) -> ShardTable:
        try:
            data = (self.tables / record.table).read()
        except FileNotFoundError:
            raise ShardError(GONE) from None
        if digest_of(data) != record.table:
            raise ShardError(BROKEN)
        return ShardTable.from_bytes(record.layout, data)

    def refuse_foreign(self) -> None:
        """Refuse to write where there is anything but a pcdask store or an empty folder."""
        contents = [
            name
            for name in self.location.names()
            if name != PRIVATE and not (name.startswith(METADATA) and name.endswith(".partial"))
        ]
        if (contents or self.location.is_file()) and self.manifest() is None:
            raise PcdaskError(
                f"{self.location} exists and is not a pcdask store, so it is left as it is. "
                "Choose another output."
            )

    def write_frame(self, fence: Fence, manifest: Manifest, frame: xr.Dataset) -> None:
        """Write those axes and other small variables that the store lacks."""
        lacking = {}
        for name, variable in frame.variables.items():
            if variable.dtype.kind in "fiub" and self.metadata(str(name)) is None:
                attrs = {k: v for k, v in variable.attrs.items() if not k.startswith("pcdask_")}
                described = Field(
                    tuple(map(str, variable.dims)), variable.shape, variable.dtype.name, attrs
                )
                lacking[str(name)] = files = array_files(described, values=variable.values)
                manifest.frame[str(name)] = frame_digest(
                    json.loads(files[METADATA]), variable.values
                )
        self.save(fence, manifest)
        for name, files in lacking.items():
            for key in sorted(files, key=lambda key: key == METADATA):
                fence.write(self.location / name / key, [files[key]])

    def frame_problem(self, name: str, digest: str) -> str | None:
        if (metadata := self.metadata(name)) is None:
            return GONE
        folder = self.location / name
        files = {key: cpu.Buffer.from_bytes((folder / key).read()) for key in folder.files()}
        try:  # from memory, since each Zarr store on object storage sets up a client of its own
            values = zarr.open_array(MemoryStore(dict(files), read_only=True), mode="r")[...]
        except (ValueError, TypeError, KeyError, RuntimeError):
            return BROKEN
        return None if frame_digest(metadata, np.asarray(values)) == digest else CHANGED

    def metadata(self, name: str) -> Metadata | None:
        document = (self.location / name / METADATA).read_json()
        return (
            document
            if isinstance(document, dict) and document.get("node_type") == "array"
            else None
        )

    def arrays(self) -> dict[str, Metadata]:
        found = {name: self.metadata(name) for name in self.location.names() if name != METADATA}
        return {name: document for name, document in found.items() if document}

    def write_root(self, fence: Fence, manifest: Manifest, indexed: bool = True) -> None:
        """Only under the root's lock. Consolidated metadata are left out while arrays change."""
        attrs = manifest.attrs | (self.root().get("attributes") or {}) | root_attrs(manifest)
        index = (
            {"kind": "inline", "must_understand": False, "metadata": self.arrays()}
            if indexed
            else None
        )
        document = (
            _GROUP | {"attributes": attrs} | ({"consolidated_metadata": index} if index else {})
        )
        fence.write_json(self.location / METADATA, document)
        if not (self.private / METADATA).read_json():
            fence.write_json(self.private / METADATA, _GROUP)

    def is_root_current(self, manifest: Manifest) -> bool:
        root = self.root()
        listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
        named = set(root_attrs(manifest)) <= set(root.get("attributes") or {})
        arrays = self.arrays()
        return named and set(listed) - {PRIVATE} == set(arrays) and not misdescribed(root, arrays)

    def shards(self, name: str, record: Record) -> Shards:
        return Shards(self.location / name, record.layout, record.fingerprint)

    def chunks(self, name: str, records: Mapping[str, Record]) -> Chunks:
        """Of a variable of format 1."""
        other = "amplitude" if name == "trace_mask" else "trace_mask"
        known = other in records and records[other].is_format_1
        companion = Chunks(self.location / other, records[other].layout) if known else None
        return Chunks(self.location / name, records[name].layout, companion)


def misdescribed(root: Mapping[str, Any], arrays: Mapping[str, Metadata]) -> list[str]:
    """Those that xarray would miss or misread, since it trusts the root's consolidated metadata."""
    if not (index := root.get("consolidated_metadata")):
        return []
    listed = index.get("metadata", {})
    return [n for n, own in arrays.items() if meaning_of(listed.get(n, {})) != meaning_of(own)]


def root_attrs(manifest: Manifest) -> dict[str, Any]:
    """They tell people and older releases what this is. pcdask itself goes by the manifest."""
    return {
        "pcdask_format": FORMAT,
        "pcdask_input": manifest.input,
        "pcdask_dims": list(manifest.dims),
    }
