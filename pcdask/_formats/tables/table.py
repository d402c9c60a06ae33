"""Columns of numbers, as interpretation software and spreadsheets save them."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning, flag
from pcdask._files import limits
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.tables import dialects
from pcdask._formats.tables.cells import (
    NULL_WORDS,
    decimal_mark,
    is_number,
    number,
    split,
    width_of,
)

_SEPARATORS = ("\t", ";", "|", None, ",")  # None is any white space
_SNIFFED_LINES = 400  # enough to tell the separator and the columns
_BLOCK = 1 << 18  # characters that are read at a time
_NAME = re.compile(r"(?i)(horizon|surface|event|poly(line|gon))?[-_ ]?(name)?")
_ERROR_CELL = re.compile(r'[ "]*#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!)')  # a spreadsheet's
Rows = tuple[np.ndarray, np.ndarray, list[str]]  # their values, lines and labels


@dataclass(frozen=True)
class Table:
    """The numbers of a text file, with its column names and each row's line number."""

    values: np.ndarray  # (row, column), with NaN for empty cells and words such as "null"
    names: list[str]  # from the last header line that has one for each column, if any
    lines: np.ndarray  # each row's line in the file
    labels: np.ndarray  # each row's name, such as a horizon's, as an index into `label_names`
    label_names: list[str]

    def rows(self, chosen: np.ndarray) -> "Table":
        return replace(
            self, values=self.values[chosen], lines=self.lines[chosen], labels=self.labels[chosen]
        )


@dataclass(frozen=True)
class _Layout:
    separator: str | None
    width: int  # cells up to the last number
    columns: list[int]  # those that hold numbers
    cells: int  # of a usual row, with any text after the numbers
    label: tuple[int, ...] = ()  # the columns that name a row
    mark: str = "."

    def numbers(self, cells: list[str]) -> list[str] | None:
        """None if it is no row of this table."""
        padded = cells + [""] * (self.width - len(cells)) if self.separator else cells
        row = [padded[c] for c in self.columns if c < len(padded)]
        is_whole = len(row) == len(self.columns) and 0 < width_of(cells) <= self.width
        if is_whole and all(is_number(c) or c.lower() in NULL_WORDS for c in row):
            return row
        return None


def read_table(
    location: Location, decimal: str | None = None, least: int = 3, strict: bool = False
) -> Table:
    """A row has at `least` so many numbers. If `strict`, no header may look like a damaged row."""
    text = read_text(location, fallback="cp1252").replace("\u2212", "-").replace("\u202f", " ")
    text, declared = dialects.as_plain_table(text)
    layout = _sniff(location, _sample(text), least)
    above = _above_first_row(location, text, layout, strict)
    start = sum(len(line) + 1 for line in above)
    headings = _headings(above, declared, layout)
    mark = {"point": ".", "comma": ",", None: None}[decimal]
    layout = replace(
        layout,
        label=_label_columns(headings, layout),
        mark=mark or _mark(location, text, start, len(above) + 1, layout),
    )
    known: dict[str, int] = {}
    parts = []
    for first, block in _blocks(text, start, len(above) + 1):
        rows = _read_plain(block, first, layout) or _read_rows(location, block, first, layout)
        labels = np.zeros(len(rows[1]), np.int32)
        labels[: len(rows[2])] = [known.setdefault(label, len(known)) for label in rows[2]]
        parts.append((*rows[:2], labels))
    values, lines, labels = map(np.concatenate, zip(*parts, strict=True))
    values[np.isinf(values)] = np.nan
    names = [headings[column] for column in layout.columns] if headings else []
    return Table(values, names, lines, labels, list(known) or [""])


def _blocks(text: str, start: int = 0, line: int = 1) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each with the number of its first."""
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield line, text[start:end].removesuffix("\n")
        line += text.count("\n", start, end)
        start = end


def _is_candidate(line: str) -> bool:
    is_comment = line.lstrip(' "').startswith(("#", "!", "%", "//", "@"))
    return bool(line.strip(' \t,;|"')) and not (is_comment and not _ERROR_CELL.match(line))


def _sample(text: str) -> list[str]:
    """Lines from all over the file."""
    if len(text) < 4 * _BLOCK:
        lines = text.split("\n")
    else:
        starts = range(0, len(text), len(text) // _SNIFFED_LINES)
        parts = (text[at : at + limits.LINE_LENGTH].split("\n", 4) for at in starts)
        lines = [line for part in parts for line in part[1:-1]]
    lines = [line for line in lines if len(line) <= limits.LINE_LENGTH and _is_candidate(line)]
    return lines[:: max(1, len(lines) // _SNIFFED_LINES)]


def _sniff(location: Location, sample: list[str], least: int) -> _Layout:
    widths = {
        s: Counter(w for line in sample if (w := width_of(split(line, s))) >= least)
        for s in _SEPARATORS
    }
    separator = max(_SEPARATORS, key=lambda s: widths[s].total())
    if not (counts := widths[separator]):
        raise PcdaskError(
            f"{location} has no rows of {least} or more numbers. Save it as inline, crossline"
            f"{', z' * (least > 2)} or as x, y{', z' * (least > 2)}."
        )
    width = max((w for w, count in counts.items() if count >= counts.total() / 10), default=0)
    # A column is one of numbers if most rows say so; the others hold names.
    typical = [cells for line in sample if width_of(cells := split(line, separator)) == width > 0]
    columns = [
        c for c in range(width) if sum(is_number(row[c]) for row in typical) > len(typical) / 2
    ]
    if len(columns) < 2:
        raise _uneven(location)
    return _Layout(separator, width, columns, len(typical[0]))


def _uneven(location: Location) -> PcdaskError:
    return PcdaskError(
        f"{location} has rows of differing lengths. Save it as inline, crossline, z or as x, y, z."
    )


def _bad_row(location: Location, n: int, line: str, layout: _Layout) -> PcdaskError:
    return PcdaskError(
        f"{location}, line {n}: expected {len(layout.columns)} numbers, not "
        f"{' '.join(line[:200].split())[:60]!r}. Correct or remove the line."
    )


def _cells(location: Location, n: int, line: str, layout: _Layout) -> list[str]:
    if len(line) > limits.LINE_LENGTH:
        raise _bad_row(location, n, line, layout)
    return split(line, layout.separator)


def _is_mostly_digits(line: str) -> bool:
    digits = sum(map(str.isdigit, line))
    return digits > max(2 * sum(map(str.isalpha, line)), 3) and len(re.split(r"\d+", line)) > 2


def _above_first_row(location: Location, text: str, layout: _Layout, strict: bool) -> list[str]:
    """The header's lines. One that may be a damaged row is not passed over in silence."""
    above: list[str] = []
    doubtful = []
    lines = (line for _, block in _blocks(text) for line in block.split("\n"))
    for n, line in enumerate(lines, 1):
        if _is_candidate(line):
            cells = _cells(location, n, line, layout)
            if layout.numbers(cells):
                break
            if len(cells) == layout.width and is_number(cells[0]) and width_of(cells):
                raise _bad_row(location, n, line, layout)
            if strict and len(cells) == layout.cells and any(map(is_number, cells)):
                raise _bad_row(location, n, line, layout)
            is_like_row = sum(map(is_number, cells)) >= max(2, len(layout.columns) - 1)
            if (is_like_row and len(cells) <= layout.cells + 1) or _is_mostly_digits(line):
                doubtful.append(n)
        above.append(line)
    else:
        raise _uneven(location)
    if doubtful:
        more = f", as are {len(doubtful) - 1} more like it" * (len(doubtful) > 1)
        warnings.warn(
            f"{location}, line {doubtful[0]}, is skipped as a header{more}: "
            f"{above[doubtful[0] - 1].strip()[:60]!r}. If it is a pick, correct it.",
            PcdaskWarning,
            stacklevel=3,
        )
    return above


def _headings(above: list[str], declared: list[str], layout: _Layout) -> dict[int, str]:
    """By column. Every column of numbers has one, or none has."""
    columns = layout.columns
    # A column of names may go undeclared, and so may those after the last number.
    skipped = columns[0] if len(declared) < layout.width else 0
    if columns[-1] - skipped < len(declared):
        return dict(enumerate(declared, skipped))
    for line in reversed(above):
        cells = _header_cells(line[: limits.LINE_LENGTH], layout.separator)
        if not any(map(str.isalpha, "".join(cells))):  # a rule
            continue
        if layout.width <= len(cells) <= layout.cells:
            return dict(enumerate(cells))
        if len(cells) == len(columns):  # the columns of text have no heading
            return dict(zip(columns, cells, strict=True))
    return {}


def _header_cells(line: str, separator: str | None) -> list[str]:
    line = dialects.without_units(line.lstrip("#!%/@ "))
    line = re.sub(r"(?i)\b(cross|in|x) (line)\b", r"\1\2", line)
    cells = split(line.rstrip(separator or " "), separator)
    return split(line, None) if len(cells) == 1 else cells


def _label_columns(headings: dict[int, str], layout: _Layout) -> tuple[int, ...]:
    """Those that are headed as names; or else text with no heading, before or after the numbers."""
    texts = [column for column in range(layout.cells) if column not in layout.columns]
    named = [c for c in texts if headings.get(c) and _NAME.fullmatch(headings[c])]
    before = [c for c in range(layout.columns[0]) if not headings.get(c)]
    after = [c for c in range(layout.width, layout.cells) if not headings.get(c)]
    return tuple(named or before or after)


def _mark(location: Location, text: str, start: int, line: int, layout: _Layout) -> str:
    has_commas = layout.separator != "," and text.find(",", start) >= 0
    has_points = text.find(".", start) >= 0
    # Without commas a point is decimal, except where spreadsheets group thousands with it.
    is_grouped = has_points and re.compile(r"\.\d{3}\.").search(text, start, start + _BLOCK)
    has_quotes = text.find('"', start) >= 0 and layout.separator == ","
    if not (has_commas or has_quotes or is_grouped or (has_points and layout.separator == ";")):
        return "."
    rows = (
        (n, layout.numbers(_cells(location, n, each, layout)) or [])
        for first, block in _blocks(text, start, line)
        for n, each in enumerate(block.split("\n"), first)
        if _is_candidate(each)
    )
    return decimal_mark(location, rows, layout.separator) or "."


def _read_plain(block: str, first: int, layout: _Layout) -> Rows | None:
    """Many times quicker than `_read_rows`. None unless every line is a whole, plain row."""
    has_text = len(layout.columns) < layout.cells
    if layout.mark == ",":
        if "." in block or has_text or layout.separator == ",":
            return None
        block = block.replace(",", ".")
    if has_text and re.search(r'(?m)^[ "]*(?:[#!%@]|//)', block):
        return None
    lines = block.split("\n")
    kinds = [(str(c), "f8" if c in layout.columns else "O") for c in range(layout.cells)]
    try:
        with warnings.catch_warnings(action="ignore"):  # that a block is empty
            rows = np.loadtxt(lines, kinds, None, layout.separator, ndmin=1, quotechar='"')
    except ValueError:
        return None
    if len(rows) != len(lines):
        return None
    values = np.column_stack([rows[str(column)] for column in layout.columns])
    texts = (map(str.strip, rows[str(column)]) for column in layout.label)
    labels = list(map(" ".join, zip(*texts, strict=True)))
    return values, np.arange(first, first + len(lines), dtype=np.int32), labels


def _read_rows(location: Location, block: str, first: int, layout: _Layout) -> Rows:
    rows = []
    lines = []
    labels = []
    for n, line in enumerate(block.split("\n"), first):
        if not _is_candidate(line):
            continue
        cells = _cells(location, n, line, layout)
        if (row := layout.numbers(cells)) is None:
            if any(map(is_number, cells)) or _is_mostly_digits(line):
                raise _bad_row(location, n, line, layout)
            continue
        try:
            rows.append([number(cell, layout.mark) for cell in row])
        except ValueError:
            raise PcdaskError(
                f"{location}, line {n}: {line.strip()[:60]!r} does not use {layout.mark!r} as its "
                f"decimal mark, as the rest does. Correct it, or pass {flag('decimal')}."
            ) from None
        lines.append(n)
        labels.append(" ".join(cells[column] for column in layout.label if column < len(cells)))
    values = np.array(rows, float).reshape(-1, len(layout.columns))
    return values, np.array(lines, np.int32), labels
