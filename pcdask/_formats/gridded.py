"""What the readers of text grids share."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pcdask._files import limits

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|nan", re.I)


@dataclass(frozen=True)
class GriddedSurface:
    """Values on a regular grid, with the grid's place on the map."""

    values: np.ndarray  # NaN where there is none
    placement: np.ndarray  # (x, y) = (1, row, column) @ placement
    units: str = ""  # of x and y, if the file says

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
