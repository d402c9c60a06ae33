"""The cells of a table's row, and the numbers that they hold."""

import csv
import re
from collections.abc import Iterable

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._files.location import Location

NULL_WORDS = {
    *("", "-", "*", "na", "n/a", "#n/a", "nan"),
    *("null", "none", "undef", "undefined", "inf", "-inf"),
}
# What interpretation programs write where there is no pick.
_NULLS = (-999.0, -999.25, -999.99, -9999.0, -9999.25, -99999.0, -999999.0, 99999.0, 999999.0)
_NUMBER = re.compile(r"[-+]?([0-9][0-9.,' ]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?\d{{1,3}}([{other}' ]\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({other: None, "'": None, " ": None, mark: "."})
    for mark, other in (".,", ",.")
}


def is_null(z: np.ndarray, null: float | None, largest: float = 9e6) -> np.ndarray:
    return ~(np.abs(z) < largest) | np.isin(z, [*_NULLS, *([] if null is None else [null])])


def split(line: str, separator: str | None) -> list[str]:
    """None separates by any white space."""
    if separator is None:
        # A quoted name may hold spaces, but a whole quoted row is no name.
        cells = re.findall(r'"[^"]*[^\W\deE_][^"]*"|\S+', line) if '"' in line else line.split()
        return [cell.strip('"') for cell in cells]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return (
        bool(_NUMBER.fullmatch(cell))
        and cell[-1] != ","
        and (" " not in cell or bool(re.fullmatch(r"-?\d{1,3}( \d{3})+([.,]\d+)?", cell)))
    )


def width_of(cells: list[str]) -> int:
    """The count of cells up to the last that is filled, or 0 if this is no row of numbers."""
    numbers = [index for index, cell in enumerate(cells) if is_number(cell)]
    return numbers[-1] + 1 if len(numbers) >= 2 else 0


def number(cell: str, mark: str) -> float:
    """Raises ValueError unless `mark` is its decimal mark."""
    if cell.lower() in NULL_WORDS:
        return np.nan
    other = "," if mark == "." else "."
    if other in cell and not _GROUPED[mark].fullmatch(cell):
        raise ValueError(cell)
    return float(cell.translate(_PLAIN[mark]))


def decimal_mark(
    location: Location, rows: Iterable[tuple[int, list[str]]], separator: str | None
) -> str | None:
    """The first number that can be read only one way decides. Each row has its line's number."""
    doubtful = None
    for line, row in rows:
        for cell in row:
            if "," in cell and "." in cell:
                return max(",.", key=cell.rindex)
            for mark, other in (",.", ".,"):
                if cell.count(mark) > 1:
                    return other
                if mark in cell and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                    return mark
                if mark in cell and (mark == "," or separator == ";"):
                    doubtful = doubtful or (line, cell)
    if doubtful:
        raise PcdaskError(
            f"{location}, line {doubtful[0]}: the mark in {doubtful[1]!r} may be decimal or "
            f"separate thousands. Pass {flag('decimal', 'comma')} or {flag('decimal', 'point')}."
        )
    return None
