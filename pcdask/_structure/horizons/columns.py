"""What each column of a horizon's table holds: as told, as its header says, or as it fits."""

import re
import warnings

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning, flag
from pcdask._files import limits
from pcdask._files.location import Location
from pcdask._formats.tables.table import Table
from pcdask._structure.horizons.cube_grid import CubeGrid

ROLES = {
    "inline": r"(in|i)[-_ ]?l(ines?)?([-_ #].*|n[or].*|num.*|3d|\d*)|line",
    "crossline": r"(cross|x)[-_ ]?l(ines?)?([-_ #].*|n[or].*|num.*|3d|\d*)|crl|trace",
    "x": r"(cdp|utm|world)?[-_ ]?x([-_ ]?(coord.*|m|utm.*))?|(utm[-_ ]?)?east(ing)?",
    "y": r"(cdp|utm|world)?[-_ ]?y([-_ ]?(coord.*|m|utm.*))?|(utm[-_ ]?)?north(ing)?",
    "z": r"(z|twt|time|depth|tvd(ss)?|elevation)([-_ ].*)?",
}
_DOMAINS = {"time": r"twt|time|z[-_ ](m?s|time|twt)\b", "depth": r"depth|tvd|z[-_ ](m|ft|depth)\b"}
_PLAIN_Z = r"[a-z]+([-_ ](m?s|m|ft))?"
_LINES = ("inline", "crossline")
_XY = ("x", "y")
_ORDERS = (
    "inline crossline x y z",
    "x y inline crossline z",
    "x y z inline crossline",
    "inline crossline z x y",
    "inline crossline z",
    "x y z",
)
_AGREEING = 0.75  # bins


def named_roles(table: Table, domain: str = "") -> list[str]:
    """Of several columns of one kind the first counts, but a z in the cube's `domain` before it."""
    names = [name.lower() for name in table.names]
    fitting = [[r for r, pattern in ROLES.items() if re.fullmatch(pattern, n)] for n in names]

    def rank(column: int) -> tuple[bool, bool]:
        own = _domain_named(names[column])
        is_plain = re.fullmatch(_PLAIN_Z, names[column])  # and not an attribute, as "TWT auto"
        return own not in ("", domain), not (own and is_plain)

    roles = ["skip"] * len(names)
    for role in ROLES:
        if columns := [column for column, each in enumerate(fitting) if each[:1] == [role]]:
            roles[min(columns, key=rank) if role == "z" and domain else columns[0]] = role
    return roles


def _domain_named(name: str) -> str:
    return next((d for d, pattern in _DOMAINS.items() if re.match(pattern, name.lower())), "")


def _has(roles: list[str], pair: tuple[str, str]) -> bool:
    return set(pair) <= set(roles)


class Columns:
    """Finds the role of each column of a table, and reads the picks from them."""

    def __init__(self, location: Location, table: Table, grid: CubeGrid) -> None:
        self._location = location
        self._table = table
        self._grid = grid
        self._count = table.values.shape[1]

    def _indices(self, roles: list[str], pair: tuple[str, str]) -> np.ndarray:
        points = self._table.values[:, [roles.index(role) for role in pair]]
        points[np.abs(points) > limits.COORDINATE] = np.nan
        return self._grid.from_lines(points) if pair == _LINES else self._grid.from_xy(points)

    def picks(self, given: tuple[str, ...] | None) -> tuple[np.ndarray, np.ndarray, bool]:
        """Each row's place on the grid and its z, and whether line numbers placed it."""
        roles = self._roles(given)
        by_line = _has(roles, _LINES)
        if by_line and _has(roles, _XY) and self._grid.is_placed:
            roles = self._reconciled(roles)
        indices = self._indices(roles, _LINES if by_line else _XY)
        return indices, self._table.values[:, roles.index("z")], by_line

    def _distance(self, roles: list[str]) -> float:
        """How far apart the line numbers and the XY put nearly all picks, in bins."""
        apart = np.abs(self._indices(roles, _LINES) - self._indices(roles, _XY)).max(axis=1)
        return float(np.nanquantile(apart, 0.95)) if np.isfinite(apart).any() else np.inf

    def _reconciled(self, roles: list[str]) -> list[str]:
        swapped = [dict(zip(_LINES, _LINES[::-1], strict=True)).get(role, role) for role in roles]
        if (distance := self._distance(roles)) <= _AGREEING:
            return roles
        if self._distance(swapped) <= _AGREEING:
            found = swapped
            why = "has its crosslines first, as its X and Y show"
        elif not self._grid.holds(self._indices(roles, _XY)).any():
            found = roles
            why = "has X and Y that lie outside the survey, so its line numbers are used"
        else:
            keeping = (
                ",".join("skip" if r in pair else r for r in roles) for pair in (_XY, _LINES)
            )
            raise PcdaskError(
                f"{self._location}: its line numbers and its X and Y disagree, by {distance:.1f} "
                f"bins. Say which to follow: "
                + " or ".join(flag("columns", each) for each in keeping)
                + "."
            )
        warnings.warn(f"{self._location} {why}.", PcdaskWarning, stacklevel=6)
        return found

    def _roles(self, given: tuple[str, ...] | None) -> list[str]:
        roles = list(given or named_roles(self._table, self._grid.domain))
        is_placed = _has(roles, _LINES) or _has(roles, _XY)
        if not given and "z" not in roles and roles.count("skip") == 1:
            roles[roles.index("skip")] = "z"  # spreadsheets head it with the horizon's name
        if len(roles) == self._count and roles.count("z") == 1 and is_placed:
            if not given:
                self._check_domain(self._table.names[roles.index("z")])
            return roles
        if given:
            raise PcdaskError(
                f"{self._location} has {self._count} columns of numbers. {flag('columns')} must "
                "name each, with z and either inline and crossline or x and y."
            )
        if is_placed:
            raise PcdaskError(
                f"{self._location}: none of its columns ({', '.join(self._table.names)}) is named "
                f"as z. Say which is with {flag('columns')}, and skip for the others."
            )
        return self._by_fit(roles)

    def _check_domain(self, name: str) -> None:
        if (domain := self._grid.domain) and _domain_named(name) not in ("", domain):
            warnings.warn(
                f"{self._location}: its z is headed {name}, and the cube is in {domain}. It is "
                f"taken as {domain}; if it is not, convert it first.",
                PcdaskWarning,
                stacklevel=7,
            )

    def _fits(self, roles: list[str]) -> bool:
        grid = self._grid

        def holds(pair: tuple[str, str]) -> bool:
            return bool(grid.holds(self._indices(roles, pair)).any())

        if _has(roles, _LINES) and _has(roles, _XY):
            swapped = [dict(zip(_LINES, _LINES[::-1], strict=True)).get(r, r) for r in roles]
            if grid.is_placed:
                return bool(holds(_XY) and (holds(_LINES) or self._distance(swapped) <= _AGREEING))
            sizes = np.nanmedian(np.abs(self._table.values[:, roles.index("x") :][:, :2]), axis=0)
            return bool(holds(_LINES) and (self._count == 5 or sizes.min() > 1e4))
        return bool(holds(_LINES if _has(roles, _LINES) else _XY))

    def _may_be_z(self, column: int) -> bool:
        values = np.abs(self._table.values[:, column])
        axis = np.abs(self._grid.vertical)
        values = values[values < 1e7]
        return bool(len(values) and np.mean((values >= axis.min()) & (values <= axis.max())) > 0.9)

    def _by_fit(self, named: list[str]) -> list[str]:
        """Attributes may follow z, if none of them could be taken for it."""
        fitting: list[list[str]] = []
        for order in map(str.split, _ORDERS):
            roles = [*order, *["skip"] * (self._count - len(order))]
            extra = range(len(order), self._count)
            heeds = all(name in ("skip", role) for name, role in zip(named, roles, strict=False))
            if len(order) > self._count or (
                fitting and len(order) < len(set(fitting[0]) - {"skip"})
            ):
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
