"""Gridded surfaces as Petrel, RMS and their kin export them: Irap, ZMAP and CPS-3."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._files.text import read_text

_IRAP_BINARY = b"\0\0\0\x20\xff\xff\xfc\x1c"  # a record of 32 bytes that begins with -996
_IRAP_NULL = 9999900.0  # the format's value for no-data
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|nan", re.I)


@dataclass(frozen=True)
class GriddedSurface:
    """Values on a regular grid, with the grid's place on the map."""

    values: np.ndarray  # NaN where there is none
    placement: np.ndarray  # (x, y) = (1, row, column) @ placement


def read_surface(location: Location) -> GriddedSurface | None:
    """None if the file is in none of these formats."""
    is_binary = (
        location.is_file() and location.state().size > 8 and location.read(0, 8) == _IRAP_BINARY
    )
    text = "" if is_binary else read_text(location, fallback="cp1252")
    head = "\n".join(
        line.strip() for line in text[:20_000].split("\n") if line.strip()[:1] != "!"
    ).strip()
    if is_binary or re.match(r"-996\s+\d+\s+[-\d.]+\s+[-\d.]+\s*\n", head):
        kind = "Irap"
        read = partial(_irap, location.read() if is_binary else text)
    elif re.match(r"(?i)@.*,\s*GRID\s*,", head):
        kind = "ZMAP"
        read = partial(_zmap, text)
    elif re.search(r"(?m)^FSASCI\b", head):
        kind = "CPS-3"
        read = partial(_cps3, text)
    else:
        return None
    try:
        return read()
    except (ValueError, IndexError, KeyError, RuntimeError) as error:
        raise PcdaskError(
            f"{location} is not a whole {kind} grid ({error}). Export it again."
        ) from None


def _irap(content: str | bytes) -> GriddedSurface:
    from surfio import IrapSurface

    if isinstance(content, bytes):
        surface = IrapSurface.from_binary_buffer(content)
    else:
        words = content.split()
        _numbers(" ".join(words[19:]), int(words[1]) * int(words[8]))  # surfio would not say
        surface = IrapSurface.from_ascii_string(content.lstrip())
    header = surface.header
    values = np.array(surface.values, float).T
    turn = np.exp(1j * np.radians(header.rot))
    steps = np.array([header.xori + 1j * header.yori, 1j * header.yinc * turn, header.xinc * turn])
    values[values >= _IRAP_NULL] = np.nan
    return GriddedSurface(values, np.column_stack([steps.real, steps.imag]))


def _numbers(text: str, count: int) -> np.ndarray:
    """Fixed-width negative numbers may touch."""
    if rest := _NUMBER.sub("", text).split():
        raise ValueError(f"{rest[0][:20]!r} is not part of a number")
    words = _NUMBER.findall(text)
    if len(words) != count:
        raise ValueError(f"it has {len(words)} values, and its header says {count}")
    return np.array([word.lower().replace("d", "e") for word in words], float)


def _by_columns(
    text: str, rows: int, cols: int, limits: list[float], null: float
) -> GriddedSurface:
    """Both formats run from the north-west corner southwards, and give the outermost nodes."""
    values = _numbers(text, rows * cols).reshape(cols, rows).T
    values[np.isclose(values, null, 1e-7, 0) | (np.abs(values) >= 1e29)] = np.nan
    west, east, south, north = limits
    if min(rows, cols) < 2 or east <= west or north <= south:
        raise ValueError("its limits hold no area")
    steps = [[west, north], [0, (south - north) / (rows - 1)], [(east - west) / (cols - 1), 0]]
    return GriddedSurface(values, np.array(steps))


def _without_comments(text: str) -> str:
    return re.sub(r"(?m)^\s*(!|\+\s*$|\+ ).*$", "", text)


def _zmap(text: str) -> GriddedSurface:
    _, header, body = re.split(r"(?m)^\s*@", _without_comments(text))[:3]
    lines = [line for line in header.split("\n") if line.strip()]
    formats, extent = ([cell.strip() for cell in line.split(",")] for line in lines[1:3])
    null = float(formats[1] or formats[2] or "nan")
    rows, cols, *limits = map(float, extent[:6])
    return _by_columns(body.partition("\n")[2], int(rows), int(cols), limits, null)


def _cps3(text: str) -> GriddedSurface:
    keys = {key: rest.split() for key, rest in re.findall(r"(?m)^\s*(FS[A-Z]{4})\b(.*)$", text)}
    body = re.sub(r"(?m)^\s*(FS[A-Z]{4}\b|->).*$", "", _without_comments(text))
    rows, cols = map(int, keys["FSNROW"][:2])
    limits = list(map(float, keys["FSLIMI"][:4]))
    return _by_columns(body, rows, cols, limits, float(keys["FSASCI"][-1]))
