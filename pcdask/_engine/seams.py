"""Whether a function gives the same values on a part of a block as on all of it."""

from collections.abc import Callable, Sequence

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._regions import Region, grown, relative, shape_of

Function = Callable[[np.ndarray], np.ndarray]
_SIDE = 32  # of the part that is tried, where a halo makes a larger one dear
# Of the values' size, the difference that counts; and of the samples, the share that must show it.
_WITH_NO_HALO = (1e-4, 1e-4)
_WITH_A_HALO = (1e-2, 2e-3)  # a halo may leave out the far tail of a filter


def has_seams(
    function: Function,
    values: np.ndarray,
    result: np.ndarray,
    halo: Sequence[int | None],
    survey: Sequence[int],
) -> bool:
    """`result` is the function's of `values`, which are a block of a `survey` of this shape."""
    for axis, reach in enumerate(halo):
        if reach == 0 and values.shape[axis] < min(3, survey[axis]):  # too thin to have a middle
            values = np.concatenate([np.flip(values), values, np.flip(values)], axis)
            result = function(values)
    side = _SIDE if any(halo) else max(values.shape)
    middle = tuple(_middle(n, reach, side) for n, reach in zip(values.shape, halo, strict=True))
    trimmed = tuple(_middle(n, reach, n, 0.9) for n, reach in zip(values.shape, halo, strict=True))
    for core in (middle, trimmed):
        try:
            return _differs_on(core, function, values, result, [reach or 0 for reach in halo])
        except PcdaskError:  # it needs a larger array
            continue
    return False


def _middle(size: int, reach: int | None, longest: int, share: float = 0.5) -> slice:
    """Along one axis. Where there is room, its halo too stops short of the block's ends."""
    if reach is None:
        return slice(0, size)
    length = max(min(int(size * share), longest, size - 2 * reach - 2), 1)
    start = (size - length) // 2
    return slice(start, start + length)


def _differs_on(
    core: Region, function: Function, values: np.ndarray, result: np.ndarray, halo: Sequence[int]
) -> bool:
    read = grown(core, halo, values.shape)
    if shape_of(read) == values.shape:
        return False
    again = function(values[read])
    limits = _WITH_A_HALO if any(halo) else _WITH_NO_HALO
    if _agree(result[core], again[relative(core, read)], *limits):
        return False
    return _agree(again, function(values[read]), *limits)  # or else it draws random numbers


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float, share: float) -> bool:
    size = np.abs(first[np.isfinite(first)]).mean(dtype=float) if np.isfinite(first).any() else 0
    is_close = np.isclose(first, second, tolerance, tolerance * size, equal_nan=True)
    return bool(1 - is_close.mean() <= share)
