"""Put a horizon's picks on a survey's grid."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning, unknown
from pcdask._files.location import Location
from pcdask._formats.horizons import resampling
from pcdask._formats.horizons.columns import ROLES, Columns
from pcdask._formats.horizons.cube_grid import Grid
from pcdask._formats.horizons.surfaces import GriddedSurface, read_surface
from pcdask._formats.horizons.table import Table, read_table
from pcdask._parameters import NUMBER, TEXT, Parameter, choice, several
from pcdask._survey.lattice import indices_on
from pcdask._survey.placement import apply_affine

# What interpretation programs write where there is no pick.
_NULLS = (-999.0, -999.25, -999.99, -9999.0, -9999.25, -99999.0, -999999.0, 99999.0, 999999.0)
FILE_PARAMETERS = (
    Parameter(
        "columns",
        None,
        several(choice(*ROLES, "skip"), "names from inline, crossline, x, y, z and skip"),
        "what the file's columns of numbers hold, such as x,y,z",
    ),
    Parameter("decimal", None, choice("point", "comma"), "the decimal mark: point or comma"),
    Parameter("null", None, NUMBER, "a z that means no pick, besides the usual ones"),
    Parameter("z_scale", None, NUMBER, "multiply z by this: 1000 for seconds, -1 for elevations"),
    Parameter("name", None, TEXT, "the horizon to take from a file that has several"),
)


def is_null(z: np.ndarray, null: float | None, largest: float = 9e6) -> np.ndarray:
    return ~(np.abs(z) < largest) | np.isin(z, [*_NULLS, *([] if null is None else [null])])


def read_horizon(location: Location, grid: Grid, options: Mapping[str, Any]) -> np.ndarray:
    """The horizon's time or depth at each trace, and NaN where it has no pick."""
    if surface := read_surface(location):
        z = _from_surface(location, surface, grid, options["null"])
    else:
        table = _one_horizon(location, read_table(location, options["decimal"]), options["name"])
        z = _from_table(location, table, grid, options)
    if not np.isfinite(z).any():
        raise PcdaskError(
            f"{location} has no picks within {grid}. Check that it belongs to this survey, and "
            "--columns."
        )
    return z * _z_scale(location, z[np.isfinite(z)], grid.vertical, options["z_scale"])


def _from_surface(
    location: Location, surface: GriddedSurface, grid: Grid, null: float | None
) -> np.ndarray:
    if grid.placement is None:
        raise PcdaskError(
            f"{location} is a grid in X and Y, and the survey has none. Ingest it with --x-byte "
            "and --y-byte, or export the horizon with line numbers."
        )
    at = indices_on(surface.placement, apply_affine(grid.placement, *np.indices(grid.shape)))
    return resampling.between_nodes(
        np.where(is_null(surface.values, null), np.nan, surface.values), at
    )


def _one_horizon(location: Location, table: Table, name: str | None) -> Table:
    names = list(dict.fromkeys(table.labels.tolist()))
    if name is None:
        return table
    if name not in names:
        raise unknown(f"horizon in {location}:", name, filter(None, names))
    rows = table.labels == name
    return replace(
        table, values=table.values[rows], lines=table.lines[rows], labels=table.labels[rows]
    )


def _from_table(
    location: Location, table: Table, grid: Grid, options: Mapping[str, Any]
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
                f"{location}: the picks lie along one line, so they make no surface. Grid the "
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
        names = list(dict.fromkeys(table.labels.tolist()))
        fix = "Export one horizon to a file."
        fix = f"Choose one of {', '.join(names)} with --name." if 1 < len(names) < 100 else fix
        raise PcdaskError(
            f"{location}, line {table.lines[clashes[0]]}: that position is picked again, at "
            f"another z. {fix}"
        )


def _z_scale(location: Location, z: np.ndarray, axis: np.ndarray, given: float | None) -> float:
    def inside(scale: float) -> bool:
        return bool(((z * scale >= axis.min()) & (z * scale <= axis.max())).any())

    span = (
        f"{location} runs from {z.min():g} to {z.max():g}, and the cube from {axis.min():g} to "
        f"{axis.max():g}"
    )
    seconds = next(
        (s for s in (1000, -1000) if inside(s) and np.abs(z).max() < 20 <= np.abs(axis).max()), None
    )
    if given is None and seconds:
        raise PcdaskError(
            f"{span}. If it is in seconds or kilometres, pass --z-scale {seconds}; if not, "
            "--z-scale 1."
        )
    if given is None and np.median(z) < 0 <= axis.min() and inside(-1):
        warnings.warn(
            f"{span}, so its values are taken as elevations and negated.",
            PcdaskWarning,
            stacklevel=5,
        )
        return -1.0
    if not inside(given or 1.0):
        raise PcdaskError(f"{span}. Check the domain, or convert with --z-scale.")
    return given or 1.0
