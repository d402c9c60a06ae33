"""The points that a horizon starts from: read, put on the survey, and checked."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._formats.tables import read_table
from pcdask._structure.horizons.horizon import horizon_of, is_table, picks_on, points_in
from pcdask._survey.grid import Grid
from pcdask._survey.units import Vertical

_NAMED = 5  # seeds in one message


class Seeds(NamedTuple):
    """Each has a trace of its own."""

    cells: np.ndarray  # rows of the two lateral indices
    z: np.ndarray  # in samples
    grid: Grid

    def named(self, chosen: np.ndarray) -> str:
        """Some of them, as their user knows them."""
        grid = self.grid
        rows = grid.lines(np.column_stack([self.cells, self.z])[chosen])
        place = "trace {0:g}" if grid.geometry.absent == 1 else "inline {0:g}, crossline {1:g}"
        texts = [f"{place.format(*row)}, {row[2]:g} {grid.z_units}" for row in rows[:_NAMED]]
        more = f"; and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
        return f"the seed{'s' if len(rows) > 1 else ''} at {'; '.join(texts)}{more}"

    def refuse(self, is_bad: np.ndarray, problem: str) -> None:
        if is_bad.any():
            raise PcdaskError(f"Cannot track from {self.named(is_bad)}: {problem}.")


def names_in(given: Any, options: Mapping[str, Any]) -> list[str]:
    """Of the horizons in a file of seeds. Names that never repeat are the seeds' own."""
    if not (isinstance(given, Location) and is_table(given)):
        return []
    table = read_table(given, options["decimal"], least=2)
    return table.names if all(table.names) and len(table.names) < len(table.lines) else []


def place(given: Any, grid: Grid, options: Mapping[str, Any]) -> Seeds:
    """From a file, a map of z, or rows of line numbers and z. `options` are a horizon file's."""
    is_shape = isinstance(given, str | os.PathLike | Location | xr.DataArray | xr.Dataset)
    source = horizon_of(given) if is_shape else None
    if source is None or (isinstance(source, Location) and is_table(source)):
        cells, z, stated = (
            _of_rows(given, grid) if source is None else _of_table(source, grid, options)
        )
        if not len(z):
            raise PcdaskError(f"{source or 'There'} has no seeds. Give at least one.")
        z = z * grid.z_factor(z, stated, source or "The list of seeds", options["z_scale"])
    else:
        surface = picks_on(source, grid, {**options, "name": None})
        cells, z = np.argwhere(np.isfinite(surface)), surface[np.isfinite(surface)]
    seeds = Seeds(cells, grid.index_of(2, z), grid)
    if np.isnan(cells).any():
        raise PcdaskError(f"{source} has seeds that do not lie on this line. Remove them.")
    seeds.refuse(~grid.holds(cells), f"the survey has only {grid}. Move or remove them")
    axis = grid.axes[2]
    is_outside = ~((seeds.z >= 0) & (seeds.z <= len(axis) - 1))
    seeds.refuse(is_outside, f"the survey runs from {axis[0]:g} to {axis[-1]:g}. Check their z")
    seeds = seeds._replace(cells=np.rint(cells).astype(int))
    _, first, same = np.unique(seeds.cells, True, True, axis=0)
    is_apart = np.abs(seeds.z - seeds.z[first][same.ravel()]) > 1
    seeds.refuse(
        is_apart, "the same trace has a seed at another z. Remove one, or name the horizons"
    )
    return Seeds(seeds.cells[np.sort(first)], seeds.z[np.sort(first)], grid)


def _of_rows(given: Any, grid: Grid) -> tuple[np.ndarray, np.ndarray, Vertical]:
    try:
        rows = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        rows = np.empty((1, 0))
    if grid.line_axis is not None and rows.shape[1:] == (2,):
        rows = np.insert(rows, grid.line_axis, grid.axes[grid.line_axis][0], axis=1)
    if rows.shape[1:] != (3,) or not np.isfinite(rows).all():
        raise PcdaskError(
            "Seeds are a file, or rows of inline, crossline and z. On a 2D line, they are rows of "
            "trace and z. Give at least one."
        )
    return grid.from_lines(rows[:, :2]), rows[:, 2], Vertical()


def _of_table(
    file: Location, grid: Grid, options: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, Vertical]:
    is_line = grid.line_axis is not None
    table = read_table(file, options["decimal"], least=2 if is_line else 3)
    if options["name"] in table.names:
        table = table.named(options["name"])
    if is_line and table.values.shape[1] == 2:
        return *_of_rows(table.values, grid)[:2], table.vertical(1)
    indices, z, stated, _ = points_in(table, grid, options)
    return indices[np.isfinite(z)], z[np.isfinite(z)], stated
