"""A horizon's z on a cube's traces, from a table, a grid or an array."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag, unknown
from pcdask._files import limits
from pcdask._files.location import Location, PathLike
from pcdask._formats.grids import reader
from pcdask._formats.grids.text import read_surface
from pcdask._formats.opening import open_whole
from pcdask._formats.tables import PAIRS, Table, is_null, read_table
from pcdask._parameters import resolve
from pcdask._store.store import Store
from pcdask._structure.horizons import resampling
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.horizons.outlines import transformed
from pcdask._survey.arrays import take_array
from pcdask._survey.grid import Grid
from pcdask._survey.placement import apply_affine, indices_on, is_angular
from pcdask._survey.units import Vertical
from pcdask._survey.zone import POSITIONS

Options = Mapping[str, Any]  # the values of `FILE_PARAMETERS`
Place = Callable[[str], Location]  # finds the file that an option names
_ALL = "all"
_CLASH = "is picked again at another z, as if the file held two horizons"
_NAMES_LISTED = 20
_LINES = PAIRS["lines"]
_XY = PAIRS["xy"]
_ORDERS = (
    "inline crossline x y z",
    "x y inline crossline z",
    "x y z inline crossline",
    "inline crossline z x y",
    "inline crossline z",
    "x y z",
)
_AGREEING = 0.75  # bins


class HorizonName(Location):
    """A name that is no file's. It is looked for among the horizons of the survey's store."""


def horizon_of(
    given: PathLike | Location | xr.DataArray | xr.Dataset, place: Place = Location.of
) -> Location | xr.DataArray:
    """A file of a name comes before a horizon of that name."""
    if isinstance(given, str):
        file = place(given)
        return HorizonName(file.address) if given.isidentifier() and not file.exists() else file
    if not isinstance(given, xr.Dataset):
        return given if isinstance(given, xr.DataArray) else Location.of(given)
    if "horizon" not in given and len(given.data_vars) != 1:
        raise PcdaskError("Cannot tell which variable is the horizon. Pick it, such as ds.horizon.")
    return given["horizon"] if "horizon" in given else next(iter(given.data_vars.values()))


def picks_on(given: Any, grid: Grid, options: Options | None = None) -> np.ndarray:
    """Give a horizon's z on each trace, in the survey's units. It is NaN where there is no pick."""
    grid.refuse_unless_cube("A horizon")
    options = options or resolve("horizon", FILE_PARAMETERS, {})
    horizon = horizon_of(given)
    source = horizon if isinstance(horizon, Location) else "The horizon"
    if isinstance(horizon, Location) and (kept := _kept(horizon, grid)) is not None:
        source, horizon = horizon.name, kept
    z, stated = _as_stated(source, horizon, grid, options)
    if not np.isfinite(z).any():
        raise PcdaskError(
            f"{source} has no picks within {grid}. Check that it belongs to this survey, and "
            f"{flag('columns')} if it is a table."
        )
    return z * grid.z_factor(z, stated, source, options["z_scale"])


def _kept(horizon: Location, grid: Grid) -> xr.DataArray | None:
    """A store's horizon, which is given by its name or by its folder in the store."""
    is_name = isinstance(horizon, HorizonName)
    known: list[str] = []
    for home in grid.homes if is_name else [Location(horizon.address.rpartition("/")[0])]:
        if (is_name or not horizon.is_file()) and Store(home).private.exists():
            survey = open_whole(home)
            known += survey.horizons
            if horizon.name in survey.horizons:
                survey.refuse_outdated([horizon.name])
                return survey.to_dataset()[horizon.name].compute()
    if is_name:
        kept = f"The store keeps {', '.join(known)}" if known else "No store here keeps a horizon"
        raise PcdaskError(f"{horizon} is not a file that exists. {kept}. Check the name.")
    return None


def is_table(file: Location) -> bool:
    is_folder = file.exists() and not file.is_file()
    return not (is_folder or isinstance(file, HorizonName)) and reader.kind_of(file) in (
        None,
        reader.TABLE,
    )


def stated_by(array: xr.DataArray) -> Vertical:
    """Say what an array states of its values, by its name and by CF's attributes."""
    if array.name in POSITIONS:  # it was made from X or Y, whose attributes xarray has kept
        return Vertical()
    names = (array.name, array.attrs.get("long_name"), array.attrs.get("standard_name"))
    units = str(array.attrs.get("units", ""))
    stated = Vertical.named(" ".join(str(name) for name in (*names, units) if name), units)
    return replace(stated, positive=str(array.attrs.get("positive", stated.positive)).lower())


def _as_stated(
    source: object, horizon: Location | xr.DataArray, grid: Grid, options: Options
) -> tuple[np.ndarray, Vertical]:
    kind = None
    if isinstance(horizon, Location):
        kind = reader.kind_of(horizon)
        if is_table(horizon):
            return _from_table(read_table(horizon, options["decimal"]), grid, options)
    for name in ("columns", "decimal", "name"):
        if options[name] is not None:
            raise PcdaskError(
                f"{flag(name)} is for a table of picks, and {source} is a grid. Leave it out."
            )
    if isinstance(horizon, Location):
        if kind in reader.SURFACES:
            surface = read_surface(horizon, kind)
            values = _picked(surface.values, options["null"])
            at = _on_map(source, surface.placement, "", grid)
            return resampling.between_nodes(values, at), surface.z
        horizon = horizon_of(open_whole(horizon).to_dataset())
        assert isinstance(horizon, xr.DataArray)
    return _from_array(source, horizon, grid, options["null"]), stated_by(horizon)


def _from_array(
    source: object, horizon: xr.DataArray, grid: Grid, null: float | None
) -> np.ndarray:
    taken = take_array(horizon)
    if not taken.unplaced.is_map:
        raise PcdaskError(f"{source} has dimensions {horizon.dims}. Give it the cube's lines.")
    data = taken.data
    values = _picked(data.values.astype(float), null)
    own = Grid.of_coords(data, data.dims, taken.geometry)
    # A cube may have y and x for its axes too.
    is_on_axes = all(np.isin(own.axes[n], grid.axes[n]).all() for n in (0, 1))
    has_no_lines = taken.roles.names == ("y", "x") and ("cdp_x" in data.coords or not is_on_axes)
    if own.placement is not None and (has_no_lines or (grid.is_counted and grid.has_xy)):
        return resampling.between_nodes(values, _on_map(source, own.placement, own.crs, grid))
    # An axis with no line numbers lies as the cube's does.
    axes = [own.axes[n] if dim in data.coords else grid.axes[n] for n, dim in enumerate(data.dims)]
    own = replace(own, axes=(*axes, own.axes[2]))
    if own.shape != values.shape:
        raise PcdaskError(
            f"{source} is {values.shape}, and the cube {grid.shape}. Give it line numbers."
        )
    if own.has_xy and grid.has_xy:
        corners = np.array(
            [(i, j, 0) for i in (0, own.shape[0] - 1) for j in (0, own.shape[1] - 1)]
        )
        apart = grid.from_lines(own.lines(corners)[:, :2]) - grid.from_xy(own.xyz(corners)[:, :2])
        if (distance := np.abs(apart).max()) > _AGREEING:
            raise PcdaskError(
                f"{source} lies {distance:.1f} bins from the survey's lines of those numbers, so "
                "it may be of another survey. If its line numbers are right, drop its X and Y."
            )
    if all(map(np.array_equal, axes, grid.axes)):
        return values
    if not own.is_counted:
        grid.refuse_if_counted(source)
    lines = np.stack(np.meshgrid(*grid.axes[:2], indexing="ij"), axis=-1)
    return resampling.between_nodes(values, np.round(own.from_lines(lines), 6))


def _on_map(source: object, placement: np.ndarray, crs: str, grid: Grid) -> np.ndarray:
    """Give each trace's indices on a horizon's own grid."""
    if grid.placement is None:
        raise PcdaskError(
            f"{source} is a grid in X and Y, and the survey has none. Ingest it with "
            f"{flag('x_byte')} and {flag('y_byte')}, or export the horizon with line numbers."
        )
    xy = apply_affine(grid.placement, *np.indices(grid.shape))
    return indices_on(placement, transformed(xy, crs, grid.crs, source, to_survey=False))


def _picked(z: np.ndarray, null: float | None) -> np.ndarray:
    """Put NaN for no pick. A zero is none if it stands well apart from all the other values."""
    z = np.where(is_null(z, null), np.nan, z)
    if (z == 0).any() and not np.nanmin(z) < 0 < np.nanmax(z):
        gaps = np.diff(np.unique(np.abs(z[np.isfinite(z)])))
        if len(gaps) and (gaps[0] > gaps[1:].sum() or gaps[0] > 10 * np.median(gaps)):
            z[z == 0] = np.nan
    return z


def _from_table(table: Table, grid: Grid, options: Options) -> tuple[np.ndarray, Vertical]:
    table = _one_horizon(table, options["name"])
    indices, z, stated, by_line = points_in(table, grid, options)
    return _gridded(table, indices, z, by_line, grid), stated


def points_in(
    table: Table, grid: Grid, options: Options
) -> tuple[np.ndarray, np.ndarray, Vertical, bool]:
    """Each row's lateral indices and z, what is stated of z, and whether it goes by its lines."""
    columns = _Columns(table, grid)
    roles = columns.roles(options["columns"])
    by_line = _has(roles, _LINES)
    if by_line and not options["columns"]:
        columns_flag = flag("columns", ",".join(roles))
        grid.refuse_if_counted(table.location, f"If it has those same numbers, pass {columns_flag}")
    indices = columns.indices(roles, _LINES if by_line else _XY)
    z = _picked(table.values[:, roles.index("z")], options["null"])
    return indices, z, table.vertical(roles.index("z")), by_line


def _one_horizon(table: Table, name: str | None) -> Table:
    names = table.names
    if name in names:
        return table.named(name)
    if name not in (None, _ALL):
        raise unknown(f"horizon in {table.location}:", name, filter(None, names))
    # Names that have a row or two each are those of points, such as wells.
    if name is None and 1 < len(names) <= len(table.lines) / 3:
        listed = ", ".join(each or '""' for each in names[:_NAMES_LISTED])
        more = " and more" if len(names) > _NAMES_LISTED else ""
        raise PcdaskError(
            f"{table.location} holds several horizons. Choose one of {listed}{more} with "
            f"{flag('name')}, or give it the name {_ALL} if they are parts of one."
        )
    return table


def _gridded(
    table: Table, indices: np.ndarray, z: np.ndarray, by_line: bool, grid: Grid
) -> np.ndarray:
    placed = np.isfinite(indices).all(axis=1)
    surface = np.full(grid.shape, np.nan)
    if not (placed & np.isfinite(z)).any():
        return surface
    on_trace = (np.abs(indices - np.rint(indices)) < (1e-3 if by_line else 0.2)).all(axis=1)
    keep = on_trace & grid.holds(indices) & np.isfinite(z)
    if on_trace[placed].mean() < 0.9 and not (by_line and keep.any()):
        _, first, place = np.unique(indices[placed], axis=0, return_index=True, return_inverse=True)
        kept = z[placed][first][place.ravel()]
        table.rows(placed).refuse(np.abs(kept - z[placed]) > 1e-3, _CLASH)
        found = resampling.between_points(indices[placed][first], z[placed][first], grid)
        if found is None:
            raise PcdaskError(f"{table.location} has picks along one line only. Grid them first.")
        return found
    cells = tuple(np.rint(indices[keep]).astype(int).T)
    surface[cells] = z[keep]
    clashes = np.zeros(len(z), bool)
    clashes[keep] = np.abs(surface[cells] - z[keep]) > 1e-3
    table.refuse(clashes, _CLASH)
    # A row with a null says that there is no pick there, so it counts towards the spacing.
    listed = np.rint(indices[on_trace]).astype(int)
    return resampling.between_lines(surface, listed) if keep.any() else surface


def _has(roles: list[str], pair: tuple[str, str]) -> bool:
    return set(pair) <= set(roles)


def _swapped(roles: list[str]) -> list[str]:
    return [{"inline": "crossline", "crossline": "inline"}.get(role, role) for role in roles]


class _Columns:
    """Finds the role of each column of a table: as told, as it is headed, or as it fits."""

    def __init__(self, table: Table, grid: Grid) -> None:
        self._location = table.location
        self._table = table
        self._grid = grid
        self._count = table.values.shape[1]

    def indices(self, roles: list[str], pair: tuple[str, str]) -> np.ndarray:
        points = self._table.values[:, [roles.index(role) for role in pair]]
        points[np.abs(points) > limits.COORDINATE] = np.nan
        return self._grid.from_lines(points) if pair == _LINES else self._grid.from_xy(points)

    def roles(self, given: tuple[str, ...] | None) -> list[str]:
        roles = list(given or self._table.roles(self._grid.z.domain))
        is_placed = _has(roles, _LINES) or _has(roles, _XY)
        if not (given or is_placed):
            roles = self._by_fit(roles)
        elif given and (len(roles) != self._count or roles.count("z") != 1 or not is_placed):
            raise PcdaskError(
                f"{self._location} has {self._count} columns of numbers. {flag('columns')} must "
                "name each, with z and either inline and crossline or x and y."
            )
        elif "z" not in roles:
            raise PcdaskError(
                f"{self._location}: none of its columns ({', '.join(self._table.headings)}) is "
                f"named as z. Say which is with {flag('columns')}, and skip for the others."
            )
        has_both = _has(roles, _LINES) and _has(roles, _XY) and self._grid.has_xy
        return self._reconciled(roles) if has_both else roles

    def _distance(self, roles: list[str]) -> float:
        """How far apart the line numbers and the XY put nearly all picks, in bins."""
        apart = np.abs(self.indices(roles, _LINES) - self.indices(roles, _XY)).max(axis=1)
        return float(np.nanquantile(apart, 0.95)) if np.isfinite(apart).any() else np.inf

    def _reconciled(self, roles: list[str]) -> list[str]:
        if (distance := self._distance(roles)) <= _AGREEING:
            return roles
        if self._distance(swapped := _swapped(roles)) <= _AGREEING:
            return swapped
        by_lines, by_xy = (["skip" if r in pair else r for r in roles] for pair in (_XY, _LINES))
        if self._is_blank(roles, _XY):
            return by_lines
        if self._is_blank(roles, _LINES) or self._grid.is_counted:
            return by_xy
        raise PcdaskError(
            f"{self._location}: its line numbers and its X and Y disagree, by {distance:.1f} bins. "
            "It may be of another survey, or in another coordinate system. Say which to follow: "
            f"{flag('columns', ','.join(by_lines))} or {flag('columns', ','.join(by_xy))}."
        )

    def _is_blank(self, roles: list[str], pair: tuple[str, str]) -> bool:
        """Programs fill what they do not know with one value. Degrees do not fit a plane."""
        columns = [roles.index(role) for role in pair]
        heading = "".join(self._table.headings[columns[0] : columns[0] + 1]).lower()
        if heading.startswith("lon") and not is_angular(self._grid.xy_units):
            return True
        return not np.ptp(np.nan_to_num(self._table.values[:, columns]), axis=0).any()

    def _fits(self, roles: list[str]) -> bool:
        if not (_has(roles, _LINES) and _has(roles, _XY)):
            return self._holds(roles, _LINES if _has(roles, _LINES) else _XY)
        if self._grid.has_xy and self._grid.is_counted:
            return self._may_be_z(roles.index("z")) and self._holds(roles, _XY)
        if self._grid.has_xy:
            has_lines = self._holds(roles, _LINES) or self._distance(_swapped(roles)) <= _AGREEING
            return has_lines and self._holds(roles, _XY)
        sizes = np.nanmedian(np.abs(self._table.values[:, roles.index("x") :][:, :2]), axis=0)
        return bool(self._holds(roles, _LINES) and (self._count == 5 or sizes.min() > 1e4))

    def _holds(self, roles: list[str], pair: tuple[str, str]) -> bool:
        return bool(self._grid.holds(self.indices(roles, pair)).any())

    def _may_be_z(self, column: int) -> bool:
        values = np.abs(self._table.values[:, column])
        axis = np.abs(self._grid.axes[2])
        values = values[values < 1e7]
        return bool(len(values) and np.mean((values >= axis.min()) & (values <= axis.max())) > 0.9)

    def _by_fit(self, named: list[str]) -> list[str]:
        """Attributes may follow z, if none of them could be taken for it."""
        fitting: list[list[str]] = []
        for order in map(str.split, _ORDERS):
            roles = [*order, *["skip"] * (self._count - len(order))]
            extra = range(len(order), self._count)
            heeds = all(n in ("skip", "part", r) for n, r in zip(named, roles, strict=False))
            is_shorter = bool(fitting) and len(order) < len(set(fitting[0]) - {"skip"})
            if len(order) > self._count or is_shorter:
                continue
            is_clear = not extra or (
                self._may_be_z(order.index("z")) and not any(map(self._may_be_z, extra))
            )
            if heeds and is_clear and self._fits(roles):
                fitting.append(roles)
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            choices = " or ".join(",".join(order) for order in fitting)
            raise PcdaskError(
                f"{self._location} is ambiguous: its columns fit the survey as {choices}. Choose "
                f"with {flag('columns')}."
            )
        raise PcdaskError(
            f"{self._location}: its {self._count} columns of numbers do not fit {self._grid}, as "
            "line numbers or as x and y. Check that it belongs to this survey, or name them with "
            f"{flag('columns')}, such as crossline,inline,z,skip."
        )
