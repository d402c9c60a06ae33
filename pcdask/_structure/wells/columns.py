"""What the columns of a well's table are, as programs head them."""

import re
from collections.abc import Sequence

import numpy as np

from pcdask._errors import PcdaskError, unknown
from pcdask._files.location import Location
from pcdask._formats.dialects import bare
from pcdask._formats.tables import Table, is_null, read_table
from pcdask._survey.units import METRES, Vertical, canonical

# Where several columns fit a role, the first of its patterns counts most.
_ROLES = {
    "md": ("md(epth|rkb|kb|rt)?|measureddepth|ahd",),
    "inc": ("inc(l|lination)?|dev(i|iation)?|drift|angle",),
    "azi": ("az(i|im|imuth|m)?(gn|grid)", "az(i|im|imuth|m)?"),
    "true_azi": ("az(i|im|imuth|m)?(tn|true)",),
    "x": ("x(coord.*|utm)?|(utm|map)(x|e|east(ing)?)|easting",),
    "y": ("y(coord.*|utm)?|(utm|map)(y|n|north(ing)?)|northing",),
    "dx": ("dx|ew|xoff(set)?|east(offset)?|offsetew",),
    "dy": ("dy|ns|yoff(set)?|north(offset)?|offsetns",),
    "z": ("tvdmsl", "tvdss|tvdsubsea|sstvd", "z|elev(ation)?", "depth"),
    "tvd": ("tvd(r?kb|rt)?|trueverticaldepth",),
    "twt": ("twtt?(picked)?|twowaytime", "time"),
    "owt": ("owtt?|onewaytime",),
}
_UNIT_ENDING = re.compile(r"[-_ ](m|ft|feet|metres|meters|ms|msec|s|sec|deg|degrees|rad)$")
_UNIT = r"(m|ft|ftus|feet|metres|meters)\b"
# Where Petrel and others say the units of depths, and of X and Y.
_STATED = {
    "depth": re.compile(rf"(?i)(?:depth.*given in|unit in depth|depth units?)\W+{_UNIT}"),
    "xy": re.compile(rf"(?i)(?:x-coordinate:\s*[-\d.]+|unit in x and y direction)\W+{_UNIT}"),
}


def read_well_table(file: Location, least: int) -> Table:
    if not file.is_file():
        raise PcdaskError(f"{file} is not a file that exists. Check the path.")
    return read_table(file, least=least)


def wells_in(table: Table) -> list[str]:
    """Names that have a row each are those of tops or remarks."""
    counts = {name: len(table.named(name).lines) for name in table.names}
    return table.names if min(counts.values()) > 1 and "" not in counts else [""]


def one_well(table: Table, name: str | None) -> Table:
    names = wells_in(table)
    if name in names:
        return table.named(name)
    if len(names) > 1 and name:
        raise unknown(f"well in {table.location}:", name, names)
    if len(names) > 1:
        raise PcdaskError(
            f"{table.location} holds several wells. Give one's name: {', '.join(names[:20])}."
        )
    return table


class Columns:
    """A table's columns by their roles, which are `given` or else headed."""

    def __init__(self, table: Table, given: Sequence[str] | None, example: str) -> None:
        self.table = table
        self._example = example
        count = table.values.shape[1]
        if given and len(given) != count:
            raise PcdaskError(
                f"{table.location} has {count} columns of numbers. Name each, or skip."
            )
        self._headings = table.headings or [""] * count
        names = [
            re.sub(r"[\W_]", "", _UNIT_ENDING.sub("", bare(h))) for h in given or self._headings
        ]
        self._found: dict[str, int] = {}
        for role, patterns in _ROLES.items():
            fitting = (c for p in patterns for c, name in enumerate(names) if re.fullmatch(p, name))
            if (column := next(fitting, None)) is not None:
                self._found[role] = column
        for column, name in enumerate(given or ()):
            if name != "skip" and column not in self._found.values():
                raise unknown("column", name, [*_ROLES, "skip"])
        if given:  # either may state the units
            self._headings = [f"{b} {a}" for a, b in zip(given, self._headings, strict=True)]
        if self.has("inc") and not self.has("md") and "depth" in names:  # it is along the hole
            self._found["md"] = names.index("depth")
            self._found = {
                r: c for r, c in self._found.items() if r == "md" or c != self._found["md"]
            }

    def __bool__(self) -> bool:
        return bool(self._found)

    def has(self, *roles: str) -> bool:
        return self._found.keys() >= set(roles)

    def values(self, role: str) -> np.ndarray:
        values = self.table.values[:, self._found[role]]
        return np.where(is_null(values, None, 1e9), np.nan, values)

    def needed(self, role: str, called: str = "") -> np.ndarray:
        if not self.has(role):
            raise PcdaskError(
                f"{self.table.location} has no column that is headed {called or role}. Head its "
                f"columns, or name them, as in columns={self._example}."
            )
        return self.values(role)

    def heading(self, role: str) -> str:
        return self._headings[self._found[role]]

    def _units(self, role: str) -> str:
        heading = self.heading(role)
        ending = _UNIT_ENDING.search(heading.lower())
        return Vertical.named(heading, ending[1] if ending else "").units

    def length_units(self, role: str) -> str:
        """Empty if nothing states them."""
        if (own := self._units(role)) in METRES:
            return own
        pattern = _STATED["xy" if role in ("x", "y") else "depth"]
        if match := pattern.search("\n".join(self.table.header)):
            return canonical(match[1])
        stated = self.table.stated.units
        return stated if stated in METRES and role not in ("x", "y") else ""

    def time_units(self) -> str:
        return self._units("twt" if self.has("twt") else "owt")
