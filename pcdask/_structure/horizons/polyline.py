"""A polyline file: a point on each row."""

import warnings

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._formats.tables.table import Table, read_table
from pcdask._structure.horizons.columns import named_roles

_MAP_SIZED = 100_000  # line numbers are smaller than this, and map coordinates larger
_END = 999  # a row of it is how Petrel and RMS end a line
_FIX = "Save the one that you want in a file of its own."


def read_polyline(location: Location) -> tuple[np.ndarray, str]:
    """The points, and whether they look like "lines" or "xy"."""
    table = read_table(location, least=2)
    is_end = (table.values == _END).all(axis=1) | np.isnan(table.values).all(axis=1)
    parts = np.cumsum(is_end)[~is_end]
    table = table.rows(~is_end)
    if (count := max(len(set(parts)), _runs(table.labels))) > 1:
        raise PcdaskError(f"{location} holds {count} separate lines. {_FIX}")
    roles = named_roles(table)
    pairs = {"lines": ("inline", "crossline"), "xy": ("x", "y")}
    kind = next((kind for kind, pair in pairs.items() if set(pair) <= set(roles)), "")
    if not kind and table.values.shape[1] > 3:
        raise PcdaskError(
            f"{location} has {table.values.shape[1]} columns of numbers and no header. Head them "
            "inline and crossline, or x and y."
        )
    columns = [roles.index(role) for role in pairs[kind]] if kind else [0, 1]
    _warn_of_parts(location, table, [c for c in range(table.values.shape[1]) if c not in columns])
    points = table.values[:, columns]
    return points, kind or ("xy" if np.nanmax(np.abs(points), initial=0) > _MAP_SIZED else "lines")


def _runs(values: np.ndarray) -> int:
    """Of equal values, if each is long enough to be a line; or else 1."""
    starts = np.r_[0, np.flatnonzero(np.diff(values)) + 1, len(values)]
    return len(starts) - 1 if np.diff(starts).min() >= 2 else 1


def _warn_of_parts(location: Location, table: Table, others: list[int]) -> None:
    """Other programs part their lines with an empty row or a heading, or number them."""
    groups = np.cumsum(np.diff(table.lines, prepend=0) > 1)
    is_numbered = any(_runs(table.values[:, column]) > 1 for column in others)
    if is_numbered or _runs(groups) > 1:
        warnings.warn(
            f"{location} seems to hold several lines, and they are joined into one. {_FIX}",
            PcdaskWarning,
            stacklevel=4,
        )
