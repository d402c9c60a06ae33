"""Grids as text: GXF revision 3, Irap, ZMAP, CPS-3, and rows of x, y and a value.

GDAL's reader moves the origin with the sense, leaves out the rotation, and takes no columns.
"""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files import limits
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.dialects import stated_in
from pcdask._formats.tables import is_null, read_table
from pcdask._survey.placement import fit_lattice, indices_on
from pcdask._survey.units import Vertical, length_of

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|nan", re.I)

# Whether the file's rows run north or south, whether it starts in the north, and in the east.
_SENSES = {
    1: (False, False, False),
    -1: (True, False, False),
    2: (True, True, False),
    -2: (False, True, False),
    3: (False, True, True),
    -3: (True, True, True),
    4: (True, False, True),
    -4: (False, False, True),
}
_USUAL_DUMMY = -1e12
_BASE = 90  # of compressed values, whose digits begin at "%"

_HEAD = 20_000  # characters in which comments are looked for
_IRAP_NULL = 9999900.0  # the format's value for no-data
_IRAP_HEADER = struct.Struct(">8xi6f8xi3f40x")  # three Fortran records


@dataclass(frozen=True)
class GriddedSurface:
    """Values on a regular grid, with the grid's place on the map."""

    values: np.ndarray  # NaN where there is none
    placement: np.ndarray  # (x, y) = (1, row, column) @ placement
    units: str = ""  # of x and y, if the file says
    z: Vertical = field(default_factory=Vertical)  # what it says of the values

    def __post_init__(self) -> None:
        if not (np.abs(self.placement) < limits.COORDINATE).all():
            raise ValueError(f"its origin and steps must be numbers below {limits.COORDINATE:g}")
        if abs(np.linalg.det(self.placement[1:])) < 1e-20:
            raise ValueError("its cells have no size")
        self.values[~(np.abs(self.values) < 1e29)] = np.nan  # the usual nulls are 1e30 and more


def shape_from(rows: float, cols: float, most: float = limits.HELD_CELLS) -> tuple[int, int]:
    """The size that a header claims, checked."""
    claim = f"its header says {rows:g} by {cols:g} cells"
    if not all(size >= 1 and float(size).is_integer() for size in (rows, cols)):
        raise ValueError(claim)
    if max(rows, cols) > limits.GRID_SIDE or rows * cols > most:
        raise ValueError(f"{claim}, which is past the limit")
    return int(rows), int(cols)


def check_count(found: int, stated: int) -> None:
    if found != stated:
        raise ValueError(f"it has {found} values, and its header says {stated}")


def numbers(text: str, count: int) -> np.ndarray:
    """Fixed-width negative numbers may touch."""
    values = None
    if "_" not in text:  # which Python takes inside a number
        with suppress(ValueError):
            values = np.array(text.split(), float)
    if values is None:
        if rest := _NUMBER.sub(" ", text).split():
            raise ValueError(f"{rest[0][:20]!r} is not part of a number")
        values = np.array(_NUMBER.findall(text.lower().replace("d", "e")), float)
    check_count(len(values), count)
    return values


def turned(origin: complex, row_step: complex, col_step: complex, degrees: float) -> np.ndarray:
    """The placement of a grid that is turned anticlockwise about its origin; x + iy throughout."""
    turn = np.exp(1j * np.radians(degrees))
    steps = np.array([origin, row_step * turn, col_step * turn])
    return np.column_stack([steps.real, steps.imag])


def read_gxf(text: str) -> GriddedSurface:
    header, *bodies = re.split(r"(?im)^#GRID\b.*$", text, maxsplit=1)
    if not bodies:
        raise ValueError("it has no #GRID line")
    body = bodies[0].partition("\n#")[0]
    # Four letters identify a label. Its values stand on the next line.
    labelled = re.findall(r"(?m)^#([A-Za-z]{4}).*\n\s*([^#\s].*)", header)
    keys = {label.upper(): line.replace('"', " ").strip() for label, line in labelled}

    def stated(label: str, usual: float, place: int = 0) -> float:
        words = keys.get(label, "").replace(",", " ").split()
        return float(words[place]) if place < len(words) else usual

    shape = shape_from(stated("ROWS", 0), stated("POIN", 0))
    if digits := stated("GTYP", 0):
        values = _unpacked(body, digits, shape[0] * shape[1])
    else:
        values = numbers(re.sub(r"(?m)^\$.*|,", " ", body), shape[0] * shape[1])
        values[np.isclose(values, stated("DUMM", _USUAL_DUMMY), 1e-9, 0)] = np.nan
    scale = stated("TRAN", 1)
    offset = stated("TRAN", 0, place=1)
    if not np.isfinite([scale, offset]).all():
        raise ValueError("its #TRANSFORM is not two numbers")
    values = (values * scale + offset).reshape(shape)
    if (sense := stated("SENS", 1)) not in _SENSES:
        raise ValueError(f"its #SENSE is {sense:g}, and must be 1 to 4 or -1 to -4")
    by_columns, from_north, from_east = _SENSES[int(sense)]
    dx = stated("PTSE", 1)
    dy = stated("RWSE", 1)
    if by_columns:
        values = values.T
        dx, dy = dy, dx
    values = values[:: 1 if from_north else -1, :: -1 if from_east else 1]
    # The origin is the south-west node, whatever the sense. The rows now start in the north.
    origin = complex(stated("XORI", 0), stated("YORI", 0))
    placement = turned(origin, -1j * dy, dx, stated("ROTA", 0))
    placement[0] -= (len(values) - 1) * placement[1]
    metres = float(keys["UNIT"].partition(",")[2] or 1) if "," in keys.get("UNIT", "") else 1
    units, factor = length_of(metres) if metres != 1 else ("", 1)
    return GriddedSurface(
        values, factor * placement, units, Vertical.named("", keys.get("TRAN", ""))
    )


def _unpacked(body: str, digits: float, count: int) -> np.ndarray:
    """Words of so many digits. "!" is a dummy, and '"' is followed by a count and a value."""
    if digits not in range(1, 10):
        raise ValueError(f"its #GTYPE is {digits:g}")
    packed = re.sub(r"(?m)^\$.*|\s", "", body).encode("ascii")
    if len(packed) % digits:
        raise ValueError("it ends inside a value")
    words = np.frombuffer(packed, np.uint8).reshape(-1, int(digits))
    is_dummy = words[:, 0] == ord("!")
    is_repeat = words[:, 0] == ord('"')
    if (words[~is_dummy & ~is_repeat] < ord("%")).any():
        raise ValueError("it has a character that is no digit of a compressed value")
    values = (words - float(ord("%"))) @ _BASE ** np.arange(digits)[::-1]
    values[is_dummy] = np.nan
    marks = np.flatnonzero(is_repeat)
    if len(marks) and (marks[-1] + 2 >= len(words) or not (values[marks + 1] >= 0).all()):
        raise ValueError("a repeat lacks its count or its value")
    times = np.ones(len(words))
    times[marks + 2] = values[marks + 1]
    times[marks] = 0
    times[marks + 1] = 0
    check_count(int(times.sum()), count)
    return np.repeat(values, times.astype(int))


def read_surface(location: Location, kind: str) -> GriddedSurface:
    is_binary = location.read(0, 4) == b"\0\0\0\x20"
    text = "" if is_binary else read_text(location)
    readers = {"Irap": _irap_text, "ZMAP": _zmap, "CPS-3": _cps3, "GXF": read_gxf}
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused
            surface = _irap_binary(location.read()) if is_binary else readers[kind](text)
        comments = re.findall(r"(?m)^[ \t]*(?:!|->).*", text[:_HEAD])
        return replace(surface, z=stated_in(comments)) if comments else surface
    except (IndexError, KeyError, struct.error):
        cause = "a part of its header is missing"
    except ValueError as error:
        cause = str(error)[:120]
    raise PcdaskError(f"{location} is not a whole {kind} grid ({cause}). Export it again.")


def _irap(values: np.ndarray, origin: complex, steps: complex, degrees: float) -> GriddedSurface:
    values = values.astype(np.float32).astype(float)
    values[values >= _IRAP_NULL] = np.nan
    return GriddedSurface(values, turned(origin, 1j * steps.imag, steps.real, degrees))


def _irap_text(text: str) -> GriddedSurface:
    words = _without_comments(text).split(maxsplit=19)
    body = words[19]
    _, rows, dx, dy, x, _, y, _, cols, degrees = map(float, words[:10])
    shape = shape_from(rows, cols)
    values = numbers(body, shape[0] * shape[1]).reshape(shape)
    return _irap(values, complex(x, y), complex(dx, dy), degrees)


def _irap_binary(data: bytes) -> GriddedSurface:
    rows, x, _, y, _, dx, dy, cols, degrees, _, _ = _IRAP_HEADER.unpack_from(data)
    shape = shape_from(rows, cols)
    records = []
    at = _IRAP_HEADER.size
    while at < len(data):
        mark = data[at : at + 4]  # its length stands before and after each record
        end = at + 4 + int.from_bytes(mark, "big")
        if data[end : end + 4] != mark:
            raise ValueError(f"it is cut short or damaged at byte {at}")
        records.append(data[at + 4 : end])
        at = end + 4
    values = np.frombuffer(b"".join(records), ">f4")
    check_count(len(values), rows * cols)
    return _irap(values.reshape(shape), complex(x, y), complex(dx, dy), degrees)


def _by_columns(text: str, size: list[float], limits: list[float], null: float) -> GriddedSurface:
    """Both formats run from the north-west corner southwards, and give the outermost nodes."""
    rows, cols = shape_from(size[0], size[1])
    values = numbers(text, rows * cols).reshape(cols, rows).T
    values[np.isclose(values, null, 1e-7, 0)] = np.nan
    west, east, south, north = limits
    if min(rows, cols) < 2 or east <= west or north <= south:
        raise ValueError("its limits hold no area")
    steps = [[west, north], [0, (south - north) / (rows - 1)], [(east - west) / (cols - 1), 0]]
    return GriddedSurface(values, np.array(steps))


def _without_comments(text: str) -> str:
    return re.sub(r"(?m)^[ \t]*(!|\+[ \t]*$|\+ ).*$", "", text)


def _zmap(text: str) -> GriddedSurface:
    parts = re.split(r"(?m)^[ \t]*@", _without_comments(text))
    lines = [line for line in parts[1].split("\n") if line.strip()]
    formats, extent = ([cell.strip() for cell in lines[n].split(",")] for n in (1, 2))
    null = float(formats[1] or formats[2] or "nan")
    stated = [float(extent[n]) for n in range(6)]
    return _by_columns(parts[2].partition("\n")[2], stated[:2], stated[2:], null)


def _cps3(text: str) -> GriddedSurface:
    found = re.findall(r"(?m)^[ \t]*(FS[A-Z]{4})\b(.*)$", text)
    keys = {key: rest.split() for key, rest in found}
    body = re.sub(r"(?m)^[ \t]*(FS[A-Z]{4}\b|->).*$", "", _without_comments(text))
    size = list(map(float, keys["FSNROW"][:2]))
    limits = [float(keys["FSLIMI"][n]) for n in range(4)]
    return _by_columns(body, size, limits, float(keys["FSASCI"][-1]))


def read_xyz(location: Location, null: float | None) -> GriddedSurface:
    table = read_table(location)
    kind, place = table.positions("xy")
    roles = table.roles()
    if kind and "z" not in roles:
        raise PcdaskError(f"{location} has {len(roles)} columns of numbers. Head one of them z.")
    xy = table.values[:, place]
    z = table.values[:, roles.index("z") if kind else -1]
    is_placed = (np.abs(xy) < limits.COORDINATE).all()
    matrix = _upright(xy) if is_placed else None
    matrix = fit_lattice(xy) if matrix is None and is_placed else matrix
    cells = np.zeros((0, 2), int) if matrix is None else np.rint(indices_on(matrix, xy)).astype(int)
    if matrix is None or len(np.unique(cells, axis=0)) < len(cells):
        raise PcdaskError(
            f"{location}: its points are not one to a node of a regular grid. Grid them first."
        )
    low = cells.min(axis=0)
    values = np.full(shape_from(*np.ptp(cells, axis=0) + 1), np.nan)
    values[tuple((cells - low).T)] = np.where(is_null(z, null, 1e29), np.nan, z)
    placement = np.vstack([matrix[0] + low @ matrix[1:], matrix[1:]])
    is_geographic = kind and table.headings[place[0]].lower().startswith("lon")
    return GriddedSurface(values, placement, "degrees" if is_geographic else "")


def _upright(xy: np.ndarray) -> np.ndarray | None:
    """For a grid along x and y, whose points may come in any order."""
    steps = []
    for values in map(np.unique, xy.T):
        if len(values) < 2:
            return None
        counts = np.cumsum(np.rint(np.diff(values) / np.median(np.diff(values))))
        step = np.ptp(values) / counts[-1]
        if (
            not np.diff(counts, prepend=0).all()
            or np.abs(values[1:] - values[0] - step * counts).max() > 0.1 * step
        ):
            return None
        steps.append(step)
    if np.prod(np.ptp(xy, axis=0) / steps + 1) > 20 * len(xy):
        return None
    return np.array([xy.min(axis=0), [0, steps[1]], [steps[0], 0]])
