"""Zarr chunks to and from NumPy.

Zarr's own reader and writer pass every chunk through one event loop, which halves their speed.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import Blosc

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._survey.regions import Region, blocks, relative, shape_of, whole

_CODEC = Blosc("lz4", 1, Blosc.BITSHUFFLE)
_CF_ENCODING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}


def _key(place: Sequence[int]) -> str:
    return "/".join(["c", *map(str, place)])


def packed_chunks(
    values: np.ndarray, origin: Sequence[int], chunks: Sequence[int]
) -> Iterator[tuple[str, bytes]]:
    """The key and bytes of each chunk of a block that starts at a chunk's corner."""
    chunk = np.empty(chunks, values.dtype.newbyteorder("<"))
    for part in blocks(values.shape, chunks):
        if shape_of(part) != chunk.shape:
            chunk.fill(np.nan if chunk.dtype.kind == "f" else 0)
        chunk[whole(shape_of(part))] = values[part]
        corner = zip(origin, part, chunks, strict=True)
        yield _key([(start + p.start) // step for start, p, step in corner]), _CODEC.encode(chunk)


@dataclass(frozen=True)
class ChunkReader:
    """Reads a float32 array that is laid out as `packed_chunks` writes it."""

    array: Location
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, array: Location, metadata: Mapping[str, Any]) -> "ChunkReader | None":
        """None for any other array, which is left to Zarr and xarray."""
        codecs, keys = metadata["codecs"], metadata["chunk_key_encoding"]
        suits = (
            (metadata["data_type"], metadata["fill_value"]) == ("float32", "NaN")
            and [codec["name"] for codec in codecs] == ["bytes", "blosc"]
            and codecs[0].get("configuration") == {"endian": "little"}
            and keys == {"name": "default", "configuration": {"separator": "/"}}
            and metadata["chunk_grid"]["name"] == "regular"
            and not _CF_ENCODING & set(metadata.get("attributes", ()))
        )
        if not suits:
            return None
        return cls(array, tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]))

    def read(self, region: Region) -> np.ndarray:
        values, chunk = np.empty(shape_of(region), np.float32), np.empty(self.chunks, "<f4")
        touched = (
            range(part.start // size, -(-part.stop // size))
            for part, size in zip(region, self.chunks, strict=True)
        )
        for place in itertools.product(*touched):
            box = tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, self.chunks, strict=True))
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(box, region, strict=True)
            )
            self._unpack(self.array / _key(place), chunk)
            values[relative(shared, region)] = chunk[relative(shared, box)]
        return values

    def _unpack(self, file: Location, chunk: np.ndarray) -> None:
        try:
            packed = file.read()
        except FileNotFoundError:
            if not self.array.exists():
                raise PcdaskError(
                    f"{self.array} was removed, or is not seen from this machine. Open it again, "
                    "from a path that all workers see."
                ) from None
            chunk.fill(np.nan)  # other writers leave out chunks with no data
            return
        # Blosc trusts the sizes in its header, and would read past the end of a cut file.
        unpacked_size, packed_size = np.frombuffer(packed[:16].ljust(16, b"\0"), "<u4")[1::2]
        if (unpacked_size, packed_size) != (chunk.nbytes, len(packed)):
            raise PcdaskError(
                f"{file} is damaged, or was replaced while in use. If opening the store again "
                f"does not help, remove {self.array} and run again."
            )
        _CODEC.decode(packed, chunk)
