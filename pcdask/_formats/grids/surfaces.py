"""Gridded surfaces as Petrel, RMS and their kin export them: Irap, ZMAP, CPS-3 and GXF."""

import re
import struct

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.gridded import GriddedSurface, check_count, numbers, shape_from, turned
from pcdask._formats.grids.gxf import read_gxf

_IRAP_NULL = 9999900.0  # the format's value for no-data
_IRAP_HEADER = struct.Struct(">8xi6f8xi3f40x")  # three Fortran records


def read_surface(location: Location, kind: str) -> GriddedSurface:
    is_binary = location.read(0, 4) == b"\0\0\0\x20"
    text = "" if is_binary else read_text(location, fallback="cp1252")
    readers = {"Irap": _irap_text, "ZMAP": _zmap, "CPS-3": _cps3, "GXF": read_gxf}
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused
            return _irap_binary(location.read()) if is_binary else readers[kind](text)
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
