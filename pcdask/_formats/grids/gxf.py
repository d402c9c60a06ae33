"""Geosoft's Grid eXchange File, revision 3.

GDAL's reader moves the origin with the sense, leaves out the rotation, and takes no columns.
"""

import re

import numpy as np

from pcdask._formats.gridded import GriddedSurface, check_count, numbers, shape_from, turned
from pcdask._survey.units import length_of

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


def split(text: str) -> tuple[str, str]:
    """The header and the values."""
    parts = re.split(r"(?im)^#GRID\b.*$", text, maxsplit=1)
    if len(parts) != 2:
        raise ValueError("it has no #GRID line")
    return parts[0], parts[1].partition("\n#")[0]


def read_gxf(text: str) -> GriddedSurface:
    header, body = split(text)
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
    return GriddedSurface(values, factor * placement, units)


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
