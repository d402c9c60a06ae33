"""Put a horizon's picks on a survey's grid."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning, flag, unknown
from pcdask._files.location import Location
from pcdask._formats.grids.text import GriddedSurface
from pcdask._formats.tables.cells import is_null
from pcdask._formats.tables.table import Table, read_table
from pcdask._structure.horizons import resampling
from pcdask._structure.horizons.columns import Columns
from pcdask._structure.horizons.cube_grid import CubeGrid
from pcdask._survey.placement import apply_affine, indices_on

_ALL = "all"


def read_horizon(location: Location, grid: CubeGrid, options: Mapping[str, Any]) -> np.ndarray:
    """A table's time or depth at each trace, and NaN where it has no pick."""
    table = _one_horizon(location, read_table(location, options["decimal"]), options["name"])
    return _checked(location, _from_table(location, table, grid, options), grid, options)


def refuse_table_options(source: object, options: Mapping[str, Any]) -> None:
    for name in ("columns", "decimal", "name"):
        if options[name] is not None:
            raise PcdaskError(
                f"{flag(name)} is for a table of picks, and {source} is a grid. Leave it out."
            )


def from_surface(
    source: object, surface: GriddedSurface, grid: CubeGrid, options: Mapping[str, Any]
) -> np.ndarray:
    """The same of a grid in X and Y."""
    refuse_table_options(source, options)
    if grid.placement is None:
        raise PcdaskError(
            f"{source} is a grid in X and Y, and the survey has none. Ingest it with "
            f"{flag('x_byte')} and {flag('y_byte')}, or export the horizon with line numbers."
        )
    at = indices_on(surface.placement, apply_affine(grid.placement, *np.indices(grid.shape)))
    values = np.where(is_null(surface.values, options["null"]), np.nan, surface.values)
    return _checked(source, resampling.between_nodes(values, at), grid, options)


def _checked(
    source: object, z: np.ndarray, grid: CubeGrid, options: Mapping[str, Any]
) -> np.ndarray:
    if not np.isfinite(z).any():
        raise PcdaskError(
            f"{source} has no picks within {grid}. Check that it belongs to this survey, and "
            f"{flag('columns')}."
        )
    return z * _z_scale(source, z[np.isfinite(z)], grid.vertical, options["z_scale"])


def _one_horizon(location: Location, table: Table, name: str | None) -> Table:
    names = table.label_names
    if name in names:
        return table.rows(table.labels == names.index(name))
    if name not in (None, _ALL):
        raise unknown(f"horizon in {location}:", name, filter(None, names))
    # Names that have a row or two each are those of points, such as wells.
    if name is None and 1 < len(names) <= len(table.labels) / 3:
        listed = ", ".join(each or '""' for each in names[:20]) + " and more" * (len(names) > 20)
        raise PcdaskError(
            f"{location} holds several horizons. Choose one of {listed} with {flag('name')}, or "
            f"give it the name {_ALL} if they are parts of one."
        )
    return table


def _from_table(
    location: Location, table: Table, grid: CubeGrid, options: Mapping[str, Any]
) -> np.ndarray:
    indices, z, by_line = Columns(location, table, grid).picks(options["columns"])
    z = np.where(is_null(z, options["null"]), np.nan, z)
    placed = np.isfinite(indices).all(axis=1)
    surface = np.full(grid.shape, np.nan)
    if not (placed & np.isfinite(z)).any():
        return surface
    on_trace = (np.abs(indices - np.rint(indices)) < (1e-3 if by_line else 0.2)).all(axis=1)
    keep = on_trace & grid.holds(indices) & np.isfinite(z)
    if on_trace[placed].mean() < 0.9 and not (by_line and keep.any()):
        _, first, place = np.unique(indices[placed], axis=0, return_index=True, return_inverse=True)
        _refuse_clashes(location, table, np.flatnonzero(placed), z[placed][first][place.ravel()], z)
        found = resampling.between_points(indices[placed][first], z[placed][first], grid)
        if found is None:
            raise PcdaskError(
                f"{location}: the picks lie along one line, so they make no surface. CubeGrid the "
                "horizon first."
            )
        return found
    cells = tuple(np.rint(indices[keep]).astype(int).T)
    surface[cells] = z[keep]
    _refuse_clashes(location, table, np.flatnonzero(keep), surface[cells], z)
    # A row with a null says that there is no pick there, so it counts towards the spacing.
    listed = np.rint(indices[on_trace]).astype(int)
    return resampling.between_lines(surface, listed) if keep.any() else surface


def _refuse_clashes(
    location: Location, table: Table, rows: np.ndarray, kept: np.ndarray, z: np.ndarray
) -> None:
    if (clashes := rows[np.abs(kept - z[rows]) > 1e-3]).size:
        raise PcdaskError(
            f"{location}, line {table.lines[clashes[0]]}: that position is picked again, at "
            f"another z. Export one horizon to a file."
        )


def _z_scale(source: object, z: np.ndarray, axis: np.ndarray, given: float | None) -> float:
    def inside(scale: float) -> bool:
        return bool(((z * scale >= axis.min()) & (z * scale <= axis.max())).any())

    span = (
        f"{source} runs from {z.min():g} to {z.max():g}, and the cube from {axis.min():g} to "
        f"{axis.max():g}"
    )
    seconds = next(
        (s for s in (1000, -1000) if inside(s) and np.abs(z).max() < 20 <= np.abs(axis).max()), None
    )
    if given is None and seconds:
        raise PcdaskError(
            f"{span}. If it is in seconds or kilometres, pass {flag('z_scale', seconds)}; if not, "
            f"{flag('z_scale', 1)}."
        )
    if given is None and np.median(z) < 0 <= axis.min() and inside(-1):
        warnings.warn(
            f"{span}, so its values are taken as elevations and negated.",
            PcdaskWarning,
            stacklevel=5,
        )
        return -1.0
    if not inside(given or 1.0):
        raise PcdaskError(f"{span}. Check the domain, or convert with {flag('z_scale')}.")
    return given or 1.0
