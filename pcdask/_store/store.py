"""The Zarr store. Only finished variables stand in its root; the rest wait under `_pcdask`."""

import json
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store.chunks import ChunkReader
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.regions import Region
from pcdask._survey.survey import PER_TRACE, Fetch, Field, fingerprint

FORMAT = 1
PRIVATE = "_pcdask"
COORDINATES = ("cdp_x", "cdp_y", "spatial_ref", "distance")
METADATA = "zarr.json"
_GROUP = {"zarr_format": 3, "node_type": "group"}


def is_zarr(location: Location) -> bool:
    return any((location / name).is_file() for name in (METADATA, ".zgroup", ".zarray"))


def create_array(location: Location, field: Field) -> zarr.Array:
    dtype = np.dtype(field.dtype)
    return zarr.create_array(
        location.zarr_store(),
        shape=field.shape,
        chunks=field.chunks or tuple(max(size, 1) for size in field.shape),
        dtype=dtype,
        fill_value=np.nan if dtype.kind == "f" else 0,
        compressors=BloscCodec(cname="lz4", clevel=1, shuffle="bitshuffle"),
        dimension_names=field.dims,
        attributes=json.loads(json.dumps(field.attrs)),
        overwrite=True,
    )


class Store:
    def __init__(self, location: Location) -> None:
        self.location = location
        self.private = location / PRIVATE

    def attrs(self) -> dict[str, Any] | None:
        """The root attributes, or None if this is not a pcdask store."""
        document = (self.location / METADATA).read_json()
        attrs = document.get("attributes", {}) if isinstance(document, dict) else {}
        if "pcdask_format" not in attrs:
            return None
        if attrs["pcdask_format"] != FORMAT:
            raise PcdaskError(
                f"{self.location} has store format {attrs['pcdask_format']}, and this pcdask "
                f"reads format {FORMAT}. Upgrade pcdask."
            )
        return dict(attrs)

    def refuse_foreign(self) -> None:
        """Refuse to write where there is anything but a pcdask store or an empty folder."""
        if self.attrs() is not None:
            return
        contents = [
            n
            for n in self.location.names()
            if not (n.startswith(METADATA) and n.endswith(".partial"))
        ]
        if (contents or self.location.is_file()) and self.attrs() is None:
            raise PcdaskError(
                f"{self.location} exists and is not a pcdask store, so it is left as it is. "
                "Choose another output."
            )

    def create(self, attrs: dict[str, Any]) -> None:
        """Make the store unless it exists."""
        self.refuse_foreign()
        if self.attrs() is None:
            (self.location / METADATA).write_json(
                _GROUP | {"attributes": {"pcdask_format": FORMAT} | attrs}
            )
        if not (self.private / METADATA).exists():
            (self.private / METADATA).write_json(_GROUP)

    def write_frame(self, frame: xr.Dataset) -> None:
        """Write the axes and other small variables."""
        for name, variable in frame.variables.items():
            if self.metadata(str(name)) is None:
                dims = tuple(map(str, variable.dims))
                field = Field(dims, variable.shape, variable.dtype.name, variable.attrs)
                create_array(self.private / "axis", field)[...] = variable.values
                (self.private / "axis").move_node(self.location / str(name))

    def metadata(self, name: str) -> dict[str, Any] | None:
        document = (self.location / name / METADATA).read_json()
        return (
            document
            if isinstance(document, dict) and document.get("node_type") == "array"
            else None
        )

    def arrays(self) -> dict[str, dict[str, Any]]:
        found = {name: self.metadata(name) for name in self.location.names() if name != METADATA}
        return {name: document for name, document in found.items() if document}

    def variables(self) -> dict[str, dict[str, Any]]:
        """The attrs of each finished variable that has a value at every sample."""
        dims = (self.attrs() or {}).get("pcdask_dims")
        return {
            name: document.get("attributes", {})
            for name, document in self.arrays().items()
            if document.get("dimension_names") == dims and name not in PER_TRACE
        }

    def fingerprint(self, name: str) -> str | None:
        """What a finished variable was made from: "" if pcdask did not write it, None if absent."""
        document = self.metadata(name)
        return (
            None
            if document is None
            else str(document.get("attributes", {}).get("pcdask_fingerprint", ""))
        )

    def index_arrays(self, present: bool = True) -> None:
        """Rewrite the consolidated metadata, or drop it while the arrays change."""
        document = (self.location / METADATA).read_json()
        document.pop("consolidated_metadata", None)
        if present:
            document["consolidated_metadata"] = {
                "kind": "inline",
                "must_understand": False,
                "metadata": self.arrays(),
            }
        (self.location / METADATA).write_json(document)

    def is_indexed(self) -> bool:
        return bool(((self.location / METADATA).read_json() or {}).get("consolidated_metadata"))

    def dataset(self) -> xr.Dataset:
        """The finished variables, loaded only as they are indexed."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            dataset = xr.open_zarr(
                self.location.zarr_store(read_only=True), chunks=None, consolidated=False,
                decode_times=False, decode_timedelta=False,
            )  # fmt: skip
        return dataset.set_coords([n for n in COORDINATES if n in dataset.variables])


class StoreSurvey(DatasetSurvey):
    in_place = True

    def __init__(self, store: Store) -> None:
        dataset = store.dataset()
        super().__init__(
            store.location, dataset, dataset.attrs["pcdask_dims"], dataset.attrs["pcdask_input"]
        )
        # On object storage, Zarr's concurrent requests are worth its event loop.
        on_disk = self.variables if store.location.local else []
        self._readers = {
            name: reader
            for name in on_disk
            if (metadata := store.metadata(name))
            and (reader := ChunkReader.of(store.location / name, metadata))
        }

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        direct = {name: self._readers[name] for name in names if name in self._readers}
        others = super().fetch([name for name in names if name not in direct], region)
        return partial(_read, direct, region, others)

    def fingerprint(self, name: str) -> str:
        own = self.fields[name].attrs.get("pcdask_fingerprint")
        return own or fingerprint(self.identity, (self.location / name).stamps())


def _read(
    readers: Mapping[str, ChunkReader], region: Region, others: Fetch
) -> dict[str, np.ndarray]:
    return {name: reader.read(region) for name, reader in readers.items()} | others()
