"""Columns of numbers, as interpretation software and spreadsheets save them."""

import csv
import re
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.horizons import dialects

_NULL_WORDS = {
    "",
    "-",
    "*",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "undef",
    "undefined",
    "inf",
    "-inf",
}
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?")
_SEPARATORS = ("\t", ";", "|", None, ",")  # None is any white space
_SNIFFED_LINES = 400  # enough to tell the separator and the decimal mark


@dataclass(frozen=True)
class Table:
    """The numbers of a text file, with its column names and each row's line number."""

    values: np.ndarray  # (row, column), with NaN for empty cells and words such as "null"
    names: list[str]  # from the last header line that has one for each column, if any
    lines: np.ndarray  # each row's line in the file
    labels: np.ndarray  # each row's text before its first number, such as a horizon's name


def _split(line: str, separator: str | None) -> list[str]:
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


def _is_number(cell: str) -> bool:
    return (
        bool(_NUMBER.fullmatch(cell))
        and cell[-1] != ","
        and (" " not in cell or bool(re.fullmatch(r"-?\d{1,3}( \d{3})+([.,]\d+)?", cell)))
    )


def _width(cells: list[str]) -> int:
    """The count of cells up to the last that is filled, or 0 if this is no row of numbers."""
    numbers = [index for index, cell in enumerate(cells) if _is_number(cell)]
    return numbers[-1] + 1 if len(numbers) >= 2 else 0


def read_table(location: Location, decimal: str | None = None, least: int = 3) -> Table:
    """A row has at `least` so many numbers."""
    text = read_text(location, fallback="cp1252").replace("\u2212", "-").replace("\u202f", " ")
    text, declared = dialects.as_plain_table(text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    candidates = [
        (n, line)
        for n, line in lines
        if not line.lstrip(' "').startswith(("#", "!", "%", "//", "@"))
    ]
    sample = [line for _, line in candidates[:: max(1, len(candidates) // _SNIFFED_LINES)]]
    widths = {
        s: Counter(w for line in sample if (w := _width(_split(line, s))) >= least)
        for s in _SEPARATORS
    }
    separator = max(_SEPARATORS, key=lambda s: widths[s].total())
    if not widths[separator]:
        raise PcdaskError(
            f"{location} has no rows of {least} or more numbers. Save it as inline, crossline"
            f"{', z' * (least > 2)} or as x, y{', z' * (least > 2)}."
        )
    width = max(
        w for w, count in widths[separator].items() if count >= widths[separator].total() / 10
    )
    split = [(n, _split(line, separator)) for n, line in candidates]
    # A column is one of numbers if most rows say so; the others hold names.
    typical = [cells for line in sample if _width(cells := _split(line, separator)) == width]
    columns = [
        c for c in range(width) if sum(_is_number(row[c]) for row in typical) > len(typical) / 2
    ]
    rows = []
    numbers = []
    labels = []
    for n, cells in split:
        padded = cells + [""] * (width - len(cells)) if separator else cells
        row = [padded[c] for c in columns if c < len(padded)]
        if (
            len(row) == len(columns)
            and 0 < _width(cells) <= width
            and all(_is_number(c) or c.lower() in _NULL_WORDS for c in row)
        ):
            rows.append(row)
            numbers.append(n)
            labels.append(" ".join(cells[: columns[0]]))
        elif (rows and any(map(_is_number, cells))) or (
            len(cells) == width and _is_number(cells[0]) and _width(cells)
        ):
            raise PcdaskError(
                f"{location}, line {n}: expected {len(columns)} numbers, not "
                f"{' '.join(cells)[:60]!r}. Correct or remove the line."
            )
    if not rows:
        raise PcdaskError(
            f"{location} has rows of differing lengths. Save it as inline, crossline, z or as x, "
            "y, z."
        )
    above = next((cells for n, cells in split if n == numbers[0] - 1), [])
    if len(above) <= width + 1 and sum(map(_is_number, above)) >= max(2, len(columns) - 1):
        warnings.warn(
            f"{location}, line {numbers[0] - 1}, is skipped as a header: {' '.join(above)[:60]!r}. "
            "If it is a pick, correct it.",
            PcdaskWarning,
            stacklevel=2,
        )
    headers = (_header_cells(line, separator) for n, line in reversed(lines) if n < numbers[0])
    names = next(
        filter(None, (_names(cells, columns, {width, len(typical[0])}) for cells in headers)), []
    )
    if declared:  # a column of names may go undeclared, and so may those after the last number
        skipped = columns[0] if len(declared) < width else 0
        places = [column - skipped for column in columns]
        names = [declared[place] for place in places] if places[-1] < len(declared) else names
    values = _parse(location, rows, numbers, decimal, separator)
    return Table(values, names, np.array(numbers), np.array(labels))


def _names(cells: list[str], columns: list[int], widths: set[int]) -> list[str]:
    if not any(map(str.isalpha, "".join(cells))):  # a rule
        return []
    if len(cells) > columns[-1] and min(widths) <= len(cells) <= max(widths):
        return [cells[column] for column in columns]
    return cells if len(cells) == len(columns) else []  # the columns of text have no heading


def _header_cells(line: str, separator: str | None) -> list[str]:
    line = re.sub(r"\s*[(\[].*?[)\]]", "", line.lstrip("#!%/@ "))
    line = re.sub(r"(?i)\b(cross|in|x) (line)\b", r"\1\2", line)
    cells = _split(line.rstrip(separator or " "), separator)
    return _split(line, None) if len(cells) == 1 else cells


def _parse(
    location: Location,
    rows: list[list[str]],
    lines: list[int],
    decimal: str | None,
    separator: str | None,
) -> np.ndarray:
    mark = {"point": ".", "comma": ",", None: None}[decimal] or _decimal_mark(
        location, rows, lines, separator
    )
    other = "," if mark == "." else "."
    grouped = re.compile(rf"[-+]?\d{{1,3}}([{other}' ]\d{{3}})+(\{mark}\d*)?")
    table = str.maketrans({other: None, "'": None, " ": None, mark: "."})

    def number(cell: str, line: int) -> float:
        if cell.lower() in _NULL_WORDS:
            return np.nan
        if cell.count(mark) > 1 or (other in cell and not grouped.fullmatch(cell)):
            raise PcdaskError(
                f"{location}, line {line}: {cell!r} does not use {mark!r} as its decimal mark, as "
                "the rest does. Correct it, or pass --decimal."
            )
        return float(cell.translate(table))

    return np.array(
        [[number(cell, line) for cell in row] for row, line in zip(rows, lines, strict=True)]
    )


def _decimal_mark(
    location: Location, rows: list[list[str]], lines: list[int], separator: str | None
) -> str:
    """The first number that can be read only one way decides."""
    doubtful = None
    for row, line in zip(rows, lines, strict=True):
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
            "separate thousands. Pass --decimal comma or --decimal point."
        )
    return "."
