"""Arrays with a file for each chunk and no checksums, as format 1 has them."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pcdask._files.location import Location
from pcdask._files.objects import REQUESTS_AT_ONCE
from pcdask._regions import Region, whole
from pcdask._store.fence import Fence
from pcdask._store.layout import ArrayLayout, Metadata, key_of
from pcdask._store.shards import CODEC, GONE, ShardError, damage, unpack
from pcdask._survey.dataset import removed


def is_format_1_array(metadata: Metadata) -> bool:
    """xarray copies a variable's attributes to what is derived from it, but adds a _FillValue."""
    attrs = metadata.get("attributes", {})
    return (
        "pcdask_fingerprint" in attrs
        and not {"scale_factor", "add_offset", "_FillValue", "missing_value"} & set(attrs)
        and [codec["name"] for codec in metadata["codecs"]] == ["bytes", "blosc"]
    )


@dataclass(frozen=True)
class Chunks:
    """Format 1 wrote every chunk, but a rewrite by xarray leaves out those with no data.

    So a missing chunk is damage unless `companion`, another array, has no data on those traces.
    """

    folder: Location
    layout: ArrayLayout
    companion: "Chunks | None" = None

    def write(self, fence: Fence, origin: Sequence[int], values: np.ndarray, durable: bool) -> None:
        corner = [start // size for start, size in zip(origin, self.layout.chunks, strict=False)]
        for place, chunk in self.layout.chunked(values):
            key = key_of(np.add(corner, place).tolist())
            fence.write(self.folder / key, [CODEC.encode(chunk)], durable)

    def chunk(self, place: Sequence[int]) -> np.ndarray:
        chunk = np.empty(self.layout.chunks, self.layout.dtype)
        try:
            unpack((self.folder / key_of(place)).read(), chunk)
        except FileNotFoundError:
            if not self.companion or self.companion.has_data(place, self.layout):
                raise ShardError(GONE) from None
            chunk.fill(self.layout.fill)
        return chunk

    def has_data(self, place: Sequence[int], other: ArrayLayout) -> bool:
        """On any trace of a chunk of another array."""
        lateral = min(len(other.shape), len(self.layout.shape))
        axes = zip(place[:lateral], other.chunks, other.shape, strict=False)
        region = tuple(slice(i * size, min((i + 1) * size, end)) for i, size, end in axes)
        for own, inside, _ in self.layout.pieces(region + whole(self.layout.shape[lateral:])):
            if (self.folder / key_of(own)).exists() and np.nan_to_num(
                self.chunk(own)[inside]
            ).any():
                return True
        return False

    def read(self, region: Region, store: Location) -> np.ndarray:
        values = self.layout.blank(region)

        def copy(piece: tuple[tuple[int, ...], Region, Region]) -> None:
            place, source, target = piece
            try:
                values[target] = self.chunk(place)[source]
            except ShardError as error:
                raise damage(self.folder / key_of(place), str(error), store) from None

        if not self.folder.exists():
            raise removed(self.folder)
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list((map if self.folder.local else pool.map)(copy, self.layout.pieces(region)))
        return values

    def problem(self, key: str) -> str | None:
        try:
            self.chunk([int(part) for part in key.split("/")[1:]])
        except ShardError as error:
            return str(error)
        return None
