"""Lazy values that Zarr can take. It wants equal chunks, of which only the last may be smaller."""

from typing import Any, Self

import xarray as xr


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
    """A crop leaves a short first chunk, which `to_zarr` refuses. This one's crops are evened."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Self:
        part = super().__getitem__(key)
        if part.chunks:
            part.data = evenly_chunked(part.data)
        return part
