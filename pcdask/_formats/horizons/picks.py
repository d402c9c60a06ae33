"""Put a horizon's picks on a survey's grid."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._formats.horizons.table import Table, read_table
from pcdask._parameters import NUMBER, Parameter, choice, several

_NULLS = (-999.0, -999.25, -999.99, -9999.0, -9999.25, -99999.0, -999999.0, 99999.0, 999999.0)
_ROLES = {
    "inline": r"(in|i)-?_?l(ine)?.*|line",
    "crossline": r"(cross|x)-?_?l(ine)?.*|crl|trace",
    "x": r"(cdp|utm)?[-_ ]?x([-_ ]?(coord.*|m))?|east(ing)?",
    "y": r"(cdp|utm)?[-_ ]?y([-_ ]?(coord.*|m))?|north(ing)?",
    "z": r"(z|twt|time|depth|tvd(ss)?)([-_ ].*)?",
}
FILE_PARAMETERS = (
    Parameter(
        "columns",
        None,
        several(choice(*_ROLES, "skip"), "names from inline, crossline, x, y, z and skip"),
        "what the file's columns of numbers hold, such as x,y,z",
    ),
    Parameter("decimal", None, choice("point", "comma"), "the decimal mark: point or comma"),
    Parameter("null", None, NUMBER, "a z that means no pick, besides the usual ones"),
    Parameter("z_scale", None, NUMBER, "multiply z by this: 1000 for seconds, -1 for elevations"),
)


@dataclass(frozen=True)
class Grid:
    """A cube's axes, and the affine map from its lateral indices to x and y."""

    inlines: np.ndarray
    crosslines: np.ndarray
    vertical: np.ndarray
    placement: np.ndarray | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inlines), len(self.crosslines)

    def from_lines(self, points: np.ndarray) -> np.ndarray:
        axes = (self.inlines, self.crosslines)
        steps = [axis[1] - axis[0] if len(axis) > 1 else 1 for axis in axes]
        return (points - [axis[0] for axis in axes]) / steps

    def from_xy(self, points: np.ndarray) -> np.ndarray:
        if self.placement is None or not np.linalg.det(self.placement[1:]):
            return np.full(points.shape, np.nan)
        return (points - self.placement[0]) @ np.linalg.inv(self.placement[1:])

    def holds(self, indices: np.ndarray) -> np.ndarray:
        return ((indices > -0.5) & (indices < np.array(self.shape) - 0.5)).all(axis=1)

    def __str__(self) -> str:
        return (
            f"inlines {self.inlines[0]} to {self.inlines[-1]} and crosslines {self.crosslines[0]} "
            f"to {self.crosslines[-1]}"
        )


def read_horizon(location: Location, grid: Grid, options: Mapping[str, Any]) -> np.ndarray:
    """The horizon's time or depth at each trace, and NaN where it has no pick."""
    table = read_table(location, options["decimal"])
    roles = _roles(location, table, grid, options["columns"])
    by_line = "inline" in roles and "crossline" in roles
    points = table.values[
        :, [roles.index(role) for role in (("inline", "crossline") if by_line else ("x", "y"))]
    ]
    indices, z = (
        grid.from_lines(points) if by_line else grid.from_xy(points),
        table.values[:, roles.index("z")],
    )
    nulls = [*_NULLS, *([] if options["null"] is None else [options["null"]])]
    picked = (np.abs(z) < 1e7) & ~np.isin(z, nulls) & np.isfinite(indices).all(axis=1)
    if not (picked & grid.holds(indices)).any():
        raise PcdaskError(
            f"{location} has no picks within {grid}. Check that it belongs to this survey, and "
            "--columns."
        )
    z = z * _z_scale(location, z[picked & grid.holds(indices)], grid.vertical, options["z_scale"])
    on_trace = (np.abs(indices - np.rint(indices)) < (1e-3 if by_line else 0.2)).all(axis=1)
    if not by_line and on_trace[picked].mean() < 0.9:
        return _interpolated(location, indices[picked], z[picked], grid.shape)
    keep = picked & on_trace & grid.holds(indices)
    if not keep.any():
        raise PcdaskError(
            f"{location} has no picks on the lines of {grid}. Check that it belongs to this "
            "survey, and --columns."
        )
    cells, z = tuple(np.rint(indices[keep]).astype(int).T), z[keep]
    surface = np.full(grid.shape, np.nan)
    surface[cells] = z
    if (clashes := np.flatnonzero(np.abs(surface[cells] - z) > 1e-3)).size:
        raise PcdaskError(
            f"{location}, line {table.lines[keep][clashes[0]]}: that position is picked again "
            "later, at another z. Export one horizon to a file."
        )
    return surface


def _roles(
    location: Location, table: Table, grid: Grid, given: tuple[str, ...] | None
) -> list[str]:
    """What each column holds: as told, as the header says, or as the numbers fit the survey."""
    count = table.values.shape[1]
    named = [
        next(
            (role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name.lower())),
            "skip",
        )
        for name in table.names
    ]
    roles = list(given or named)
    if not given and "z" not in roles and roles.count("skip") == 1:
        roles[roles.index("skip")] = "z"  # spreadsheets head it with the horizon's name
    if (
        len(roles) == count
        and roles.count("z") == 1
        and ({"inline", "crossline"} <= set(roles) or {"x", "y"} <= set(roles))
    ):
        return roles
    if given:
        raise PcdaskError(
            f"{location} has {count} columns of numbers. --columns must name each, with z and "
            "either inline and crossline or x and y."
        )

    def fits(indices: np.ndarray) -> bool:
        return bool(grid.holds(indices).any())

    if count in (3, 5):
        orders = (
            ["inline crossline z", "x y z"]
            if count == 3
            else [
                "inline crossline x y z",
                "x y inline crossline z",
                "x y z inline crossline",
                "inline crossline z x y",
            ]
        )
        fitting = []
        for order in map(str.split, orders):
            pairs = (("inline", grid.from_lines), ("x", grid.from_xy))
            usable = [
                (role, to_index)
                for role, to_index in pairs
                if role in order and (role != "x" or count == 3 or grid.placement is not None)
            ]
            if all(
                fits(to_index(table.values[:, order.index(role) :][:, :2]))
                for role, to_index in usable
            ):
                fitting.append(order)
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            choices = " or ".join(",".join(order) for order in fitting)
            raise PcdaskError(
                f"{location} is ambiguous: its columns fit the survey as {choices}. Choose with "
                "--columns."
            )
    raise PcdaskError(
        f"{location}: its {count} columns of numbers do not fit {grid}, as line numbers or as x "
        "and y. Check that it belongs to this survey, or name them with --columns, such as "
        "crossline,inline,z."
    )


def _z_scale(location: Location, z: np.ndarray, axis: np.ndarray, given: float | None) -> float:
    def inside(scale: float) -> bool:
        return bool(((z * scale >= axis.min()) & (z * scale <= axis.max())).any())

    span = (
        f"{location} runs from {z.min():g} to {z.max():g}, and the cube from {axis.min():g} to "
        f"{axis.max():g}"
    )
    seconds = next((s for s in (1000, -1000) if inside(s) and np.abs(z).max() < 20), None)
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


def _interpolated(
    location: Location, indices: np.ndarray, z: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Picks on another grid, interpolated, but not across gaps wider than their spacing."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    cells = np.indices(shape).reshape(2, -1).T
    try:
        surface = LinearNDInterpolator(indices, z)(cells)
    except QhullError:
        raise PcdaskError(
            f"{location}: the picks lie along one line, so they make no surface. Grid the horizon "
            "first."
        ) from None
    tree = KDTree(indices)
    spacing = np.median(tree.query(indices[:: max(1, len(z) // 2000)], 4)[0][:, -1])
    surface[tree.query(cells)[0] > max(spacing, 0.75)] = np.nan
    return surface.reshape(shape)
