"""Zarr 3 shards with checksums, to and from NumPy.

Zarr's own reader and writer pass every chunk through one event loop, which halves their speed, and
its reader takes a missing file for no-data. A chunk has two checksums here. Zarr's guards its
packed bytes. The other is of its values and is kept in the store's records, so it also notices a
chunk that is absent, edited or from another array, and survives a rewrite of the same values.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
from dask.system import CPU_COUNT
from google_crc32c import value as crc32c
from numcodecs import Blosc

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.objects import REQUESTS_AT_ONCE
from pcdask._files.system import quoted
from pcdask._regions import Region, shape_of, whole
from pcdask._store.fence import Fence
from pcdask._store.layout import ArrayLayout, key_of
from pcdask._survey.dataset import removed

_CODEC = Blosc("lz4", 1, Blosc.BITSHUFFLE)
_PLAIN = Blosc("lz4", 0, Blosc.NOSHUFFLE)  # Blosc's header says which was used
_WORTH_PACKING = 0.75  # a sample of a chunk must shrink to this share of its size
_ABSENT = 2**64 - 1  # the index entry of a chunk with no data
_LABEL_BYTES = 16  # at the start of each shard
_CRC_BYTES = 4  # at the end of each chunk, and of a shard's index
GONE = "is missing"
BROKEN = "is damaged"
CHANGED = "holds other values than pcdask wrote"
Reader = Callable[[], np.ndarray]  # a small, picklable function that reads one region


class ShardError(Exception):
    """Its text is `GONE`, `BROKEN` or `CHANGED`."""


class Written(NamedTuple):
    """What a task reports of a shard that it wrote."""

    size: int  # of the shard's file; 0 if it has none, being outside a zone
    checksums: np.ndarray  # of its chunks' values


def damage(piece: Location, problem: str, store: Location) -> PcdaskError:
    keep = " To keep an edit, first save it under another name with xarray."
    return PcdaskError(
        f"{piece} {problem}. Run `pcdask verify {quoted(store)} --repair`, and repeat "
        f"the command that made it.{keep if problem == CHANGED else ''} If a run has just "
        "replaced it, only open it again."
    )


def problems_among(
    folder: Location, keys: Sequence[str], check: Callable[[str], None]
) -> Iterator[tuple[str, str]]:
    """Each of an array's files for which `check` raises a `ShardError`, and what is wrong."""

    def problem(key: str) -> str:
        try:
            check(key)
        except ShardError as error:
            return str(error)
        return ""

    with ThreadPoolExecutor(CPU_COUNT if folder.local else REQUESTS_AT_ONCE) as pool:
        found = zip(keys, pool.map(problem, keys), strict=True)
        yield from ((key, wrong) for key, wrong in found if wrong)


def _with_crc(data: bytes) -> bytes:
    return data + crc32c(data).to_bytes(_CRC_BYTES, "little")


def _without_crc(data: bytes, size: int) -> bytes:
    content = data[:-_CRC_BYTES]
    if len(data) != size or crc32c(content) != int.from_bytes(data[-_CRC_BYTES:], "little"):
        raise ShardError(BROKEN)
    return content


def pack(chunk: np.ndarray) -> bytes:
    """Most floats shrink by a tenth, which takes ten times as long as copying them."""
    if chunk.ndim == 3 and chunk.dtype.kind == "f":
        sample = np.ascontiguousarray(chunk[::7, ::7])
        if len(_CODEC.encode(sample)) > _WORTH_PACKING * sample.nbytes:
            return bytes(_PLAIN.encode(chunk))
    return bytes(_CODEC.encode(chunk))


def unpack(packed: bytes, chunk: np.ndarray) -> None:
    # Blosc trusts the sizes in its header, and would read past the end of a cut file.
    unpacked_size, packed_size = np.frombuffer(packed[:16].ljust(16, b"\0"), "<u4")[1::2]
    if (unpacked_size, packed_size) != (chunk.nbytes, len(packed)):
        raise ShardError(BROKEN)
    try:
        _CODEC.decode(packed, chunk)
    except RuntimeError:
        raise ShardError(BROKEN) from None


@cache
def _checksum_of_nothing(layout: ArrayLayout) -> int:
    return int(crc32c(np.full(layout.chunks, layout.fill, layout.dtype).tobytes()))


def _checksum(chunk: np.ndarray) -> int:
    return int(crc32c(chunk.reshape(-1).view(np.uint8)))


def _is_empty(chunk: np.ndarray) -> bool:
    if chunk.dtype.kind == "f":
        return bool(np.isnan(chunk.flat[0]) and np.isnan(chunk).all())
    return not chunk.any()


@dataclass(frozen=True)
class Shards:
    """The files of one array. Regions that are written or checked are whole shards."""

    folder: Location
    layout: ArrayLayout
    fingerprint: str

    @property
    def _per_shard(self) -> tuple[int, ...]:
        return tuple(a // b for a, b in zip(self.layout.shard, self.layout.chunks, strict=True))

    def label(self, key: str) -> bytes:
        """The first bytes of a shard, which its index leaves unused and a rewrite drops."""
        return b"pcdask" + hashlib.sha256(f"{self.fingerprint} {key}".encode()).digest()[:10]

    def has_label(self, key: str) -> bool:
        return (self.folder / key).read(0, _LABEL_BYTES) == self.label(key)

    def blank_checksums(self, shape: Sequence[int]) -> np.ndarray:
        cells = shape_of(self.layout.cells(whole(shape)))
        return np.full(cells, _checksum_of_nothing(self.layout), np.uint32)

    def checksums_of(self, values: np.ndarray) -> np.ndarray:
        checksums = self.blank_checksums(values.shape)
        for place, chunk in self.layout.chunked(values):
            if not _is_empty(chunk):
                checksums[place] = _checksum(chunk)
        return checksums

    def write(self, fence: Fence, key: str, values: np.ndarray, durable: bool) -> Written:
        checksums = self.blank_checksums(values.shape)
        index = np.full((*self._per_shard, 2), _ABSENT, "<u8")

        def parts() -> Iterator[bytes]:
            yield self.label(key)
            offset = _LABEL_BYTES
            for place, chunk in self.layout.chunked(values):
                if not _is_empty(chunk):
                    packed = _with_crc(pack(chunk))
                    checksums[place] = _checksum(chunk)
                    index[place] = (offset, len(packed))
                    offset += len(packed)
                    yield packed
            yield _with_crc(index.tobytes())

        return Written(fence.write(self.folder / key, parts(), durable), checksums)

    def _index(self, key: str, ours_only: bool = False) -> np.ndarray:
        size = 16 * math.prod(self._per_shard) + _CRC_BYTES
        label, tail = (self.folder / key).read_parts([(0, _LABEL_BYTES), (-size, None)])
        index = np.frombuffer(_without_crc(tail, size), "<u8").reshape(*self._per_shard, 2)
        if label != self.label(key) and (ours_only or index[..., 0].min() == _LABEL_BYTES):
            raise ShardError(BROKEN)
        return index

    def _chunks(
        self, key: str, places: Sequence[tuple[int, ...]], index: np.ndarray
    ) -> Generator[tuple[np.ndarray, int], None, None]:
        """Each chunk, in one reused array, and the checksum of its values."""
        chunk = np.empty(self.layout.chunks, self.layout.dtype)
        entries = [index[p].tolist() for p in places]
        spans = [(offset, offset + size) for offset, size in entries if offset != _ABSENT]
        # An error's traceback would keep the file open, and Windows could not then repair it.
        with closing((self.folder / key).read_parts(spans)) as parts:
            for offset, size in entries:
                if offset == _ABSENT:
                    chunk.fill(self.layout.fill)
                    yield chunk, _checksum_of_nothing(self.layout)
                else:
                    unpack(_without_crc(next(parts), size), chunk)
                    yield chunk, _checksum(chunk)

    def _confirmed(
        self, key: str, places: Sequence[tuple[int, ...]], expected: Sequence[int]
    ) -> Iterator[np.ndarray]:
        """Chunks of one shard, each as its record says it is."""
        try:
            try:
                index = self._index(key)
                problem = CHANGED
            except (FileNotFoundError, NotADirectoryError):  # right only if it has no data
                index = np.full((*self._per_shard, 2), _ABSENT, "<u8")
                problem = GONE
            with closing(self._chunks(key, places, index)) as chunks:
                for (chunk, found), right in zip(chunks, expected, strict=True):
                    if found != right:
                        raise ShardError(problem)
                    yield chunk
        except FileNotFoundError:
            raise ShardError(GONE) from None

    def read(self, region: Region, expected: np.ndarray, store: Location) -> np.ndarray:
        """`expected` holds the checksums of `layout.cells(region)`."""
        values = self.layout.blank(region)
        corner = [p.start for p in self.layout.cells(region)]
        by_shard = defaultdict(list)
        per_shard = self._per_shard
        for place, source, target in self.layout.pieces(region):
            shard, inside = zip(*map(divmod, place, per_shard), strict=True)
            right = expected[tuple(a - b for a, b in zip(place, corner, strict=True))]
            by_shard[key_of(shard)].append((inside, right, source, target))
        for key, pieces in by_shard.items():
            places, checksums, *parts = zip(*pieces, strict=True)
            chunks = self._confirmed(key, places, checksums)
            try:
                for chunk, source, target in zip(chunks, *parts, strict=True):
                    if expected.size == 1:  # as lazy reads are, which spares a copy
                        return chunk[source]
                    values[target] = chunk[source]
            except ShardError as error:
                if not self.folder.exists():
                    raise removed(self.folder) from None
                raise damage(self.folder / key, str(error), store) from None
        return values

    def check(self, key: str, expected: np.ndarray) -> None:
        """Raises a `ShardError` unless a whole shard has the `expected` checksums."""
        for _ in self._confirmed(key, list(np.ndindex(expected.shape)), expected.ravel().tolist()):
            pass

    def inspect(self, key: str, region: Region) -> Written | None:
        """What `write` returned for a shard of a draft, or None if the shard is not sound."""
        checksums = self.blank_checksums(shape_of(region))
        try:
            chunks = self._chunks(key, list(np.ndindex(checksums.shape)), self._index(key, True))
            checksums.ravel()[:] = [checksum for _, checksum in chunks]
            return Written((self.folder / key).state().size, checksums)
        except (ShardError, FileNotFoundError):
            return None

    def problems(self, thorough: bool) -> Iterator[tuple[str, str]]:
        """Those that show with no record. Unless `thorough`, only each shard's ends are read."""
        regions = self.layout.shards()
        files = self.folder.files()

        def check(key: str) -> None:
            if key not in files:
                raise ShardError(GONE)
            self._index(key, ours_only=True)
            if thorough and not self.inspect(key, regions[key]):
                raise ShardError(BROKEN)

        return problems_among(self.folder, list(regions), check)


@dataclass(frozen=True)
class CheckedShards:
    """A finished variable with its table: each shard's size, and each chunk's checksum."""

    shards: Shards
    sizes: dict[str, int]
    table: np.ndarray

    @classmethod
    def of(cls, shards: Shards, written: Mapping[str, Written]) -> Self:
        table = shards.blank_checksums(shards.layout.shape).astype("<u4")
        sizes = {}
        for key, region in shards.layout.shards().items():
            sizes[key], table[shards.layout.cells(region)] = written[key]
        return cls(shards, sizes, table)

    def to_bytes(self) -> bytes:
        return np.array(list(self.sizes.values()), "<u8").tobytes() + self.table.tobytes()

    @classmethod
    def from_bytes(cls, shards: Shards, data: bytes) -> Self:
        layout = shards.layout
        keys = list(layout.shards())
        sizes = np.frombuffer(data, "<u8", len(keys))
        table = np.frombuffer(data, "<u4", offset=sizes.nbytes)
        table = table.reshape(shape_of(layout.cells(whole(layout.shape))))
        return cls(shards, dict(zip(keys, sizes.tolist(), strict=True)), table)

    def checksums(self, region: Region) -> np.ndarray:
        return self.table[self.shards.layout.cells(region)].copy()

    def reader(self, region: Region, store: Location) -> Reader:
        return partial(self.shards.read, region, self.checksums(region), store)

    def problems(self, thorough: bool) -> Iterator[tuple[str, str]]:
        """Unless `thorough`, only shards that are absent, rewritten or of another size are read."""
        regions = self.shards.layout.shards()
        files = {} if thorough else self.shards.folder.files()

        def check(key: str) -> None:
            has_size = key in files and files[key].size == self.sizes[key]
            if not (has_size and self.shards.has_label(key)):
                self.shards.check(key, self.checksums(regions[key]))

        return problems_among(self.shards.folder, list(regions), check)
