"""A well's path."""

import warnings
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from pcdask._errors import PcdaskError, PcdaskWarning, flag
from pcdask._files.location import Location
from pcdask._structure.horizons.outlines import transformed
from pcdask._survey.grid import Grid
from pcdask._survey.units import METRES

STEP = 10.0  # metres along the hole, at most, between the points of a path
_UPRIGHT = 0.999  # metres of depth for each along the hole


@dataclass(frozen=True, eq=False, repr=False)
class Well:
    """A well's path. `read_well` makes it.

    Attributes
    ----------
    name
        The one in its file, or else that of the file.
    datum
        The height above sea level of the rig floor, from which measured depth counts.
    """

    name: str
    stations: np.ndarray  # rows of md, x, y and z; md and z are in metres
    path: np.ndarray  # the same, with points between them that follow the hole's curve
    xy_units: str = ""  # empty if nothing states them
    has_units: bool = True  # if not, its depths were taken for metres
    is_from_head: bool = False  # with no `xy_units`, its offsets from the head are then in metres
    crs: str = ""  # the user's
    crs_in_file: str = ""  # it counts only on a survey that has one
    reads: list[Location] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Well {self.name}, to {self.stations[-1, 0]:.0f} m measured depth>"

    @property
    def datum(self) -> float:
        return float(self.stations[0, 0] - self.stations[0, 3])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each station: ``md``, ``x``, ``y``, and ``z`` in metres below sea level."""
        return pd.DataFrame(self.stations, columns=["md", "x", "y", "z"])

    def at(self, md: Any, extends_upright: bool = False) -> np.ndarray:
        """Rows of x, y and z. They are NaN beyond its ends, unless it is vertical and `extends`."""
        along, *columns = self.path.T
        found = np.column_stack([np.interp(md, along, c, np.nan, np.nan) for c in columns])
        if extends_upright and np.ptp(columns[2]) > _UPRIGHT * np.ptp(along):
            nearest = self.at(np.clip(md, along[0], along[-1]))
            nearest[:, 2] += md - np.clip(md, along[0], along[-1])
            return nearest
        return found

    def on(self, grid: Grid) -> Self:
        """With x and y as a survey has them. One that lies elsewhere is refused."""
        if grid.geometry.absent is not None or grid.placement is None:
            raise PcdaskError(
                f"{self.name} is placed by X and Y, so it needs a cube that has them."
            )
        if grid.xy_units == "ft" and not self.has_units:
            raise PcdaskError(
                f"{self.name} states no units, and the survey is in feet. Head its depths as md_m "
                "or md_ft, or read it with its units."
            )
        crs = self.crs or (self.crs_in_file if grid.crs else "")
        size = 1.0
        if not crs and self.xy_units and grid.xy_units in METRES:
            size = METRES[self.xy_units] / METRES[grid.xy_units]

        def moved(rows: np.ndarray) -> np.ndarray:
            xy = rows[:, 1:3]
            if self.is_from_head and not self.xy_units:
                xy = xy[0] + (xy - xy[0]) / METRES.get(grid.xy_units, 1)
            xy = transformed(xy, crs, grid.crs, self.name) * size
            return np.column_stack([rows[:, 0], xy, rows[:, 3]])

        well = type(self)(self.name, moved(self.stations), moved(self.path), reads=self.reads)
        if grid.is_bounded and not grid.holds(grid.from_xy(well.path[:, 1:3])).any():
            x, y = well.path[0, 1:3]
            corners = grid.xyz(
                np.array([(i, j, 0) for i in (0, 1) for j in (0, 1)]) * (*grid.shape, 0)
            )
            (west, south), (east, north) = corners[:, :2].min(axis=0), corners[:, :2].max(axis=0)
            raise PcdaskError(
                f"{self.name}, at {x:.0f}, {y:.0f}, lies outside the survey, which is within x "
                f"{west:.0f} to {east:.0f} and y {south:.0f} to {north:.0f}. If it is in another "
                f"coordinate system, read both with their {flag('crs')}."
            )
        return well

    def warn_of(self, is_blind: np.ndarray, why: str) -> None:
        """Say where along the `path` no fault can be seen."""
        if is_blind.any():
            first, last = self.path[is_blind, 0][[0, -1]]
            warnings.warn(
                f"{self.name} {why} between {first:.0f} and {last:.0f} m measured depth, so "
                "faults there are not known.",
                PcdaskWarning,
                stacklevel=4,
            )


def depths_between(md: np.ndarray) -> np.ndarray:
    """The stations' measured depths, and others that are no more than `STEP` apart."""
    counts = np.ceil(np.diff(md) / STEP).astype(int)
    parts = (np.linspace(*each, endpoint=False) for each in zip(md, md[1:], counts, strict=False))
    return np.concatenate([*parts, md[-1:]])
