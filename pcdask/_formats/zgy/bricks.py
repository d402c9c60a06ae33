"""The samples of an open ZGY file, with NaN for no-data."""

from itertools import product
from typing import Any

import numpy as np

from pcdask._regions import Region, shape_of

_GROUP = 4  # traces along each side of what ZFP compresses together
_LEAK = 0.15  # of a group's largest RMS; compression leaves less than this in a blank trace


def read_region(file: Any, region: Region, null: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The samples, and which traces are live. Beyond the window, only what tells that is read."""
    window = region[2]
    depth = file.size[2]
    groups = tuple(
        slice(part.start - part.start % _GROUP, min(part.stop + -part.stop % _GROUP, size))
        for part, size in zip(region[:2], file.size, strict=False)
    )
    is_lossy = "Compressed" in dict(_bricks(file, (*groups, slice(0, depth)))).values()
    traces = groups if is_lossy else region[:2]
    # Integers seldom hold 0 exactly, so a blank is the stored value nearest to it.
    bits = {"int8": 8, "int16": 16}.get(file.datatype.name)
    low, high = file.datarange
    silent = 0.51 * (high - low) / (2**bits - 1) if bits else 0.0
    amplitude = _read(file, (*traces, window), null)
    live = (np.abs(amplitude) > silent).any(axis=2)
    energy = np.zeros(live.shape)
    for start in range(0, depth, file.bricksize[2]):
        part = slice(start, min(start + file.bricksize[2], depth))
        if window.start <= part.start and part.stop <= window.stop:
            values = amplitude[..., part.start - window.start : part.stop - window.start]
        elif is_lossy or not live.all():
            values = _read(file, (*traces, part), null)
            live |= (np.abs(values) > silent).any(axis=2)
        else:
            continue
        if is_lossy:
            energy += np.nansum(np.square(values, dtype=float), axis=2)
    if is_lossy:
        live &= energy > _LEAK**2 * _largest_in_groups(energy)
    amplitude[~live] = np.nan
    pairs = zip(region, traces, strict=False)
    inner = tuple(slice(part.start - read.start, part.stop - read.start) for part, read in pairs)
    return amplitude[inner], live[inner]


def _largest_in_groups(values: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(values.shape):
        largest = np.maximum.reduceat(values, np.arange(0, size, _GROUP), axis)
        values = largest.take(np.arange(size) // _GROUP, axis)
    return values


def _read(file: Any, region: Region, null: float | None) -> np.ndarray:
    values = np.empty(shape_of(region), np.float32)
    file.read(tuple(part.start for part in region), values)
    values[~(np.abs(values) < 1e30) | (values == null)] = np.nan
    for brick, status in _bricks(file, region):
        if status == "Missing":
            places = zip(brick, file.bricksize, region, strict=True)
            ends = ((n * side - part.start, side) for n, side, part in places)
            values[tuple(slice(max(start, 0), start + side) for start, side in ends)] = np.nan
    return values


def _bricks(file: Any, region: Region) -> list[tuple[tuple[int, ...], str]]:
    """Each with how it is stored. OpenZGY's public calls read one that is missing as a constant."""
    spans = (
        range(part.start // side, (part.stop - 1) // side + 1)
        for part, side in zip(region, file.bricksize, strict=True)
    )
    find = file._accessor._getBrickFilePosition
    return [(brick, find(*brick, 0)[0].name) for brick in product(*spans)]
