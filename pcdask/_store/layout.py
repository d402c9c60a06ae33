"""How an array is cut into shards and chunks, and its Zarr metadata."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from pcdask._regions import Region, blocks, in_chunks, shape_of, whole
from pcdask._survey.survey import Field

METADATA = "zarr.json"
Metadata = dict[str, Any]
# Attributes that change what the stored numbers mean.
_MEANING = ("units", "byte_order", "crs_wkt", "scale_factor", "add_offset", "missing_value")
_STRUCTURE = (
    "shape",
    "data_type",
    "chunk_grid",
    "chunk_key_encoding",
    "fill_value",
    "codecs",
    "dimension_names",
)


def array_files(
    field: Field, shard: Sequence[int] | None = None, values: np.ndarray | None = None
) -> dict[str, bytes]:
    """The files of a new array, as Zarr itself writes them."""
    files: dict[str, Any] = {}
    array = zarr.create_array(
        MemoryStore(files),
        shape=field.shape,
        chunks=field.chunks or tuple(max(size, 1) for size in field.shape),
        shards=None if shard is None else tuple(shard),
        dtype=field.dtype,
        fill_value=np.nan if np.dtype(field.dtype).kind == "f" else 0,
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="bitshuffle"), Crc32cCodec()],
        dimension_names=field.dims,
        attributes=json.loads(json.dumps(field.attrs)),
    )
    if values is not None:
        array[...] = values
    return {name: buffer.to_bytes() for name, buffer in files.items()}


def meaning_of(metadata: Metadata) -> list[Any]:
    """The part of an array's metadata that cannot change without changing its values."""
    attrs = metadata.get("attributes") or {}
    return [*(metadata.get(key) for key in _STRUCTURE), *(attrs.get(key) for key in _MEANING)]


def is_sharded(metadata: Metadata) -> bool:
    return bool(metadata["codecs"][0]["name"] == "sharding_indexed")


def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Short rows go twice as fast when each is copied as one item."""
    if source.dtype == target.dtype and source.strides[-1] == source.itemsize:
        row = f"V{source.shape[-1] * source.itemsize}"
        source = source.view(row)
        target = target.view(row)
    target[...] = source


def key_of(place: Sequence[int]) -> str:
    return "/".join(["c", *map(str, place)])


@dataclass(frozen=True)
class ArrayLayout:
    """The sizes of an array's parts. If each file is one chunk, `shard` equals `chunks`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    shard: tuple[int, ...]

    @classmethod
    def of(cls, metadata: Metadata) -> Self:
        shard = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        chunks = metadata["codecs"][0].get("configuration", {}).get("chunk_shape", shard)
        dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
        return cls(tuple(metadata["shape"]), dtype, tuple(chunks), shard)

    @property
    def fill(self) -> float:
        return np.nan if self.dtype.kind == "f" else 0

    def cells(self, region: Region) -> Region:
        """The chunks that a region touches, as a region of the grid of chunks."""
        parts = zip(region, self.chunks, strict=True)
        return tuple(slice(part.start // size, -(-part.stop // size)) for part, size in parts)

    def shards(self) -> dict[str, Region]:
        return {self.key(region): region for region in blocks(self.shape, self.shard)}

    def key(self, block: Region) -> str:
        """Of the shard where a block of the survey starts. A per-trace array has fewer axes."""
        return key_of([part.start // size for part, size in zip(block, self.shard, strict=False)])

    def pieces(self, region: Region) -> Iterator[tuple[tuple[int, ...], Region, Region]]:
        return in_chunks(region, self.chunks)

    def blank(self, region: Region) -> np.ndarray:
        return np.empty([len(range(p.start, p.stop, p.step or 1)) for p in region], self.dtype)

    def chunked(self, values: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """The padded chunks of a block that starts at a chunk's corner, in one reused array."""
        chunk = np.empty(self.chunks, self.dtype)
        for place, inside, part in self.pieces(whole(values.shape)):
            if shape_of(part) != chunk.shape:
                chunk.fill(self.fill)
            _copy(values[part], chunk[inside])
            yield place, chunk
