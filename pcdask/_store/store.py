"""The Zarr store. Only finished variables stand in its root; the rest is under `_pcdask`."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store import format1
from pcdask._store.fence import Fence
from pcdask._store.layout import METADATA, Metadata, array_files, meaning_of
from pcdask._store.manifest import FORMAT, Manifest, frame_digest, refuse_newer, sealed, users_attrs
from pcdask._store.shards import BROKEN, CHANGED, GONE
from pcdask._survey.survey import Field

PRIVATE = "_pcdask"
MARGIN = "margin-"  # starts the name of each private folder with a selection's margin
COORDINATES = ("cdp_x", "cdp_y", "spatial_ref", "distance", "proportion")
_GROUP = {"zarr_format": 3, "node_type": "group"}
_INDEX: dict[str, Any] = {"kind": "inline", "must_understand": False}


def is_zarr(location: Location) -> bool:
    return any((location / name).is_file() for name in (METADATA, ".zgroup", ".zarray"))


def not_a_store(location: Location) -> PcdaskError:
    return PcdaskError(
        f"{location} is not a pcdask store. Name the output of a run that was started or submitted."
    )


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
                return format1.with_bases(manifest)
        if had_one or self.tables.names():
            raise PcdaskError(
                f"{self.manifests[0]} and its spare are missing or damaged, so nothing in the "
                "store can be checked. Run again into a new store, or copy this one with xarray."
            )
        if attrs.get("pcdask_format") != FORMAT and (self.private / METADATA).exists():
            return format1.manifest_of(attrs, self.arrays())
        if "pcdask_format" not in attrs or not attrs.get("pcdask_dims"):
            return None
        named = attrs.get("pcdask_input", "")
        return Manifest(attrs["pcdask_dims"], named, users_attrs(attrs), format=0)

    def save(self, fence: Fence, manifest: Manifest) -> None:
        """Only under the root's lock. Tables that it no longer names go."""
        manifest.format = FORMAT
        for file in self.manifests:
            fence.write(file, [sealed(asdict(manifest))])
        for name in set(self.tables.names()) - {r.table for r in manifest.records.values()}:
            fence.remove(self.tables / name)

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
                dims = tuple(map(str, variable.dims))
                attrs = users_attrs(variable.attrs)
                field = Field(dims, variable.shape, variable.dtype.name, attrs)
                lacking[str(name)] = files = array_files(field, values=variable.values)
                metadata = json.loads(files[METADATA])
                manifest.frame[str(name)] = frame_digest(metadata, variable.values)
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
        is_array = isinstance(document, dict) and document.get("node_type") == "array"
        return document if is_array else None

    def arrays(self) -> dict[str, Metadata]:
        found = {name: self.metadata(name) for name in self.location.names() if name != METADATA}
        return {name: document for name, document in found.items() if document}

    def write_root(self, fence: Fence, manifest: Manifest, indexed: bool = True) -> None:
        """Only under the root's lock. Consolidated metadata are left out while arrays change."""
        attrs = manifest.attrs | (self.root().get("attributes") or {}) | root_attrs(manifest)
        document: dict[str, Any] = _GROUP | {"attributes": attrs}
        if indexed:
            document["consolidated_metadata"] = _INDEX | {"metadata": self.arrays()}
        fence.write_json(self.location / METADATA, document)
        if not (self.private / METADATA).read_json():
            fence.write_json(self.private / METADATA, _GROUP)

    def is_root_current(self, manifest: Manifest) -> bool:
        root = self.root()
        listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
        named = set(root_attrs(manifest)) <= set(root.get("attributes") or {})
        arrays = self.arrays()
        return named and set(listed) - {PRIVATE} == set(arrays) and not misdescribed(root, arrays)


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
