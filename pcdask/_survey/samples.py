"""What stored values mean where no header says: which are no-data, and which one is zero.

Each is judged once, from a probe of the values, so that every block is read alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pcdask._errors import PcdaskError, flag

# What programs write in place of a sample that has no value.
COMMON_NULLS = (-999.25, -999.0, -999.99, -9999.0, -99999.0, -999999.0)
# A map also has the ends of its type for voids. In a trace, those are clipped peaks.
_MAP_NULLS = (*COMMON_NULLS, -32768.0, -32767.0, 32767.0, 65535.0, 9999.0, 99999.0, -(2.0**31))
_ABSURD = 0.99e30  # no measurement is this large, and the nulls of most formats are
_PROBE_VALUES = 1 << 22


@dataclass(frozen=True)
class Meaning:
    """Turns stored values into float32, with NaN for no-data."""

    nulls: tuple[float, ...] = ()
    zero: float = 0  # the stored value that means no amplitude

    @classmethod
    def of_traces(
        cls,
        source: object,
        traces: np.ndarray,
        null: float | None = None,
        zero: float | None = None,
    ) -> Self:
        """`traces` are some whole ones, in their stored type. `null` and `zero` are the user's."""
        nulls = _heaped(traces, COMMON_NULLS) if null is None else (null,)
        if zero is None:
            zero = zero_level(source, traces[~np.isin(traces, nulls).any(axis=1)])
        return cls(nulls, zero)

    @classmethod
    def of_map(cls, probe: np.ndarray, null: float | None = None) -> Self:
        if null is not None:
            return cls((null,))
        nulls = _heaped(probe, _MAP_NULLS)
        rest = probe[(np.abs(probe) < _ABSURD) & ~np.isin(probe, np.array([*_MAP_NULLS, 0], "f4"))]
        if len(np.unique(rest[:: 1 + rest.size // 10_000])) < 16:  # a mask, or classes
            return cls(nulls)
        # A void may be a single cell, which only its distance from all other values gives away.
        low, high = float(rest.min()), float(rest.max())
        reach = 2 * (high - low)
        far = [null for null in (*_MAP_NULLS, 0.0) if not low - reach <= null <= high + reach]
        if 0 in far and np.isnan(probe).any():  # its voids are marked, so its zeros are values
            far.remove(0)
        return cls(tuple(dict.fromkeys([*nulls, *far])))

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = np.array(stored, np.float32, order="C")
        is_null = ~(np.abs(values) < _ABSURD)
        for null in self.nulls:
            is_null |= values == np.float32(null)
        values[is_null] = np.nan
        if self.zero:
            values -= np.float32(self.zero)
        return values

    def notes(self, probe: np.ndarray) -> list[str]:
        found = [null for null in self.nulls if (probe == np.float32(null)).any()]
        notes = [f"{null:.10g} is no-data; {flag('null_value')} names another." for null in found]
        if self.zero:
            notes.append(
                f"The samples swing around {self.zero:g}, which is subtracted; "
                f"{flag('zero_level', 0)} keeps them as they are stored."
            )
        return notes


def _heaped(values: np.ndarray, candidates: tuple[float, ...]) -> tuple[float, ...]:
    """The candidates that are far more common than the values next to them."""
    found = []
    for null in candidates:
        distances = np.abs(values - np.float64(null))
        count = np.count_nonzero(distances <= 1e-6 * abs(null))  # IBM floats hold 21 bits
        near = np.count_nonzero(distances <= 2) - count
        is_clipped = null in COMMON_NULLS and np.count_nonzero(values == -null) > count / 4
        if count >= 3 and count > 5 * near and not is_clipped:
            found.append(null)
    return tuple(found)


def zero_level(source: object, traces: np.ndarray, fix: str = "") -> float:
    """The middle of 8 or 16 unsigned bits if the traces swing around it, and otherwise 0.

    `fix` is the advice for traces that swing around some other level.
    """
    values = traces[traces.any(axis=1) & np.isfinite(traces).all(axis=1)].astype(np.float64)
    if not values.size or values.min() < 0 or values.max() > 65535 or (values % 1).any():
        return 0
    middle = 128 if values.max() < 256 else 32768
    level, spread = values.mean(), values.std()
    crossings = np.count_nonzero(np.diff(values > level, axis=1)) / len(values)
    # Velocities rise down the trace, labels lie in runs, and wrapped values lie at the two ends.
    if crossings < max(3, values.shape[1] / 100) or not 1 < spread < 0.8 * middle:
        return 0
    if abs(level - (middle - 0.5)) < 0.6 + 0.1 * spread:
        is_lower = np.count_nonzero(values == middle - 1) > 2 * np.count_nonzero(values == middle)
        return middle - 1 if is_lower else middle
    is_even = abs(np.median(values) - level) < 0.5 + 0.1 * spread
    is_peaked = np.mean(np.abs(values - level) < spread / 2) > 0.33  # a flat spread has 0.29
    if traces.dtype.kind == "u" and is_even and is_peaked and abs(level - middle) < middle / 2:
        fix = fix or (
            f"Pass {flag('zero_level', round(level))} if that is zero amplitude, or "
            f"{flag('zero_level', 0)} to keep the values"
        )
        raise PcdaskError(
            f"{source} holds unsigned samples that swing around {level:.0f}, and such an offset "
            f"hides faults. {fix}."
        )
    return 0


def probed_traces(cube: Any) -> np.ndarray:
    """Whole traces of an array that is read as it is indexed, and has its samples last.

    Of a large one they come from five patches, since each costs a column of chunks.
    """
    *lateral, samples = cube.shape
    patches = [tuple(slice(None) for _ in lateral)]
    if cube.size > _PROBE_VALUES:
        side = 12 if len(lateral) == 2 else 144
        shares = ((0.5, 0.5), (0.1, 0.1), (0.3, 0.9), (0.9, 0.9), (0.7, 0.1))
        corners = (np.multiply(lateral, each[: len(lateral)]).astype(int) for each in shares)
        patches = [tuple(slice(at, at + side) for at in corner.tolist()) for corner in corners]
    return np.concatenate([np.asarray(cube[patch]).reshape(-1, samples) for patch in patches])


def probed_cells(grid: Any) -> np.ndarray:
    """All of a small map, or some bands of rows from all over a large one."""
    rows, cols = grid.shape
    bands = 1 if rows * cols <= _PROBE_VALUES else 16
    height = min(rows, max(1, _PROBE_VALUES // (bands * cols)))
    starts = np.linspace(0, rows - height, bands).astype(int).tolist()
    with np.errstate(over="ignore"):
        return np.concatenate([np.asarray(grid[n : n + height], np.float32) for n in starts])


class _Mapped(BackendArray):
    """A variable with a function of its values, as xarray indexes it."""

    def __init__(self, variable: xr.Variable, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._variable = variable
        self._function = function
        self.shape = variable.shape
        self.dtype = function(np.zeros(1, variable.dtype)).dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return self._function(self._variable[key].values)


def mapped(variable: xr.Variable, function: Callable[[np.ndarray], np.ndarray]) -> xr.Variable:
    """Apply a function to the values of a file as they are read. Arithmetic would load them all."""
    if variable._in_memory:  # each task would otherwise be sent all of it
        return variable.copy(data=function(variable.values))
    values = indexing.LazilyIndexedArray(_Mapped(variable, function))
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)
