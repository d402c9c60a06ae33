"""Cubes, sections and maps as one shape: two lateral axes and a vertical one."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np

VERTICAL_NAMES = ("time", "depth", "twt", "samples", "sample", "z")
Region = tuple[slice, ...]
T = TypeVar("T")


def vertical_of(dims: Sequence[Hashable]) -> str | None:
    return next((name for name in VERTICAL_NAMES if name in dims), None)


def is_evenly_spaced(axis: np.ndarray) -> bool:
    """The filters would close up a gap in an axis unnoticed."""
    if axis.size < 2 or axis.dtype.kind not in "iuf":
        return True
    steps = np.diff(axis.astype(float))
    return bool(steps[0] and np.abs(steps - steps[0]).max() <= 0.05 * abs(steps[0]))


def absent_axis(dims: Sequence[Hashable]) -> int | None:
    """The axis that 2D data lack: the second for a section, the third for a map."""
    if len(dims) == 3:
        return None
    return 1 if vertical_of(dims) else 2


def with_axis(values: Sequence[T], axis: int | None, filler: T) -> tuple[T, ...]:
    return tuple(values) if axis is None else (*values[:axis], filler, *values[axis:])


def without_axis(values: Sequence[T], axis: int | None) -> tuple[T, ...]:
    return tuple(value for index, value in enumerate(values) if index != axis)


def as_cube(array: np.ndarray, axis: int | None) -> np.ndarray:
    return array if axis is None else np.expand_dims(array, axis)


def from_cube(cube: np.ndarray, axis: int | None) -> np.ndarray:
    return cube if axis is None else cube.squeeze(axis)


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, size) for size in shape)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def blocks(shape: Sequence[int], block: Sequence[int]) -> Iterator[Region]:
    """The regions that tile `shape`, the last axis running fastest."""
    return itertools.product(
        *(
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(shape, block, strict=True)
        )
    )


def grown(region: Region, halo: Sequence[int], shape: Sequence[int]) -> Region:
    return tuple(
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(region, halo, shape, strict=True)
    )


def relative(region: Region, outer: Region) -> Region:
    """`region` as indices into an array that covers `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, outer, strict=True)
    )


def shifted(region: Region, window: Region) -> Region:
    """The inverse of `relative`."""
    return tuple(
        slice(a.start + b.start, a.stop + b.start) for a, b in zip(region, window, strict=True)
    )
