"""Fault sticks as Petrel, OpendTect and Landmark write them, and GOCAD surfaces.

A file is known by its rows, not its ending. A row that fits no format is refused, never skipped.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._structure.faults.files.writing import NO_LINE

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_XYZ = rf"({_NUMBER}) +({_NUMBER}) +({_NUMBER})"
_CHARISMA = re.compile(
    rf"(?:INLINE|XLINE|CROSSLINE) ?- *({_NUMBER}) +({_NUMBER}) +{_XYZ} +(\S.*?) +(\d+)",
    re.IGNORECASE,
)
# Its columns run together: z and the colour, and the stick's mark and the name.
_LANDMARK = re.compile(
    r"(-?\d+\.\d{3}) *(-?\d+\.\d{3}) *(-?\d+\.\d{3}) *\d{1,3} +\d{1,3} +\d{1,3} +\d+ +([123])(.*)"
)
_LANDMARK_NAME = 50  # characters
_LANDMARK_REST = re.compile(r"(.*?) +\S+ +\S+ +(?:TIME|DEPTH)\b.*")  # once the columns have moved
_OPENDTECT = re.compile(rf'(?:("[^"]*"|[A-Za-z_]\S*) +)?{_XYZ} +(-?\d+) +(\d+)(?: +"?[A-Za-z_].*)?')
_COMMENT = re.compile(r"(?!#[A-Z/0]{3,}[!?]?[,;\t])#|!|//")  # but not a spreadsheet's #N/A
_GROUPED = re.compile(r"[-+]?\d{1,3}( \d{3})+(\.\d*)?")  # a number with spaces between thousands
_FORMATS = "Charisma, OpendTect or Landmark sticks, or GOCAD surfaces"
_SHOWN = 60  # characters of a row, in a message


@dataclass
class Picked:
    """One fault as a file has it. Its rows are x, y, z, inline and crossline."""

    sticks: list[np.ndarray] = field(default_factory=list)  # a surface has one, of all its vertices
    triangles: np.ndarray | None = None
    domain: str = ""  # time or depth, if the file says


class _Row(NamedTuple):
    """One point of a stick."""

    name: str
    stick: int
    point: tuple[float, ...]
    domain: str = ""


Lines = Sequence[tuple[int, str]]


def read_picks(location: Location) -> dict[str, Picked]:
    """The faults of a file, or of every file in a folder, by name."""
    if location.is_file() or not location.exists():
        return _read_file(location)
    found: dict[str, Picked] = {}
    for file in (location / name for name in location.names() if not name.startswith(".")):
        for name, picked in _read_file(file).items():
            if found.setdefault(name, picked) is not picked:
                raise PcdaskError(f"Two files in {location} hold a fault {name}. Keep one of them.")
    return found


def _read_file(file: Location) -> dict[str, Picked]:
    text = read_text(file, fallback="cp1252")
    numbered = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    lines = [(n, line) for n, line in numbered if line.strip(",;\t ") and not _COMMENT.match(line)]
    if not lines:
        return {}
    if lines[0][1].startswith("GOCAD"):
        return _gocad(lines, file)
    if lines[0][1].startswith("name,id,inline"):
        raise PcdaskError(
            f"{file} is a table of faults, and has no points. Read sticks or a store."
        )
    lines = [(number, _spaced(line)) for number, line in lines]
    if len(lines) > 1 and not re.search(r"\d", lines[0][1]):
        _check_header(lines[0], file)
        lines = lines[1:]
    for pattern, rows in ((_CHARISMA, _charisma), (_LANDMARK, _landmark), (_OPENDTECT, _opendtect)):
        if pattern.fullmatch(lines[0][1]):
            return _gathered(list(rows(_matches(pattern, lines, file), file)), file)
    raise _bad_row(file, lines[0], f"is not a row of {_FORMATS}")


def _check_header(header: tuple[int, str], file: Location) -> None:
    """The columns are known by their places, so they must not be named in another order."""
    words = [word for word in re.findall(r"[a-z]+", header[1].lower()) if word in ("x", "y", "z")]
    if words != sorted(words):
        raise _bad_row(file, header, "does not name x, y and z in that order")


def _spaced(line: str) -> str:
    """As it was before a spreadsheet saved it."""
    is_spaced = " " in line and ", " not in line and not re.search(r"\d\.\d", line)
    if is_spaced or re.search(r"[;\t]", line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)  # decimal commas
    if re.search(r"[;\t,]", line) and "  " not in line:
        cells = [cell.strip() for cell in re.split(r"[;\t,]", line)]
        cells = [cell.replace(" ", "") if _GROUPED.fullmatch(cell) else cell for cell in cells]
        line = " ".join(re.sub(rf'^"({_NUMBER}|\w+-)"$', r"\1", cell) for cell in cells)
    return line.replace("\t", " ").replace("\u2212", "-").strip()


def _bad_row(file: Location, line: tuple[int, str], problem: str) -> PcdaskError:
    shown = "".join(c if c.isprintable() else "?" for c in line[1][:_SHOWN])
    return PcdaskError(
        f"{file}, line {line[0]}, {problem}: {shown!r}. Correct it, or export it again."
    )


Matches = Iterator[tuple[tuple[int, str], tuple[str, ...]]]


def _matches(pattern: re.Pattern[str], lines: Lines, file: Location) -> Matches:
    for line in lines:
        if not (match := pattern.fullmatch(line[1])):
            raise _bad_row(file, line, "is not like the rows before it")
        yield line, match.groups("")


def _charisma(matches: Matches, file: Location) -> Iterator[_Row]:
    for line, (inline, crossline, x, y, z, name, stick) in matches:
        if re.match(rf"(\d+ +)*-?\d+\.\d+ |{_NUMBER} +{_NUMBER} ", name):
            raise _bad_row(file, line, "has more than five numbers before the fault's name")
        lines = [np.nan if abs(n) >= NO_LINE else n for n in map(float, (inline, crossline))]
        yield _Row(name.strip('"'), int(stick), (float(x), float(y), float(z), *lines))


def _landmark(matches: Matches, file: Location) -> Iterator[_Row]:
    """1 begins a stick, 2 continues it and 3 ends it."""
    stick = 0
    is_open = False
    for line, (x, y, z, mark, rest) in matches:
        if mark != "1" and not is_open:
            raise _bad_row(file, line, "continues a stick that has not begun")
        stick += mark == "1"
        is_open = mark != "3"
        moved = None if "  " in rest else _LANDMARK_REST.fullmatch(rest)
        name = (moved[1] if moved else rest[:_LANDMARK_NAME].split("  ")[0]).strip()
        domain = re.search(r" (TIME|DEPTH)\b", rest[len(name) :])
        point = (float(x), float(y), float(z), np.nan, np.nan)
        yield _Row(name or _stem(file), stick, point, domain[1].lower() if domain else "")


def _opendtect(matches: Matches, file: Location) -> Iterator[_Row]:
    """The nodes of a stick count up, which tells this format from any other five columns."""
    last: tuple[str, str, int] | None = None
    for line, (name, x, y, z, stick, node) in matches:
        if last and bool(name) != bool(last[0]):
            raise _bad_row(file, line, "is not like the rows before it")
        is_same_stick = last is not None and last[:2] == (name, stick)
        if int(node) not in ([last[2] + 1] if last and is_same_stick else (0, 1)):
            raise _bad_row(file, line, "does not count a stick's nodes in its fifth column")
        last = (name, stick, int(node))
        point = (float(x), float(y), float(z), np.nan, np.nan)
        yield _Row(name.strip('"') or _stem(file), int(stick), point)


def _stem(file: Location) -> str:
    return file.name.removesuffix(file.name[len(file.name) - len(file.suffix) :]) or "Fault"


def _gathered(rows: list[_Row], file: Location) -> dict[str, Picked]:
    """A stick is a run of rows, since merged files use one number for several."""
    found: dict[str, Picked] = {}
    start = 0
    for stop in range(1, len(rows) + 1):
        if stop == len(rows) or rows[stop][:2] != rows[start][:2]:
            picked = found.setdefault(rows[start].name, Picked(domain=rows[start].domain))
            picked.sticks.append(np.array([row.point for row in rows[start:stop]]))
            start = stop
    return found


def _gocad(lines: Lines, file: Location) -> dict[str, Picked]:
    found: dict[str, Picked] = {}
    starts = [n for n, (_, line) in enumerate(lines) if line.startswith("GOCAD ")]
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        if not lines[start][1].startswith("GOCAD TSurf") or lines[stop - 1][1] != "END":
            raise _bad_row(file, lines[start], "does not begin a whole TSurf")
        name, picked = _tsurf(lines[start:stop], file)
        if found.setdefault(name, picked) is not picked:
            raise PcdaskError(f"{file} has two surfaces named {name}. Rename one of them.")
    return found


def _tsurf(lines: Lines, file: Location) -> tuple[str, Picked]:
    name = _stem(file)
    points: list[list[float]] = []
    triangles = []
    numbers: dict[str, int] = {}
    sign = 1.0
    for line in lines:
        word, *values = line[1].split()
        try:
            if word in ("VRTX", "PVRTX"):
                x, y, z = map(float, values[1:4])
                numbers[values[0]] = len(points)
                points.append([x, y, sign * z, np.nan, np.nan])
            elif word in ("ATOM", "PATOM"):
                numbers[values[0]] = numbers[values[1]]
            elif word == "TRGL":
                a, b, c = (numbers[value] for value in values)
                triangles.append([a, b, c])
        except (ValueError, KeyError, IndexError):
            raise _bad_row(file, line, "is no vertex, or no triangle of known vertices") from None
        if word == "ZPOSITIVE":
            sign = -1.0 if "elevation" in line[1].lower() else 1.0
        elif named := re.match(r"(?:HEADER *\{ *)?name *: *([^}]*)", line[1]):
            name = named[1].strip()
    if not triangles:
        raise _bad_row(file, lines[0], "begins a surface with no triangles")
    return name, Picked([np.array(points)], np.array(triangles))
