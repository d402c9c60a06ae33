"""Which axis is which, by its name."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from pcdask._survey.units import canonical

VERTICAL_NAMES = ("time", "depth", "twt", "samples", "sample", "z")
_FINEST_MS = 0.02  # a smaller step with no units is in seconds
T = TypeVar("T")


def vertical_of(dims: Sequence[Hashable]) -> str | None:
    return next((name for name in VERTICAL_NAMES if name in dims), None)


def vertical_units(axis: xr.DataArray) -> str:
    """As stated. Else a time is in ms, unless its step is too small for that."""
    if stated := canonical(axis.attrs.get("units")):
        return stated
    name = str(axis.name).lower()
    if name in ("t", "times") or name.startswith(("time", "twt", "two")):
        return "s" if abs(step_of(axis.values)) < _FINEST_MS else "ms"
    return "m" if name.startswith(("depth", "tvd")) else "samples"


def step_of(axis: np.ndarray) -> float:
    """From the first value to the second, or 1 if there is only one."""
    return float(axis[1] - axis[0]) if len(axis) > 1 else 1.0


def descends(axis: np.ndarray) -> bool:
    return axis.dtype.kind in "iuf" and axis.size > 1 and bool(axis[1] < axis[0])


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
