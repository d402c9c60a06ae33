"""The one reader of text tables, as interpretation software and spreadsheets save them."""

import csv
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcdask._errors import PcdaskError, flag
from pcdask._files import limits
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats import dialects
from pcdask._survey.units import Vertical

PAIRS = {"lines": ("inline", "crossline"), "xy": ("x", "y")}
_NULL_WORDS = {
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
_SEPARATORS = ("\t", ";", "|", None, ",")  # None is any white space
_SNIFFED_LINES = 400  # enough to tell the separator and the columns
_BLOCK = 1 << 18  # characters that are read at a time
_NAME = re.compile(r"(horizon|surface|event|fault|poly(line|gon)|well(bore)?)?[-_ ]?(name)?")
_UNITS = re.compile(r"(z|vertical)?[-_ ]?(units?|domain)")
# Between spaces, a heading's units stay with it.
_SPACED_HEADING = re.compile(r'"[^"]*"|[^\s(\[]+(?: ?[(\[].*?[)\]])?|\S+')
_ONE_HEADING = re.compile(
    r"(?i)\b((cross|in|x) line|(two|one) way time|(measured|true vertical) depth|curve name)\b"
)
_ERROR_CELL = re.compile(r'[ "]*#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!)')  # a spreadsheet's
_UNEVEN = "{} has rows of differing lengths. Give each the same columns."
Label = tuple[str, str]  # a row's name, such as a horizon's, and what it says of its z
Rows = tuple[np.ndarray, np.ndarray, list[tuple[str, ...]]]  # their values, lines and texts


@dataclass(frozen=True)
class Table:
    """The numbers of a text file, with what it says of them."""

    location: Location
    values: np.ndarray  # (row, column), with NaN for empty cells and words such as "null"
    headings: list[str]  # one for each column, or none
    lines: np.ndarray  # each row's line in the file
    kinds: np.ndarray  # each row's label, as an index into `labels`
    labels: list[Label]
    header: list[str]  # the lines above the headings

    @cached_property
    def stated(self) -> Vertical:
        return dialects.stated_in(self.header)

    def rows(self, chosen: np.ndarray) -> "Table":
        return replace(
            self, values=self.values[chosen], lines=self.lines[chosen], kinds=self.kinds[chosen]
        )

    def named(self, name: str) -> "Table":
        return self.rows(np.array([own == name for own, _ in self.labels])[self.kinds])

    def refuse(self, is_bad: np.ndarray, problem: str) -> None:
        """Name the first of the rows that have a problem, if any has."""
        if is_bad.any():
            line = self.lines[is_bad][0]
            raise PcdaskError(f"{self.location}, line {line}, {problem}. Correct or remove it.")

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.labels))

    def roles(self, domain: str = "") -> list[str]:
        """Say what each column is headed as: inline, crossline, x, y, z, part or skip."""
        roles = dialects.roles_named(self.headings or [""] * self.values.shape[1], domain)
        if "z" not in roles and roles.count("skip") == 1:
            roles[roles.index("skip")] = "z"  # spreadsheets head it with the horizon's name
        return roles

    def positions(self, *kinds: str) -> tuple[str, list[int]]:
        """Give the first of these `PAIRS` that is headed, and its columns; else the first two."""
        roles = self.roles()
        for kind in kinds:
            if set(PAIRS[kind]) <= set(roles):
                return kind, [roles.index(role) for role in PAIRS[kind]]
        if len(roles) > 3:
            choices = ", or ".join(" and ".join(PAIRS[kind]) for kind in kinds)
            raise PcdaskError(
                f"{self.location} has {len(roles)} columns of numbers. Head two of them {choices}."
            )
        return "", [0, 1]

    def vertical(self, column: int) -> Vertical:
        """Say what the file states of the z in a column. Its heading counts before the rest."""
        heading = Vertical.named(self.headings[column] if self.headings else "")
        said = {self.labels[kind][1] for kind in np.flatnonzero(np.bincount(self.kinds))}
        by_rows = {Vertical.named(each, each) for each in said}
        if len(by_rows) > 1:
            raise PcdaskError(
                f"{self.location} has z in {' and in '.join(map(repr, sorted(said)))}. Export "
                "them apart."
            )
        found = [heading, *by_rows, self.stated]
        domain = next((each.domain for each in found if each.domain), "")
        if heading.units == "samples":
            return heading
        return Vertical.agreed([each for each in found if each.domain in ("", domain)])


@dataclass(frozen=True)
class _Layout:
    separator: str | None
    width: int  # cells up to the last number
    columns: list[int]  # those that hold numbers
    cells: int  # of a usual row, with any text after the numbers
    names: Sequence[int] = ()  # the columns that name a row
    units: Sequence[int] = ()  # those that say what its z is
    mark: str = "."

    def numbers(self, cells: list[str]) -> list[str] | None:
        """None if it is no row of this table."""
        padded = cells + [""] * (self.width - len(cells)) if self.separator else cells
        row = [padded[c] for c in self.columns if c < len(padded)]
        is_whole = len(row) == len(self.columns) and 0 < _width_of(cells) <= self.width
        if is_whole and all(_is_number(c) or c.lower() in _NULL_WORDS for c in row):
            return row
        return None


def is_null(z: np.ndarray, null: float | None, largest: float = 9e6) -> np.ndarray:
    return ~(np.abs(z) < largest) | np.isin(z, [*_NULLS, *([] if null is None else [null])])


def read_table(
    location: Location, decimal: str | None = None, least: int = 3, names_last: bool = True
) -> Table:
    """Read rows of at `least` so many numbers.

    With no heading, text before them is a name. Else that after them is if `names_last`, and that
    among them if not.
    """
    text = read_text(location).replace("\u2212", "-").replace("\u202f", " ")
    text, declared = dialects.as_plain_table(text)
    layout = _sniff(location, _sample(text), least, declared)
    above = _above_first_row(location, text, layout)
    start = sum(len(line) + 1 for line in above)
    headings, header = _headings(above, declared, layout)
    layout = _with_labels(layout, headings, names_last)
    mark = {"point": ".", "comma": ",", None: None}[decimal]
    layout = replace(layout, mark=mark or _mark(location, text, start, len(above) + 1, layout))
    known: dict[tuple[str, ...], int] = {}
    parts = []
    for first, block in _blocks(text, start, len(above) + 1):
        rows = _read_plain(block, first, layout) or _read_rows(location, block, first, layout)
        kinds = np.zeros(len(rows[1]), np.int32)
        kinds[: len(rows[2])] = [known.setdefault(texts, len(known)) for texts in rows[2]]
        parts.append((*rows[:2], kinds))
    values, lines, kinds = map(np.concatenate, zip(*parts, strict=True))
    values[np.isinf(values)] = np.nan
    own = [headings[column] for column in layout.columns] if headings else []
    count = len(layout.names)
    labels = [(_tidied(texts[:count]), _tidied(texts[count:])) for texts in known or [()]]
    if len(set(labels)) < len(labels):  # they differed only in their spaces
        places = {label: n for n, label in enumerate(dict.fromkeys(labels))}
        kinds = np.array([places[label] for label in labels], np.int32)[kinds]
        labels = list(places)
    return Table(location, values, own, lines, kinds, labels, header)


def _tidied(cells: Sequence[str]) -> str:
    return unicodedata.normalize("NFC", " ".join(" ".join(cells).split()))


def _split(line: str, separator: str | None) -> list[str]:
    """A separator of None is any white space."""
    if separator is None:
        # A quoted name may hold spaces, but a whole quoted row is no name.
        cells = re.findall(r'"[^"]*[^\W\deE_][^"]*"|\S+', line) if '"' in line else line.split()
        return [cell.strip('"') for cell in cells]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    if " " in cell:
        return bool(re.fullmatch(r"-?\d{1,3}( \d{3})+([.,]\d+)?", cell))
    return bool(_NUMBER.fullmatch(cell)) and cell[-1] != ","


def _width_of(cells: list[str]) -> int:
    """The count of cells up to the last that is filled, or 0 if this is no row of numbers."""
    numbers = [index for index, cell in enumerate(cells) if _is_number(cell)]
    return numbers[-1] + 1 if len(numbers) >= 2 else 0


def _number(cell: str, mark: str) -> float:
    """Raises ValueError unless `mark` is its decimal mark."""
    if cell.lower() in _NULL_WORDS:
        return np.nan
    other = "," if mark == "." else "."
    if other in cell and not _GROUPED[mark].fullmatch(cell):
        raise ValueError(cell)
    return float(cell.translate(_PLAIN[mark]))


def _blocks(text: str, start: int = 0, line: int = 1) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each with the number of its first."""
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield line, text[start:end].removesuffix("\n")
        line += text.count("\n", start, end)
        start = end


def is_content(line: str) -> bool:
    """Tell whether a line is neither blank nor a comment."""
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
    lines = [line for line in lines if len(line) <= limits.LINE_LENGTH and is_content(line)]
    return lines[:: max(1, len(lines) // _SNIFFED_LINES)]


def _sniff(location: Location, sample: list[str], least: int, declared: list[str]) -> _Layout:
    widths = {
        s: Counter(w for line in sample if (w := _width_of(_split(line, s))) >= least)
        for s in _SEPARATORS
    }
    separator = max(_SEPARATORS, key=lambda s: widths[s].total())
    if not (counts := widths[separator]):
        raise PcdaskError(
            f"{location} has no rows of {least} or more numbers. Save it as text, with a point on "
            "each row."
        )
    width = max((w for w, count in counts.items() if count >= counts.total() / 10), default=0)
    # A column is one of numbers if most rows say so; the others hold names.
    typical = [cells for line in sample if _width_of(cells := _split(line, separator)) == width > 0]
    counted = (c for c in range(width) if declared[c : c + 1] != ["Name"])  # it may be a number
    columns = [c for c in counted if sum(_is_number(row[c]) for row in typical) > len(typical) / 2]
    if len(columns) < 2:
        raise PcdaskError(_UNEVEN.format(location))
    return _Layout(separator, width, columns, len(typical[0]))


def _bad_row(location: Location, n: int, line: str, layout: _Layout) -> PcdaskError:
    return PcdaskError(
        f"{location}, line {n}: expected {len(layout.columns)} numbers, not "
        f"{' '.join(line[:200].split())[:60]!r}. Correct or remove the line."
    )


def _cells(location: Location, n: int, line: str, layout: _Layout) -> list[str]:
    if len(line) > limits.LINE_LENGTH:
        raise _bad_row(location, n, line, layout)
    return _split(line, layout.separator)


def _is_damaged_row(line: str, layout: _Layout) -> bool:
    """Tell it from a title, by any separator. A title has more words, or fewer numbers."""
    count = len(layout.columns)
    for separator in _SEPARATORS:
        cells = _split(line, separator)
        numbers = sum(map(_is_number, cells))
        strays = len(cells) - numbers - (layout.cells - count)
        own = [cell for c, cell in enumerate(cells) if c in layout.columns]
        has_word = any(re.match(r"[^\W\d]|.*:", c) and c.lower() not in _NULL_WORDS for c in own)
        # Between spaces, one word and one number are a title such as "Line 1".
        if numbers >= max(min(count - 1, 3), 1 if separator else 2) and strays <= 1:
            return True
        if numbers and len(own) >= count - 1 and not has_word:
            return True
    return False


def _above_first_row(location: Location, text: str, layout: _Layout) -> list[str]:
    above: list[str] = []
    lines = (line for _, block in _blocks(text) for line in block.split("\n"))
    for n, line in enumerate(lines, 1):
        if is_content(line):
            if layout.numbers(_cells(location, n, line, layout)):
                return above
            if _is_damaged_row(line, layout):
                raise _bad_row(location, n, line, layout)
        above.append(line)
    raise PcdaskError(_UNEVEN.format(location))


def _headings(
    above: list[str], declared: list[str], layout: _Layout
) -> tuple[dict[int, str], list[str]]:
    """Give a heading for every column of numbers or for none, and the header's other lines."""
    header = [line[: limits.LINE_LENGTH] for line in above]
    aligned = {n: found for n, line in enumerate(header) if (found := _aligned(line, layout))}
    rows = sorted(aligned)[-2:]
    headings = aligned[rows[-1]] if rows else {}
    if _are_units([h for h in headings.values() if any(map(str.isalpha, h))]):
        names = aligned[rows[0]] if len(rows) == 2 else {}  # the last is a row of units
        headings = {c: f"{names.get(c, '')} ({h.strip('()[]')})" for c, h in headings.items()}
    else:
        rows = rows[-1:]
    roles = dict(zip(headings, dialects.roles_named(list(headings.values())), strict=True))
    if set(roles.values()) - {"skip"}:  # or else it may be a title with as many words
        header = [line for n, line in enumerate(header) if n not in rows]
    # A column of names may go undeclared, and so may those after the last number.
    skipped = layout.columns[0] if len(declared) < layout.width else 0
    if layout.columns[-1] - skipped < len(declared):
        typed = [c for c in roles if roles[c] != "skip"] if {"x", "y"} <= {*roles.values()} else []
        headings = dict(enumerate(declared, skipped)) | {c: headings[c] for c in typed}
    return headings, header


def _are_units(cells: list[str]) -> bool:
    """Such as "m" and "(deg)", but not "depth_m", which has a name too."""
    is_named = any(re.search(r"[^\W_]_[^\W_]|\w ?[(\[]", cell) for cell in cells)
    return not is_named and all(Vertical.named("", c).units or "deg" in c.lower() for c in cells)


def _aligned(line: str, layout: _Layout) -> dict[int, str]:
    """Give a header line's cells by column, if it has one for each."""
    line = _ONE_HEADING.sub(lambda words: words[0].replace(" ", ""), line.lstrip("#!%/@ "))
    if not any(map(str.isalpha, line)):  # a rule
        return {}
    cells = _split(line.rstrip(layout.separator), layout.separator) if layout.separator else [line]
    if len(cells) == 1:
        cells = [cell.strip('"') for cell in _SPACED_HEADING.findall(line)]
        if re.search(r"[:=] | in ", line):  # a remark, such as "Depth in feet"
            return {}
    if layout.width <= len(cells) <= layout.cells:
        return dict(enumerate(cells))
    is_of_numbers = len(cells) == len(layout.columns)  # the columns of text have no heading
    return dict(zip(layout.columns, cells, strict=True)) if is_of_numbers else {}


def _with_labels(layout: _Layout, headings: dict[int, str], names_last: bool) -> _Layout:
    """Names are headed as such; or else they are text with no heading, beside the numbers."""
    texts = {c: dialects.bare(headings.get(c, "")) for c in range(layout.cells)}
    texts = {c: heading for c, heading in texts.items() if c not in layout.columns}
    named = [c for c, heading in texts.items() if heading and _NAME.fullmatch(heading)]
    before = [c for c, heading in texts.items() if not heading and c < layout.columns[0]]
    among = [c for c, heading in texts.items() if not (heading or names_last) and c < layout.width]
    after = [c for c, heading in texts.items() if not heading and c >= layout.width and names_last]
    units = [c for c, heading in texts.items() if _UNITS.fullmatch(heading)]
    return replace(layout, names=named or before or among or after, units=units)


def _mark(location: Location, text: str, start: int, line: int, layout: _Layout) -> str:
    """The first number that can be read only one way decides the decimal mark."""
    has_commas = layout.separator != "," and text.find(",", start) >= 0
    has_points = text.find(".", start) >= 0
    # Without commas a point is decimal, except where spreadsheets group thousands with it.
    is_grouped = has_points and re.compile(r"\.\d{3}\.").search(text, start, start + _BLOCK)
    has_quotes = text.find('"', start) >= 0 and layout.separator == ","
    if not (has_commas or has_quotes or is_grouped or (has_points and layout.separator == ";")):
        return "."
    cells = (
        (n, cell)
        for first, block in _blocks(text, start, line)
        for n, each in enumerate(block.split("\n"), first)
        if is_content(each)
        for cell in layout.numbers(_cells(location, n, each, layout)) or []
    )
    doubtful = None
    for n, cell in cells:
        if "," in cell and "." in cell:
            return max(",.", key=cell.rindex)
        for mark, other in (",.", ".,"):
            if cell.count(mark) > 1:
                return other
            if mark in cell and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                return mark
            if mark in cell and (mark == "," or layout.separator == ";"):
                doubtful = doubtful or (n, cell)
    if doubtful:
        raise PcdaskError(
            f"{location}, line {doubtful[0]}: the mark in {doubtful[1]!r} may be decimal or "
            "separate thousands. Save it with nothing between thousands, and more or fewer "
            f"decimals. A horizon also takes {flag('decimal', 'comma')} or "
            f"{flag('decimal', 'point')}."
        )
    return "."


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
    labels = list(zip(*(rows[str(c)] for c in (*layout.names, *layout.units)), strict=True))
    return values, np.arange(first, first + len(lines), dtype=np.int32), labels


def _read_rows(location: Location, block: str, first: int, layout: _Layout) -> Rows:
    rows = []
    lines = []
    labels = []
    for n, line in enumerate(block.split("\n"), first):
        if not is_content(line):
            continue
        cells = _cells(location, n, line, layout)
        if (row := layout.numbers(cells)) is None:
            if any(map(_is_number, cells)) or _is_damaged_row(line, layout):
                raise _bad_row(location, n, line, layout)
            continue
        try:
            rows.append([_number(cell, layout.mark) for cell in row])
        except ValueError:
            raise PcdaskError(
                f"{location}, line {n}: {line.strip()[:60]!r} does not use {layout.mark!r} as its "
                f"decimal mark, as the rest does. Correct it."
            ) from None
        lines.append(n)
        labels.append(tuple("".join(cells[c : c + 1]) for c in (*layout.names, *layout.units)))
    values = np.array(rows, float).reshape(-1, len(layout.columns))
    return values, np.array(lines, np.int32), labels
