"""Lazy cubes of which any box can be had alone, at a cost that does not grow with the survey.

Dask crops an array by dropping whole blocks from its graph, and gives blocks their halos through
a dozen tasks each. A cube with an `Origin` needs neither.
"""

import operator
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Self

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from pcdask._regions import Region, grown, shape_of, shifted, whole

if TYPE_CHECKING:
    import dask.array as da

Chunks = tuple[tuple[int, ...], ...]
SOURCE_LAYER = "original-"  # Dask keeps each array that it reads from in a layer that is so named
# By the top layer, and not by the name, which an array keeps when it is persisted.
_ORIGINS: dict[int, "Origin"] = {}


@dataclass(frozen=True)
class Origin:
    """How a lazy cube is made."""

    shape: tuple[int, ...]
    make: Callable[[Region], "da.Array"]  # a box, as a Dask array
    reader: Delayed | None  # of what gives a box within one task, when it is indexed
    has_whole_traces: bool  # reading a part of a trace costs as much as reading all of it
    halo: tuple[int, ...] = (0, 0, 0)  # what is read beyond a box
    seconds: Mapping[str, float] = field(default_factory=dict)  # a sample, for each attribute

    def array(self) -> "da.Array":
        array = self.make(whole(self.shape))
        layer = array.dask.layers[array.name]
        _ORIGINS[id(layer)] = self
        weakref.finalize(layer, _ORIGINS.pop, id(layer), None)
        return array

    def cropped(self, window: Region) -> Self:
        if window == whole(self.shape):
            return self
        reader = self.reader
        if reader is not None:
            reader = dask.delayed(_Window, pure=True)(reader, window)
        return replace(
            self,
            shape=shape_of(window),
            make=lambda region: self.make(shifted(region, window)),
            reader=reader,
        )


@dataclass(frozen=True)
class _Window:
    """A part of a reader, with indices of its own."""

    reader: Any
    window: Region

    def __getitem__(self, region: Region) -> Any:
        return self.reader[shifted(region, self.window)]


def even_chunks(shape: Sequence[int], block: Sequence[int]) -> Chunks:
    return tuple(
        tuple(min(step, size - start) for start in range(0, size, step))
        for size, step in zip(shape, block, strict=True)
    )


class Cores:
    """The box of each block, where the blocks tile `region`."""

    def __init__(self, region: Region, chunks: Chunks) -> None:
        parts = zip(region, chunks, strict=True)
        self._edges = [tuple(accumulate(sizes, initial=part.start)) for part, sizes in parts]

    def __getitem__(self, block_id: Sequence[int]) -> Region:
        parts = zip(self._edges, block_id, strict=True)
        return tuple(slice(edges[index], edges[index + 1]) for edges, index in parts)


def _read(
    cores: Cores, halo: Sequence[int], shape: Sequence[int], reader: Any, block_id: Any = None
) -> np.ndarray:
    return np.asarray(reader[grown(cores[block_id], halo, shape)])


def read_blocks(
    origin: Origin, region: Region, chunks: Chunks, dtype: Any, halo: Sequence[int] = (0, 0, 0)
) -> "da.Array":
    """One task for each block of `region`, which gives it with its halo."""
    import dask.array as da

    assert origin.reader is not None
    return da.map_blocks(
        partial(_read, Cores(region, chunks), halo, origin.shape),
        origin.reader,
        name=f"read-{tokenize(origin.reader.key, region, chunks, halo)}",
        chunks=chunks,
        meta=np.empty((0, 0, 0), dtype),
    )


def read_by(reader: Delayed, shape: Sequence[int], block: Sequence[int], dtype: Any) -> Origin:
    """The origin of a cube that is in a file, or is made up. `block` is a good size to read."""

    def make(region: Region) -> "da.Array":
        return read_blocks(origin, region, even_chunks(shape_of(region), block), dtype)

    origin = Origin(tuple(shape), make, reader, has_whole_traces=block[2] >= shape[2])
    return origin


def _of_a_file(array: Any) -> Origin | None:
    """If pcdask or xarray opened it. Others' readers may need a lock that only Dask knows of."""
    key = SOURCE_LAYER + array.name
    layer = array.dask.layers.get(key)
    if layer is None or type(layer[key]).__module__.split(".")[0] not in ("pcdask", "xarray"):
        return None
    reader = Delayed(key, HighLevelGraph({key: layer}, {key: set()}))
    return read_by(reader, array.shape, array.chunksize, array.dtype)


def origin_of(array: Any) -> Origin | None:
    layers = getattr(getattr(array, "dask", None), "layers", {})
    if array.ndim != 3 or not layers:
        return None
    return _ORIGINS.get(id(layers.get(array.name))) or _of_a_file(array)


def box_of(array: Any, region: Region) -> Any:
    origin = origin_of(array)
    return origin.cropped(region).array() if origin else array[region]


def _boxed(part: Any, size: int) -> tuple[slice, Any]:
    """The span that one index takes of an axis, and the same index within that span."""
    if isinstance(part, slice) and (taken := range(size)[part]):
        first, last = sorted((taken[0], taken[-1]))
        return slice(first, last + 1), slice(None, None, part.step)
    if isinstance(part, int | np.integer | np.ndarray) and np.ndim(part) == 0:
        at = operator.index(part)
        if -size <= at < size:
            return slice(at % size, at % size + 1), 0
    return slice(0, size), part


def evenly_chunked(array: Any) -> Any:
    """A Dask array, with new chunks along each axis whose own do not suit Zarr."""
    steps = {
        axis: sizes[1] if len(sizes) > 2 else max(sizes)
        for axis, sizes in enumerate(array.chunks)
        if len(set(sizes[:-1])) > 1 or sizes[0] < sizes[-1]
    }
    if not steps or 0 in steps.values():
        return array
    return array.rechunk(steps, method="tasks")


class CroppableVariable(xr.Variable):
    """Its crops compute only what they hold, and have chunks that `to_zarr` takes."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Self:
        source = self
        has_each_axis = isinstance(key, tuple) and len(key) == self.ndim
        if self.chunks and has_each_axis and not any(part is Ellipsis for part in key):
            box, within = zip(*map(_boxed, key, self.shape), strict=True)
            if box != whole(self.shape) and origin_of(self.data):
                source = type(self)(self.dims, box_of(self.data, box), self.attrs, self.encoding)
                key = within
        part = xr.Variable.__getitem__(source, key)
        if part.chunks:
            part.data = evenly_chunked(part.data)
        return part
